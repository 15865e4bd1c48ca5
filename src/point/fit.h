/* Whether a stored point fits what this launch keeps. Nothing here communicates, so all ranks decide alike. */
#ifndef RPIPE_FIT_H
#define RPIPE_FIT_H

#include "point/things.h"

/* Objects to the first thing that has another name, kind, size or numbering. The sizes of a rank's bytes are left to the caller. */
void RPipeFitJudge(const RPipeThings *stored, PetscInt parts, const RPipeThings *today, PetscInt ranks, RPipeObjection *objection);

/* Of things that fit: whether each rank stands where the rank of its number stood, and so may take that one's bytes. */
PetscBool RPipeFitIsSameLayout(const RPipeThings *stored, PetscInt parts, const RPipeThings *today, PetscInt ranks);

/* Of things that fit: a vector that began the two launches with other values, in whatever order; or NULL. It is one of today's. */
const RPipeThing *RPipeFitFindOtherStart(const RPipeThings *stored, const RPipeThings *today);

#endif
