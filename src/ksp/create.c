/* The life of an RPipe KSP. */
#include "ksp/solver.h"

static PetscErrorCode KSPSetUp_RPipe(KSP ksp)
{
  PetscBool scaled;

  PetscFunctionBegin;
  PetscCall(PCGetDiagonalScale(ksp->pc, &scaled));
  PetscCheck(!scaled, PetscObjectComm((PetscObject)ksp), PETSC_ERR_SUP, "Krylov method %s does not support diagonal scaling",
             ((PetscObject)ksp)->type_name);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPBuildSolution_RPipe(KSP ksp, Vec given, Vec *solution)
{
  Vec iterate;

  PetscFunctionBegin;
  PetscCall(RPipeIterate(ksp, &iterate));
  if (given) PetscCall(VecCopy(iterate, given));
  if (solution) *solution = given ? given : iterate;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPReset_RPipe(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  rp->stage = RPIPE_STAGE_IDLE;
  PetscCall(RPipeReplicasAwait(rp->replicas)); /* an error may have unwound the last solve */
  RPipeCallLayers(reset, ksp);
  PetscCall(RPipeStateDestroy(&rp->state));
  PetscCall(RPipePartnersDestroy(&rp->partners));
  PetscCall(RPipeReplicasEmpty(rp->replicas));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPDestroy_RPipe(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscCall(KSPReset_RPipe(ksp));
  PetscCall(KSPDestroy(&rp->local));
  PetscCall(RPipeFaultsClear(&rp->faults));
  RPipeCallLayers(destroy, ksp);
  for (int layer = 0; layer < RPIPE_LAYER_COUNT; layer++) PetscCall(PetscFree(rp->layers.data[layer]));
  PetscCall(PetscFree(rp->records));
  PetscCall(RPipeLanczosDestroy(&rp->lanczos));
  PetscCall(RPipeComposeCGCalls(ksp, PETSC_FALSE));
  PetscCall(PetscFree(rp->replicas));
  PetscCall(KSPDestroyDefault(ksp));
  PetscCall(RPipeSetData(ksp, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCreate(KSP ksp, const RPipeMethod *method, const RPipeLayer *const layers[RPIPE_LAYER_COUNT])
{
  KSP_RPipe *rp;

  PetscFunctionBegin;
  PetscCall(PetscNew(&rp));
  PetscCall(PetscNew(&rp->replicas));
  rp->method  = method;
  rp->options = (RPipeOptions){.copies = PETSC_DEFAULT, .period = 50};
  PetscCall(RPipeSetData(ksp, rp));
  ksp->ops->setup          = KSPSetUp_RPipe;
  ksp->ops->solve          = KSPSolve_RPipe;
  ksp->ops->reset          = KSPReset_RPipe;
  ksp->ops->destroy        = KSPDestroy_RPipe;
  ksp->ops->view           = KSPView_RPipe;
  ksp->ops->setfromoptions = KSPSetFromOptions_RPipe;
  ksp->ops->buildsolution  = KSPBuildSolution_RPipe;

  ksp->ops->computeextremesingularvalues = KSPComputeExtremeSingularValues_RPipe;
  ksp->ops->computeeigenvalues           = KSPComputeEigenvalues_RPipe;
  PetscCall(RPipeComposeCGCalls(ksp, PETSC_TRUE));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_PRECONDITIONED, PC_LEFT, 3));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_UNPRECONDITIONED, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NATURAL, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NONE, PC_LEFT, 1));
  for (int layer = 0; layer < RPIPE_LAYER_COUNT; layer++) {
    rp->layers.hooks[layer] = layers[layer];
    PetscCall(PetscCalloc(layers[layer]->dataSize, &rp->layers.data[layer]));
  }
  RPipeCallLayers(create, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}
