/* When the residual is replaced, and whether by b - Ax. */
#ifndef RPIPE_SCHEDULE_H
#define RPIPE_SCHEDULE_H

#include "ksp/solver.h"

PetscBool RPipeReplacementIsDue(KSP ksp);
/* Decides how the coming replacement treats r, and ends a solve that an asymmetry has stalled. */
PetscErrorCode RPipeReview(KSP ksp);

#endif
