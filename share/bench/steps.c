static char help[] = "Takes implicit time steps of the 3D heat equation, and prints the seconds of all but the first. bench.py drives it.\n"
                     "  -side N    of the grid\n"
                     "  -steps N   timed steps\n"
                     "  -shift S   the mass, on the diagonal\n"
                     "  -changes   the values of A change in each step; the preconditioner is kept\n"
                     "It recovers in place, and prints rank 0's memory at the end.\n\n";

#include <rpipe.h>
#include "compat.h"
#include "tools/matrixio/matrixio.h"

static PetscErrorCode SetUp(PetscReal shift, KSP *ksp, Mat *A, Vec *b, Vec *u, Vec *source)
{
  PetscInt side = 60;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-side", &side, NULL));
  PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, side, A));
  PetscCall(MatShift(*A, shift));
  PetscCall(MatCreateVecs(*A, u, b));
  PetscCall(VecDuplicate(*b, source));
  PetscCall(VecSetRandom(*source, NULL));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetOperators(*ksp, *A, *A));
  PetscCall(KSPSetReusePreconditioner(*ksp, PETSC_TRUE));
  PetscCall(KSPSetErrorIfNotConverged(*ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  PetscInt  steps = 10, step = 0, iterations, total = 0;
  PetscReal shift = 1e-2;
  PetscBool changes;
  double    start = 0, bytes;
  KSP       ksp;
  Mat       A;
  Vec       u, b, source = NULL;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &ksp));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &steps, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-shift", &shift, NULL));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-changes", &changes));
  PetscCall(RPipeKeepData("step", &step, sizeof step));
  PetscCall(RPipeKeepVec("source", &source));
  PetscBool solved = (PetscBool)(ksp != NULL);

  if (!ksp) PetscCall(SetUp(shift, &ksp, &A, &b, &u, &source));
  for (; step <= steps; step++, solved = PETSC_FALSE) {
    if (!solved) {
      if (changes) PetscCall(MatShift(A, 1e-6));
      PetscCall(VecWAXPY(b, shift, u, source));
      PetscCall(KSPSolve(ksp, b, u));
    }
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &u));
    PetscCall(KSPGetIterationNumber(ksp, &iterations));
    total += step ? iterations : 0;
    if (!step) start = MPI_Wtime();
  }
  const double seconds = MPI_Wtime() - start;

  PetscCall(PetscMemoryGetCurrentUsage(&bytes));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "{\"seconds\": %.6f, \"iterations\": %d, \"bytes\": %.0f}\n", seconds, (int)total, bytes));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&source));
  return RPipeFinalize();
}
