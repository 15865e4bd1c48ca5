/* The mark of an RPipe KSP, and what follows from its settings. */
#include "ksp/solver.h"

#define MARK "KSPRPipeSetData_C"

PetscLogEvent RPIPE_Update, RPIPE_Replace, RPIPE_Protect, RPIPE_Store, RPIPE_Recover;

PetscErrorCode RPipeSetData(KSP ksp, KSP_RPipe *rp)
{
  PetscFunctionBegin;
  ksp->data = rp;
  PetscCall(PetscObjectComposeFunction((PetscObject)ksp, MARK, rp ? RPipeSetData : NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeIsOwnType(KSP ksp)
{
  PetscErrorCode (*mark)(KSP, KSP_RPipe *) = NULL;

  return (PetscBool)(!PetscObjectQueryFunction((PetscObject)ksp, MARK, &mark) && mark);
}

void *RPipeLayerData(KSP ksp, const char name[])
{
  const KSP_RPipe *rp = RPipeIsOwnType(ksp) ? ksp->data : NULL;

  for (int layer = 0; rp && layer < RPIPE_LAYER_COUNT; layer++)
    if (!strcmp(rp->layers.hooks[layer]->name, name)) return rp->layers.data[layer];
  return NULL;
}

PetscMPIInt RPipeSize(KSP ksp)
{
  PetscMPIInt size = 1;

  MPI_Comm_size(PetscObjectComm((PetscObject)ksp), &size);
  return size;
}

PetscInt RPipeCopies(KSP ksp)
{
  return PetscMin(RPIPE(ksp)->options.copies < 0 ? 1 : RPIPE(ksp)->options.copies, RPipeSize(ksp) - 1);
}

const RPipeMethod *RPipeMethodInForce(KSP ksp)
{
  const KSP_RPipe *rp = ksp->data;

  switch (rp->progress.safer) {
  case RPIPE_SAFER_PIPELINED_CG:
    return &RPipeMethodCG;
  case RPIPE_SAFER_PLAIN_CG:
    return &RPipeMethodPlainCG;
  case RPIPE_SAFER_PLAIN_CR:
    return &RPipeMethodPlainCR;
  default:
    return rp->method;
  }
}

PetscBool RPipeUsesTolerances(KSP ksp)
{
  return (PetscBool)(ksp->converged == KSPConvergedDefault && ksp->normtype != KSP_NORM_NONE &&
                     !((KSPConvergedDefaultCtx *)ksp->cnvP)->convmaxits);
}

PetscReal RPipeTolerance(KSP ksp)
{
  const PetscReal initial = RPIPE(ksp)->progress.initialNorm, tolerance = RPipeUsesTolerances(ksp) ? ksp->ttol : ksp->rtol * initial;

  /* One below the precision only stands for "as far as it goes". */
  return ksp->normtype != KSP_NORM_NONE && tolerance > PETSC_MACHINE_EPSILON * initial ? tolerance : 0;
}

PetscErrorCode RPipeIterate(KSP ksp, Vec *x)
{
  const KSP_RPipe *rp = ksp->data;

  *x = ksp->vec_sol;
  return rp->stage == RPIPE_STAGE_AT_OLDER ? rp->state->method->olderIterate(rp->state, x) : PETSC_SUCCESS;
}
