/* Estimates of the eigenvalues of PA, as KSPCG gives them. */
#ifndef RPIPE_SPECTRUM_H
#define RPIPE_SPECTRUM_H

#include "ksp/solver.h"

/* Takes note of the iterations that a step is about to take, if the application wants estimates. */
PetscErrorCode RPipeRecordCoefficients(KSP ksp, const RPipeReport *report);

PetscErrorCode KSPComputeExtremeSingularValues_RPipe(KSP ksp, PetscReal *largest, PetscReal *smallest);
PetscErrorCode KSPComputeEigenvalues_RPipe(KSP ksp, PetscInt room, PetscReal real[], PetscReal imaginary[], PetscInt *count);

#endif
