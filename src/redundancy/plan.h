/* Who keeps which copy, and who takes over lost rows. These functions are pure: they send no message. */
#ifndef RPIPE_PLAN_H
#define RPIPE_PLAN_H

#include "compat.h"

/* Where the ranks are. Ranks with the same node[] fail together. */
typedef struct {
  PetscMPIInt       size, rank;
  const PetscInt64 *node;
  PetscInt          copies;
} RPipePlacement;

/*
  The rank's partners, copies of them. They are on the nodes +1, -1, +2, ... from its own, and on its own node only when no
  other rank is left. With one node, or one rank to a node, they are the ranks +1, -1, +2, ...
*/
PetscErrorCode RPipePlanPartners(const RPipePlacement *placement, PetscMPIInt partners[]);

/* The local rows that the product sends: rows[offsets[i]] up to rows[offsets[i + 1]] go to ranks[i]. */
typedef struct {
  PetscInt           count;
  const PetscMPIInt *ranks;
  const PetscInt    *offsets, *rows;
} RPipeHalo;

/* Sets extra[k * rows + i] if local row i must go to partners[k] as well, for it to have enough copies. */
PetscErrorCode RPipePlanExtras(const RPipePlacement *placement, const PetscMPIInt partners[], const RPipeHalo *halo, PetscInt rows,
                               PetscBool extra[]);

/*
  Shares the parts of an old layout among the ranks of a repaired communicator, which are in the old order. Part p had the
  rows from starts[p]. owner[p] comes in as the rank that still has the part, or -1, and leaves as its new owner: a rank
  without a part if one stands in the gap, or else the neighbour with fewer rows.
*/
void RPipePlanOwners(PetscInt parts, const PetscInt64 starts[], PetscMPIInt size, PetscMPIInt owner[]);

#endif
