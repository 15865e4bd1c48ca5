#include "inplace/failover.h"

/* A program that reads its own rows of the old x finds the solution there too. */
static PetscErrorCode ReturnSolution(Vec live, Vec old)
{
  const PetscScalar *from;
  PetscScalar       *to;
  PetscInt           first, oldFirst, oldEnd, locks;

  PetscFunctionBegin;
  PetscCall(VecLockGet(old, &locks));
  for (; locks > 0; locks--) PetscCall(VecLockReadPop(old)); /* an interrupted product's */
  PetscCall(VecGetOwnershipRange(live, &first, NULL));
  PetscCall(VecGetOwnershipRange(old, &oldFirst, &oldEnd));
  PetscCall(VecGetArrayRead(live, &from));
  PetscCall(VecGetArray(old, &to));
  for (PetscInt row = oldFirst; row < oldEnd; row++) to[row - oldFirst] = from[row - first];
  PetscCall(VecRestoreArray(old, &to));
  PetscCall(VecRestoreArrayRead(live, &from));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* KSPSolve() is about to run its views and hooks on the old communicator. The live KSP has run those of the options already. */
PetscErrorCode RPipeRetire(KSP old, KSP live)
{
  PetscFunctionBegin;
  PetscCall(RPipeCopyOutcome(live, old));
  PetscCall(ReturnSolution(live->vec_sol, old->vec_sol));
  PetscCall(RPipeKSPSilence(old));
  PetscFunctionReturn(PETSC_SUCCESS);
}
