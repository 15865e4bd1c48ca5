/* The calls of a program that recovers in place. */
#include <signal.h>
#include "comm/call.h"
#include "comm/world.h"
#include "inplace/failover.h"
#include "keep/registry.h"

PetscErrorCode RPipeInitialize(int *argc, char ***argv, const char file[], const char help[], KSP *ksp)
{
  PetscErrorCode error;

  PetscCheck(!PetscInitializeCalled && !RPipeWorldStarted(), PETSC_COMM_SELF, PETSC_ERR_ORDER,
             "RPipeInitialize() takes the place of PetscInitialize(), and runs once");
  if (!ksp) return PETSC_ERR_ARG_NULL; /* PETSc cannot print a message yet */
  *ksp = NULL;
  RPipeBinaryOutputNote();
  RPipeWorldStart(argc, argv);
  /* The workers started PETSc long ago, so a replacement starts it alone. */
  PETSC_COMM_WORLD = RPipeWorldIsReplacement() ? MPI_COMM_SELF : RPipeWorldWorkers();
  if (RPipeWorldIsReplacement()) RPipeWorldMaskDeaths(PETSC_TRUE);
  error = PetscInitialize(argc, argv, file, help);
  RPipeWorldMaskDeaths(PETSC_FALSE);
  if (error) return error;
  PetscFunctionBegin;
  if (RPipeWorldBackend()) signal(SIGPIPE, SIG_IGN);               /* PETSc would abort the job when a peer's socket closes */
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &PetscGlobalSize)); /* PETSc has counted the spares */
  PetscCall(RPipeRegister());
  if (RPipeWorldIsReplacement()) PetscCall(RPipeFailOver(NULL, ksp));
  RPipeExpectRefresh(RPipeWorldIsReplacement());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeFinalize(void)
{
  const PetscErrorCode error = PetscFinalize();

  RPipeKeptForget();
  if (!error) RPipeWorldStop();
  return error;
}

static PetscErrorCode HandOver(void *live, void *handle)
{
  PetscFunctionBegin;
  if (!handle) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscObjectReference(live));
  *(void **)handle = live;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* During a solve PETSc hides the guess's setting if x happens to be zero, so only now can the survivors tell it. */
static PetscErrorCode Meet(KSP live, PetscBool nonzeroGuess)
{
  enum {
    MARK = 8191 /* the reduction would pair with any other that a replacement makes instead */
  };
  int sums[] = {MARK, nonzeroGuess};

  PetscFunctionBegin;
  RPipeExpectRefresh(false);
  if (MPI_Allreduce(MPI_IN_PLACE, sums, 2, MPI_INT, MPI_SUM, PetscObjectComm((PetscObject)live)) || sums[0] != MARK * PetscGlobalSize)
    RPipeEndLaunch(RPIPE_STRAYING);
  PetscCall(KSPSetInitialGuessNonzero(live, (PetscBool)(sums[1] > 0)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeRefresh(KSP *ksp, Mat *A, Vec *b, Vec *x)
{
  const RPipeInPlace *inPlace;
  Mat                 matrix;

  PetscFunctionBegin;
  PetscAssertPointer(ksp, 1);
  PetscValidHeaderSpecific(*ksp, KSP_CLASSID, 1);
  inPlace = RPipeInPlaceData(*ksp);
  if (!inPlace || (!inPlace->successor && !RPipeWorldIsReplacement())) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Meet(inPlace->successor ? inPlace->successor : *ksp, (PetscBool) !(*ksp)->guess_zero));
  if (inPlace->successor) *ksp = inPlace->successor;
  PetscCall(RPipeKeptDeliver(PETSC_TRUE));
  RPipeWorldEndReplacement();
  PetscCall(KSPGetOperators(*ksp, &matrix, NULL));
  PetscCall(HandOver(matrix, A));
  PetscCall(HandOver((*ksp)->vec_rhs, b));
  PetscCall(HandOver((*ksp)->vec_sol, x));
  PetscCall(RPipeCatchFailures());
  PetscFunctionReturn(PETSC_SUCCESS);
}
