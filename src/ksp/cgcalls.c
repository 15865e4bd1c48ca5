/* KSPCG's own functions and options, on an RPipe KSP. Each works, or is refused by name. */
#include "ksp/solver.h"

static PetscErrorCode SetType(KSP ksp, KSPCGType type)
{
  PetscFunctionBegin;
  PetscCheck(type == KSP_CG_HERMITIAN || !PetscDefined(USE_COMPLEX), PetscObjectComm((PetscObject)ksp), PETSC_ERR_SUP,
             "-ksp_cg_type symmetric: %s solves Hermitian systems only; use cg for a complex symmetric one", ((PetscObject)ksp)->type_name);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetRadius(KSP ksp, PetscReal radius)
{
  RPIPE(ksp)->options.radius = radius;
  return PETSC_SUCCESS;
}

static PetscErrorCode SetObjectiveTarget(KSP ksp, PetscReal target)
{
  RPIPE(ksp)->options.objectiveTarget = target;
  return PETSC_SUCCESS;
}

static PetscErrorCode GetObjective(KSP ksp, PetscReal *objective)
{
  PetscFunctionBegin;
  PetscCheck(RPipeHasRegion(ksp), PETSC_COMM_SELF, PETSC_ERR_SUP, "KSPCGGetObjFcn(): %s has an objective only with a radius or a target",
             ((PetscObject)ksp)->type_name);
  *objective = RPIPE(ksp)->objective;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeComposeCGCalls(KSP ksp, PetscBool answers)
{
  const PetscObject object = (PetscObject)ksp;

  PetscFunctionBegin;
  PetscCall(PetscObjectComposeFunction(object, "KSPCGSetType_C", answers ? SetType : NULL));
  PetscCall(PetscObjectComposeFunction(object, "KSPCGSetRadius_C", answers ? SetRadius : NULL));
  PetscCall(PetscObjectComposeFunction(object, "KSPCGSetObjectiveTarget_C", answers ? SetObjectiveTarget : NULL));
  PetscCall(PetscObjectComposeFunction(object, "KSPCGGetObjFcn_C", answers ? GetObjective : NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSetCGFromOptions(KSP ksp, RPipeOptionItems PetscOptionsObject)
{
  PetscEnum type   = (PetscEnum)KSP_CG_HERMITIAN;
  PetscBool single = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCall(PetscOptionsEnum("-ksp_cg_type", "A complex matrix must be Hermitian", "KSPCGSetType", KSPCGTypes, type, &type, NULL));
  PetscCall(SetType(ksp, (KSPCGType)type));
  PetscCall(PetscOptionsBool("-ksp_cg_single_reduction", "No effect: a pipelined step has one reduction", "KSPCGUseSingleReduction", single,
                             &single, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}
