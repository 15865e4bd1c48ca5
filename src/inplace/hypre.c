/* hypre ignores MPI's errors: after a death it would go on with garbage, spin, or free the buffers of requests that are still open. */
#include "comm/world.h"
#include "inplace/protect.h"

static RPipePCAction *applyHypre;

static PetscErrorCode ApplyGuarded(PC pc, Vec x, Vec y)
{
  return RPipeWorldApplyAbandonably(applyHypre, pc, x, y);
}

PetscErrorCode RPipeHypreGuardApply(PC pc)
{
  PetscBool isHypre;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCHYPRE, &isHypre));
  RPipePCAction *before = isHypre ? RPipePCSwapAction(pc, ApplyGuarded) : ApplyGuarded;

  if (before != ApplyGuarded) applyHypre = before;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeHypreGuardSetUp(PC pc)
{
  PetscBool isHypre;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCHYPRE, &isHypre));
  if (isHypre) RPipeWorldSetFragile("hypre's set-up");
  PetscFunctionReturn(PETSC_SUCCESS);
}
