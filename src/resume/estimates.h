/* The coefficients behind a KSP's eigenvalue estimates, as the item that follows the vectors if the program wants estimates. */
#ifndef RPIPE_ESTIMATES_H
#define RPIPE_ESTIMATES_H

#include "ksp/solver.h"

/* Neither does anything if it wants none. */
PetscErrorCode RPipeEstimatesPack(KSP ksp, RPipeBuffer *buffer);
PetscErrorCode RPipeEstimatesUnpack(KSP ksp, RPipeBuffer *buffer);

#endif
