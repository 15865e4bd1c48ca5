/* The one solve loop: step, test, replace. */
#ifndef RPIPE_SOLVE_H
#define RPIPE_SOLVE_H

#include "ksp/solver.h"

PetscErrorCode KSPSolve_RPipe(KSP ksp);

#endif
