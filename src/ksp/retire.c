/* Tidies up what a death left half done in PETSc. */
#include "ksp/rpipeimpl.h"

/* An event that an error unwound never ended, and PETSc would not count it again. RPipe's own are the last that a solve uses. */
PetscErrorCode RPipeCloseLogEvents(PetscInt openSolves)
{
  PetscFunctionBegin;
#if defined(PETSC_USE_LOG)
  PetscEventPerfInfo info;
  PetscBool          active;

  PetscCall(PetscLogIsActive(&active));
  for (PetscLogEvent event = 0; active && event <= RPIPE_Recover; event++) {
    PetscCall(PetscLogEventGetPerfInfo(PETSC_DETERMINE, event, &info));
    for (PetscInt depth = event == KSP_Solve ? openSolves : 0; depth < info.depth; depth++) PetscCall(PetscLogEventEnd(event, 0, 0, 0, 0));
  }
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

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
  old->reason = live->reason;
  old->its    = live->its;
  old->rnorm  = live->rnorm;
  PetscCall(ReturnSolution(live->vec_sol, old->vec_sol));
  RPipeData(old)->showsOlder = PETSC_FALSE;
  old->view = old->viewRate = old->viewMat = old->viewPMat = old->viewRhs = old->viewSol = old->viewMatExp = PETSC_FALSE;
  old->viewEV = old->viewSV = old->viewEVExp = old->viewFinalRes = old->viewPOpExp = old->viewDScale = old->pauseFinal = PETSC_FALSE;
  old->numberreasonviews                                                                                               = 0;
  old->postsolve                                                                                                       = NULL;
  old->guess                                                                                                           = NULL;
#if PETSC_VERSION_GE(3, 21, 0)
  old->convergedreasonviewer = NULL;
#endif
  PetscCall(PetscObjectSetOptionsPrefix((PetscObject)old, "rpipe_retired_")); /* older releases look -ksp_converged_reason up */
  PetscFunctionReturn(PETSC_SUCCESS);
}
