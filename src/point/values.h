/* The values of the kept things: into a rank's part of a point, and from the parts to the ranks of today. */
#ifndef RPIPE_VALUES_H
#define RPIPE_VALUES_H

#include "point/things.h"
#include "redundancy/buffer.h"

PetscErrorCode RPipeValuesPack(const RPipeThings *things, RPipeBuffer *part);

/* What a restoring has found, on every rank. */
typedef struct {
  PetscBool         sameLayout;
  const RPipeThing *otherStart; /* see fit.h */
} RPipeFindings;

/*
  Collective. Each of so many parts is in the list of one rank: part 0 on rank 0, and with as many parts as ranks each on its own.
  Either overwrites every kept thing, or objects and overwrites none.
*/
PetscErrorCode RPipeValuesRestore(MPI_Comm comm, const RPipeThings *things, RPipeBuffer *list, PetscInt parts, RPipeFindings *findings,
                                  RPipeObjection *objection);

#endif
