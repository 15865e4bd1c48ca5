#include "ksp/solver.h"

#define MARK "KSPRPipeGetData_C"

PetscLogEvent RPIPE_Update, RPIPE_Replace, RPIPE_Protect, RPIPE_Store, RPIPE_Recover;

static KSP_RPipe *GetData(KSP ksp)
{
  return ksp->data;
}

PetscErrorCode RPipeSetData(KSP ksp, KSP_RPipe *rp)
{
  PetscFunctionBegin;
  ksp->data = rp;
  PetscCall(PetscObjectComposeFunction((PetscObject)ksp, MARK, rp ? GetData : NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

KSP_RPipe *RPipeData(KSP ksp)
{
  KSP_RPipe *(*getData)(KSP) = NULL;

  return !PetscObjectQueryFunction((PetscObject)ksp, MARK, &getData) && getData ? getData(ksp) : NULL;
}

PetscBool RPipeIsOwnType(KSP ksp)
{
  return (PetscBool)(RPipeData(ksp) != NULL);
}

void *RPipeLayerData(KSP ksp, const char name[])
{
  const KSP_RPipe *rp = RPipeData(ksp);

  for (int layer = 0; rp && layer < RPIPE_LAYER_COUNT; layer++)
    if (!strcmp(rp->layers.hooks[layer]->name, name)) return rp->layers.data[layer];
  return NULL;
}

PetscInt RPipeCopies(KSP ksp)
{
  const PetscInt wanted = ((KSP_RPipe *)ksp->data)->options.copies;
  PetscMPIInt    size   = 1;

  MPI_Comm_size(PetscObjectComm((PetscObject)ksp), &size);
  return PetscMin(wanted < 0 ? 1 : wanted, size - 1);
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
