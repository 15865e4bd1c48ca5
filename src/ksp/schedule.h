/* When the residual is replaced, and whether by b - Ax. */
#ifndef RPIPE_SCHEDULE_H
#define RPIPE_SCHEDULE_H

#include "ksp/solver.h"

PetscBool RPipeReplacementIsDue(KSP ksp);

/* Sets the progress that the coming replacement starts from. With strict endings, ends a solve that an asymmetry has stalled. */
PetscErrorCode RPipeReview(KSP ksp);

#endif
