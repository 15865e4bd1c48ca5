/* KSPCG's own functions and options, on an RPipe KSP. Each works, or is refused by name. */
#ifndef RPIPE_CGCALLS_H
#define RPIPE_CGCALLS_H

#include "ksp/solver.h"

/* Makes the KSP answer them, or stop answering. */
PetscErrorCode RPipeComposeCGCalls(KSP ksp, PetscBool answers);
PetscErrorCode RPipeSetCGFromOptions(KSP ksp, RPipeOptionItems PetscOptionsObject);

#endif
