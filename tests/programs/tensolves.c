/* A plain PETSc program that does ten solves with a KSP each. The seventh has the prefix seventh_, and repeats the second's system. */
#include "../support/support.h"

int main(int argc, char **argv)
{
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(RPipeRegister());
  for (int solve = 1; solve <= 10; solve++) {
    const int system = solve == 7 ? 2 : solve;
    PetscReal residual;
    PetscInt  iterations, recoveries, from = 0;
    KSP       ksp;
    PC        pc;
    Mat       A;
    Vec       b, x;

    PetscCall(TestLaplacian(PETSC_COMM_WORLD, 50 + system % 3, 0.001 * system, PETSC_DECIDE, &A));
    PetscCall(MatCreateVecs(A, &x, &b) || VecSet(b, system));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetType(ksp, KSPRPIPECG) || KSPSetOperators(ksp, A, A));
    PetscCall(KSPGetPC(ksp, &pc) || PCSetType(pc, PCJACOBI) || KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
    PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPSetOptionsPrefix(ksp, solve == 7 ? "seventh_" : NULL) || KSPSetFromOptions(ksp));
    PetscCall(KSPSolve(ksp, b, x));
    PetscCall(TestResidual(A, b, x, &residual) || KSPGetIterationNumber(ksp, &iterations) || KSPRPipeGetRecoveryCount(ksp, &recoveries));
    if (recoveries) PetscCall(KSPRPipeGetRecoveryInfo(ksp, 0, &from, NULL, NULL, NULL));
    EXPECT(residual <= 1.1e-8 && iterations > 80);
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "solve %d from %d\n", solve, (int)from));
    PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x));
  }
  return PetscFinalize();
}
