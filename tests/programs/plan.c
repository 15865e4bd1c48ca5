/* Seeded property tests of who keeps which copy and who takes over lost rows. The ranks are simulated, but for the last test. */
#include "../support/support.h"
#include "redundancy/scatter.h"

#define MAX_RANKS 65
#define ROWS      12

static unsigned seed = 1;

static int Below(int limit)
{
  return rand_r(&seed) % limit;
}

/* One node, a node for each rank, equal nodes in a row, or nodes at random. */
static void PlaceRanks(int size, PetscInt64 node[])
{
  const int kind = Below(4), perNode = 1 + Below(8);

  for (int rank = 0; rank < size; rank++)
    node[rank] = kind == 0 ? 7 : (kind == 1 ? 1000 - rank : (kind == 2 ? rank / perNode : Below(1 + perNode)));
}

static PetscErrorCode CheckRank(const RPipePlacement *placement)
{
  const int   size = placement->size, self = placement->rank, percent = Below(3) ? Below(15) : Below(100);
  PetscBool   inHalo[MAX_RANKS][ROWS] = {{PETSC_FALSE}}, extra[MAX_RANKS * ROWS];
  PetscMPIInt ranks[MAX_RANKS], partners[MAX_RANKS];
  PetscInt    offsets[MAX_RANKS + 1] = {0}, rows[MAX_RANKS * ROWS], away = 0;
  RPipeHalo   halo = {0, ranks, offsets, rows};

  PetscFunctionBegin;
  for (int rank = 0; rank < size; rank++) {
    PetscInt end = offsets[halo.count];

    away += placement->node[rank] != placement->node[self];
    for (int i = 0; i < ROWS && rank != self; i++)
      if ((inHalo[rank][i] = (PetscBool)(Below(100) < percent))) rows[end++] = i;
    if (end == offsets[halo.count]) continue;
    ranks[halo.count]     = rank;
    offsets[++halo.count] = end;
  }
  PetscCall(RPipePlanPartners(placement, partners));
  PetscCall(RPipePlanExtras(placement, partners, &halo, ROWS, extra));

  const PetscInt wanted[] = {PetscMin(placement->copies, away), placement->copies - PetscMin(placement->copies, away)};

  for (int i = 0; i < ROWS; i++) {
    PetscBool holds[MAX_RANKS] = {PETSC_FALSE};
    PetscInt  held[2] = {0, 0}, added[2] = {0, 0}; /* on other nodes, and on this one */

    for (int rank = 0; rank < size; rank++) held[placement->node[rank] == placement->node[self]] += holds[rank] = inHalo[rank][i];
    for (int k = 0; k < placement->copies; k++) {
      if (!extra[k * ROWS + i]) continue;
      EXPECT(partners[k] != self && !holds[partners[k]]);
      holds[partners[k]] = PETSC_TRUE;
      added[placement->node[partners[k]] == placement->node[self]]++;
    }
    /* Enough copies, on other nodes as far as they go, and not one sent beyond that. */
    for (int where = 0; where < 2; where++) EXPECT(added[where] == PetscMax(0, wanted[where] - held[where]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestCopies(void)
{
  PetscInt64 node[MAX_RANKS];

  PetscFunctionBegin;
  for (int size = 2; size <= MAX_RANKS; size++) {
    for (int copies = 0; copies < size; copies++) {
      PlaceRanks(size, node);
      for (int rank = 0; rank < size; rank++) PetscCall(CheckRank(&(RPipePlacement){size, rank, node, copies}));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestOrder(void)
{
  const PetscInt64 alone[] = {0, 1, 2, 3, 4, 5}, triples[] = {0, 0, 0, 1, 1, 1};
  PetscMPIInt      partners[5];

  PetscFunctionBegin;
  PetscCall(RPipePlanPartners(&(RPipePlacement){6, 0, alone, 5}, partners));
  EXPECT(!memcmp(partners, (PetscMPIInt[]){1, 5, 2, 4, 3}, sizeof partners)); /* the paper's */
  for (int rank = 0; rank < 6; rank++) {
    PetscCall(RPipePlanPartners(&(RPipePlacement){6, rank, triples, 1}, partners));
    EXPECT(partners[0] == (rank + 3) % 6); /* no rank keeps the copies of a whole node */
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestOwners(void)
{
  PetscFunctionBegin;
  for (int trial = 0; trial < 100000; trial++) {
    const int   parts      = 1 + Below(9);
    PetscInt64  starts[10] = {0};
    PetscMPIInt before[9], owner[9], size = 0, replaced = 0, lost = 0;

    for (int p = 0; p < parts; p++) {
      const int fate = Below(3); /* it survives, a spare takes its place, or it is dropped */

      starts[p + 1] = starts[p] + Below(20);
      owner[p] = before[p] = fate ? -1 : size;
      size += fate < 2;
      replaced += fate == 1;
      lost += fate > 0;
    }
    if (!size) continue;
    RPipePlanOwners(parts, starts, size, owner);
    EXPECT(owner[0] == 0 && owner[parts - 1] == size - 1);
    for (int p = 0; p < parts; p++) {
      EXPECT(before[p] < 0 || owner[p] == before[p]);
      EXPECT(!p || owner[p] == owner[p - 1] || owner[p] == owner[p - 1] + 1);
      EXPECT(replaced < lost || owner[p] == p);
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* On real ranks: the product is A's, and each element arrives on enough ranks with its value. */
static PetscErrorCode TestScatter(void)
{
  Mat       A;
  Vec       v, product, expected, counts;
  PetscInt  first, end;
  PetscReal distance, least;

  PetscFunctionBegin;
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, 12, 1, PETSC_DECIDE, &A));
  PetscCall(MatCreateVecs(A, &v, &product));
  PetscCall(MatCreateVecs(A, &expected, &counts));
  PetscCall(VecGetOwnershipRange(v, &first, &end));
  for (PetscInt row = first; row < end; row++) PetscCall(VecSetValue(v, row, row * row, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(v));
  PetscCall(VecAssemblyEnd(v));
  PetscCall(MatMult(A, v, expected));
  for (PetscInt copies = 1; copies < PetscGlobalSize; copies++) {
    RPipePartners *partners;
    RPipeScatter  *scatter = NULL;

    PetscCall(RPipePartnersCreate(PetscObjectComm((PetscObject)A), copies, &partners));
    PetscCall(RPipeScatterSetUp(A, partners, 2, 1, &scatter));
    PetscCall(RPipeScatterMult(scatter, 1, &v, product));
    PetscCall(TestDistance(product, expected, &distance));
    EXPECT(distance == 0);
    PetscCall(VecZeroEntries(counts));
    for (PetscInt i = 0; i < scatter->heldCount; i++) {
      const PetscInt row = scatter->heldRows[i];

      EXPECT((row < first || row >= end) && RPipeScatterHeld(scatter, 1, 0)[i] == (PetscReal)(row * row));
      PetscCall(VecSetValue(counts, row, 1, ADD_VALUES));
    }
    PetscCall(VecAssemblyBegin(counts));
    PetscCall(VecAssemblyEnd(counts));
    PetscCall(VecMin(counts, NULL, &least));
    PetscCall(VecMax(counts, NULL, &distance));
    EXPECT(least == copies && distance == copies); /* no row of this matrix is in two halos */
    PetscCall(RPipeScatterDestroy(&scatter));
    PetscCall(RPipePartnersDestroy(&partners));
  }
  PetscCall(VecDestroy(&v));
  PetscCall(VecDestroy(&product));
  PetscCall(VecDestroy(&expected));
  PetscCall(VecDestroy(&counts));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(
    argc, argv,
    (const Test[]){{"copies", TestCopies}, {"order", TestOrder}, {"owners", TestOwners}, {"scatter", TestScatter}, {NULL, NULL}});
}
