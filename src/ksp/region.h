/* KSPCG's trust region, after Steihaug and Toint. It needs inner products with x in each iteration, so it takes plain CG steps. */
#ifndef RPIPE_REGION_H
#define RPIPE_REGION_H

#include "ksp/solver.h"

PetscBool RPipeHasRegion(KSP ksp);

/* Collective. Ends the solve if its step leaves the region or finds negative curvature, or if x has met the objective's target. */
PetscErrorCode RPipeKeepInRegion(KSP ksp, const RPipeReport *report);

/* Collective. Sets the KSP's objective, (x,Ax) / 2 - (x,b), at the end of a solve. */
PetscErrorCode RPipeMeasureObjective(KSP ksp);

#endif
