static char help[] = "Solves a 2D Laplacian, and finishes although processes die. The five lines marked RPipe make the difference.\n\n"
                     "  rpipe-run -n 4 --spares 1 ./onesolve -ksp_rpipe_fail 0@80 -ksp_rpipe_fail_mode kill -ksp_rpipe_monitor\n\n";

#include <rpipe.h> /* RPipe: in place of petscksp.h */
#include "laplacian.h"

int main(int argc, char **argv)
{
  KSP       ksp;
  Mat       A;
  Vec       b, x, r;
  PetscInt  n = 150, iterations;
  PetscReal residual, size;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &ksp)); /* RPipe: in place of PetscInitialize() */
  if (!ksp) {                                                 /* RPipe: a replacement comes back with the solve done */
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
    PetscCall(CreateLaplacian(n, &A));
    PetscCall(MatCreateVecs(A, &x, &b));
    PetscCall(VecSet(b, 1));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetType(ksp, KSPRPIPECG));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
    PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(KSPSolve(ksp, b, x));
  }
  PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &x)); /* RPipe: live objects; the same ones if nothing failed */

  PetscCall(VecDuplicate(b, &r));
  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(r, NORM_2, &residual));
  PetscCall(VecNorm(b, NORM_2, &size));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " iterations, residual %.3e\n", iterations, (double)(residual / size)));

  PetscCall(VecDestroy(&r));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(RPipeFinalize()); /* RPipe: in place of PetscFinalize() */
  return 0;
}
