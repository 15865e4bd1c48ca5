/* Estimates of the eigenvalues of PA, as KSPCG gives them. */
#include "ksp/solver.h"

PetscErrorCode RPipeRecordCoefficients(KSP ksp, const RPipeReport *report)
{
  KSP_RPipe        *rp = ksp->data;
  const RPipeState *s  = rp->state;

  PetscFunctionBegin;
  /* After a refutation r is mostly rounding error, and the coefficients no longer continue the Lanczos matrix. */
  if (!ksp->calc_sings || rp->progress.firstRefuted) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt k = 0; k < report->count; k++) {
    const PetscBool startsAnew = (PetscBool)(!k && !s->step && !rp->progress.hasDirection);

    PetscCall(RPipeLanczosSet(&rp->lanczos, s->iteration + k, (RPipeLanczosEntry){report->coefficients[k], startsAnew}));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPComputeExtremeSingularValues_RPipe(KSP ksp, PetscReal *largest, PetscReal *smallest)
{
  PetscReal extremes[2] = {1, 1}; /* before the first iteration */
  PetscInt  count;

  PetscFunctionBegin;
  PetscCall(RPipeLanczosEigenvalues(&RPIPE(ksp)->lanczos, ksp->its, PETSC_TRUE, extremes, &count));
  *smallest = extremes[0];
  *largest  = extremes[1];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPComputeEigenvalues_RPipe(KSP ksp, PetscInt room, PetscReal real[], PetscReal imaginary[], PetscInt *count)
{
  PetscFunctionBegin;
  PetscCheck(room >= ksp->its, PetscObjectComm((PetscObject)ksp), PETSC_ERR_ARG_SIZ,
             "The arrays have room for %" PetscInt_FMT " eigenvalues, and the solve took %" PetscInt_FMT " iterations", room, ksp->its);
  PetscCall(RPipeLanczosEigenvalues(&RPIPE(ksp)->lanczos, ksp->its, PETSC_FALSE, real, count));
  PetscCall(PetscArrayzero(imaginary, *count));
  PetscFunctionReturn(PETSC_SUCCESS);
}
