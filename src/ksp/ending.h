/* When a solve ends, and why. No convergence is reported that a recomputed residual contradicts. */
#ifndef RPIPE_ENDING_H
#define RPIPE_ENDING_H

#include "ksp/solver.h"

/* Whether the next step is likely to be the last. */
PetscBool RPipeExpectsEnd(KSP ksp);
/* Shows the norms of a step to the monitors and the test. Sets ksp->reason, or asks for a replacement in place of the update. */
PetscErrorCode RPipeTestNorms(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement);
/* The same for the whole step, whose quadratic forms must keep their signs. */
PetscErrorCode RPipeJudge(KSP ksp, RPipeReport *report, PetscBool *needsReplacement);
/* The x of the iteration that they are at. */
PetscErrorCode RPipeIterate(KSP ksp, Vec *x);
/* Lets a convergence test that has missed the start of the solve see it. */
PetscErrorCode RPipeReplayFirstTest(KSP ksp);
/* Ends the solve if A or P turns out not to be symmetric. */
PetscErrorCode RPipeBlameAsymmetry(KSP ksp);
/* Collective. Whether x, with this true residual norm after ksp->its iterations, may end the solve with KSP_CONVERGED_HAPPY_BREAKDOWN. */
PetscErrorCode RPipeIsAtAttainableAccuracy(KSP ksp, Vec x, PetscReal trueNorm, PetscBool *attained);
/* Whether rtol and atol alone decide convergence. */
PetscBool RPipeUsesTolerances(KSP ksp);
/* The residual norm that the solve aims at, as far as it can be known, or 0. */
PetscReal RPipeTolerance(KSP ksp);

#endif
