#include "resume/estimates.h"

/* Of one iteration. Part of the stored format, which the solver's own structure is not. */
typedef struct {
  double rho, gamma, alpha, startsAnew;
} Stored;

PetscErrorCode RPipeEstimatesPack(KSP ksp, RPipeBuffer *buffer)
{
  const RPipeLanczos *lanczos = &((KSP_RPipe *)ksp->data)->lanczos;
  Stored             *stored;

  PetscFunctionBegin;
  if (!ksp->calc_sings) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBufferReserve(buffer, lanczos->count * sizeof *stored, &stored));
  for (PetscInt k = 0; k < lanczos->count; k++) {
    const RPipeCoefficients *of = &lanczos->entries[k].coefficients;

    stored[k] = (Stored){of->rho, of->gamma, of->alpha, lanczos->entries[k].startsAnew};
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeEstimatesUnpack(KSP ksp, RPipeBuffer *buffer)
{
  const Stored *stored;
  size_t        bytes;

  PetscFunctionBegin;
  if (!ksp->calc_sings || !buffer || buffer->cursor >= buffer->size) PetscFunctionReturn(PETSC_SUCCESS); /* version 1 has none */
  PetscCall(RPipeBufferNext(buffer, &stored, &bytes));
  for (size_t k = 0; k < bytes / sizeof *stored; k++) {
    const RPipeLanczosEntry entry = {{stored[k].rho, stored[k].gamma, stored[k].alpha}, (PetscBool)(stored[k].startsAnew != 0)};

    PetscCall(RPipeLanczosSet(&((KSP_RPipe *)ksp->data)->lanczos, (PetscInt)k, entry));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
