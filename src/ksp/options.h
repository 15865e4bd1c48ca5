/* The solver's options, with their setters and getters. */
#ifndef RPIPE_OPTIONS_H
#define RPIPE_OPTIONS_H

#include "ksp/solver.h"

PetscErrorCode KSPSetFromOptions_RPipe(KSP ksp, RPipeOptionItems PetscOptionsObject);
PetscErrorCode RPipeCreateLocalKSP(KSP ksp, KSP *local);

#endif
