#include "redundancy/plan.h"

typedef struct {
  PetscInt64  node;
  PetscMPIInt leader, rank; /* the leader is the lowest rank on the node */
} Member;

static int ByNode(const void *left, const void *right)
{
  const Member *a = left, *b = right;

  return a->node != b->node ? (a->node < b->node ? -1 : 1) : a->rank - b->rank;
}

static int ByLeader(const void *left, const void *right)
{
  const Member *a = left, *b = right;

  return a->leader != b->leader ? a->leader - b->leader : a->rank - b->rank;
}

/* The k-th of origin + 1, origin - 1, origin + 2, ... modulo count. The first count - 1 are distinct. */
static PetscInt Neighbour(PetscInt origin, PetscInt k, PetscInt count)
{
  return (origin + count + (k % 2 ? -(k + 1) / 2 : k / 2 + 1)) % count;
}

PetscErrorCode RPipePlanPartners(const RPipePlacement *placement, PetscMPIInt partners[])
{
  const PetscMPIInt size  = placement->size;
  PetscInt          nodes = 0, home = 0, localRank = 0, found = 0, *starts;
  Member           *members;

  PetscFunctionBegin;
  PetscCall(PetscMalloc2(size, &members, size + 1, &starts));
  for (PetscMPIInt i = 0; i < size; i++) members[i] = (Member){placement->node[i], i, i};
  qsort(members, size, sizeof *members, ByNode);
  for (PetscMPIInt i = 1; i < size; i++)
    if (members[i].node == members[i - 1].node) members[i].leader = members[i - 1].leader;
  qsort(members, size, sizeof *members, ByLeader);
  for (PetscMPIInt i = 0; i < size; i++) {
    if (!i || members[i].leader != members[i - 1].leader) starts[nodes++] = i;
    if (members[i].rank != placement->rank) continue;
    home      = nodes - 1;
    localRank = i - starts[home];
  }
  starts[nodes] = size;

  /* Each rank starts from its own local rank on the other node, which spreads the copies over that node's ranks. */
  const PetscInt ranksAtHome = starts[home + 1] - starts[home], away = PetscMin(placement->copies, size - ranksAtHome);
  for (PetscInt round = 0; found < away; round++) {
    for (PetscInt k = 0; k < nodes - 1 && found < away; k++) {
      const PetscInt other = Neighbour(home, k, nodes), ranksThere = starts[other + 1] - starts[other];

      if (round < ranksThere) partners[found++] = members[starts[other] + (localRank + round) % ranksThere].rank;
    }
  }
  for (PetscInt k = 0; found < placement->copies; k++)
    partners[found++] = members[starts[home] + Neighbour(localRank, k, ranksAtHome)].rank;
  PetscCall(PetscFree2(members, starts));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePlanExtras(const RPipePlacement *placement, const PetscMPIInt partners[], const RPipeHalo *halo, PetscInt rows,
                               PetscBool extra[])
{
  const PetscInt64 *node = placement->node, home = node[placement->rank];
  PetscInt          wanted[2] = {0, 0}, *held[2]; /* on other nodes, and on this one */

  PetscFunctionBegin;
  PetscCall(PetscCalloc2(rows, &held[0], rows, &held[1]));
  for (PetscInt k = 0; k < placement->copies; k++) wanted[node[partners[k]] == home]++;
  for (PetscInt h = 0; h < halo->count; h++)
    for (PetscInt j = halo->offsets[h]; j < halo->offsets[h + 1]; j++) held[node[halo->ranks[h]] == home][halo->rows[j]]++;
  for (PetscInt k = 0; k < placement->copies; k++) {
    const int  atHome = node[partners[k]] == home;
    PetscBool *sends  = extra + k * rows;

    for (PetscInt i = 0; i < rows; i++) sends[i] = (PetscBool)(held[atHome][i] < wanted[atHome]);
    for (PetscInt h = 0; h < halo->count; h++)
      for (PetscInt j = halo->offsets[h]; halo->ranks[h] == partners[k] && j < halo->offsets[h + 1]; j++)
        sends[halo->rows[j]] = PETSC_FALSE;
    for (PetscInt i = 0; i < rows; i++) held[atHome][i] += sends[i];
  }
  PetscCall(PetscFree2(held[0], held[1]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipePlanOwners(PetscInt parts, const PetscInt64 starts[], PetscMPIInt size, PetscMPIInt owner[])
{
  PetscMPIInt left     = -1;
  PetscInt64  leftRows = 0, carried = 0;

  for (PetscInt p = 0, next = 0; p < parts; p++) {
    const PetscInt64 rows = starts[p + 1] - starts[p];

    for (next = PetscMax(next, p); next < parts && owner[next] < 0;) next++;
    const PetscMPIInt right = next < parts ? owner[next] : size;

    if (owner[p] >= 0 || left + 1 < right) {
      owner[p] = ++left;
      leftRows = rows + carried;
      carried  = 0;
    } else if (right == size || (left >= 0 && owner[p - 1] == left && leftRows <= starts[next + 1] - starts[next])) {
      owner[p] = left;
      leftRows += rows;
    } else {
      owner[p] = right;
      carried += rows;
    }
  }
}
