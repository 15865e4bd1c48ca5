static char help[] = "Takes implicit time steps of the 3D heat equation, and prints the seconds of all but the first. bench.py drives it.\n"
                     "  -side N    of the grid\n"
                     "  -steps N   timed steps\n"
                     "  -shift S   the mass, on the diagonal\n"
                     "  -changes   the values of A change in each step; the preconditioner is kept\n\n";

#include <rpipe.h>
#include "compat.h"
#include "tools/matrixio/matrixio.h"

int main(int argc, char **argv)
{
  PetscInt  side = 60, steps = 10, before = 0, after;
  PetscReal shift = 1e-2;
  PetscBool changes;
  double    start = 0, bytes;
  KSP       ksp;
  Mat       A;
  Vec       u, b, source;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &ksp));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-side", &side, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &steps, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-shift", &shift, NULL));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-changes", &changes));
  PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, side, &A));
  PetscCall(MatShift(A, shift));
  PetscCall(MatCreateVecs(A, &u, &b));
  PetscCall(VecDuplicate(b, &source));
  PetscCall(VecSetRandom(source, NULL));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetReusePreconditioner(ksp, PETSC_TRUE));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(ksp));
  for (PetscInt step = 0; step <= steps; step++) {
    if (changes) PetscCall(MatShift(A, 1e-6));
    PetscCall(VecWAXPY(b, shift, u, source));
    PetscCall(KSPSolve(ksp, b, u));
    if (step) continue;
    PetscCall(KSPGetTotalIterations(ksp, &before));
    start = MPI_Wtime();
  }
  const double seconds = MPI_Wtime() - start;

  PetscCall(KSPGetTotalIterations(ksp, &after));
  PetscCall(PetscMemoryGetCurrentUsage(&bytes));
  PetscCall(
    PetscPrintf(PETSC_COMM_WORLD, "{\"seconds\": %.6f, \"iterations\": %d, \"bytes\": %.0f}\n", seconds, (int)(after - before), bytes));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&source));
  return RPipeFinalize();
}
