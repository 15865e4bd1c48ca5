/*
  Does a solve for each line of options in the file "cases", and prints how b - Ax compares with the tolerance. It computes both by
  itself. -change_a and -change_b say by how much the entries are moved. -singular takes a Neumann matrix, and -guess
  sets the entries of the guess. It ends as a failure, so that its state files stay.
*/
#include "../support/support.h"

/* Multiplies the entries by factors within 1 + change and 1 / (1 + change). */
static PetscErrorCode Move(Vec v, PetscReal change, PetscReal frequency)
{
  PetscScalar *values;
  PetscInt     first, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(v, &first, &end) || VecGetArray(v, &values));
  for (PetscInt row = first; row < end; row++) values[row - first] *= pow(1 + change, sin(frequency * (double)row * (double)row));
  PetscCall(VecRestoreArray(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* In the KSP's norm, for Jacobi. */
static PetscErrorCode Norm(KSP ksp, Vec diagonal, Vec r, PetscReal *norm)
{
  KSPNormType type;
  PetscScalar square;
  Vec         u;

  PetscFunctionBegin;
  PetscCall(KSPGetNormType(ksp, &type) || VecDuplicate(r, &u) || VecPointwiseDivide(u, r, diagonal));
  PetscCall(VecDot(type == KSP_NORM_PRECONDITIONED ? u : r, type == KSP_NORM_UNPRECONDITIONED ? r : u, &square) || VecDestroy(&u));
  *norm = PetscSqrtReal(PetscAbsScalar(square));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Count(PETSC_UNUSED KSP ksp, PETSC_UNUSED PetscInt iteration, PETSC_UNUSED PetscReal norm, void *work)
{
  ++*(int *)work;
  return PETSC_SUCCESS;
}

static PetscErrorCode RunCase(void)
{
  PetscReal          changeA = 0, changeB = 0, guess = 3, rtol, residual, reference;
  KSPConvergedReason reason;
  PetscInt           iterations;
  int                work = 0;
  PetscBool          singular;
  PetscScalar        sum;
  KSP                ksp;
  Mat                A;
  Vec                b, x, r, diagonal;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-change_a", &changeA, NULL) || PetscOptionsGetReal(NULL, NULL, "-change_b", &changeB, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-guess", &guess, NULL) || PetscOptionsHasName(NULL, NULL, "-singular", &singular));
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, 20, singular ? -1 : 0.01, PETSC_DECIDE, &A));
  PetscCall(MatCreateVecs(A, &x, &b) || VecDuplicate(b, &r) || VecDuplicate(b, &diagonal));
  PetscCall(VecSet(r, 1) || Move(r, changeA, 0.7) || MatDiagonalScale(A, r, r) || MatGetDiagonal(A, diagonal));
  PetscCall(VecSet(b, 1) || Move(b, 1, 0.3) || Move(b, changeB, 1.1) || VecSet(x, guess));
  if (singular) {
    MatNullSpace constants;

    PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &constants) || MatSetNullSpace(A, constants));
    PetscCall(MatNullSpaceRemove(constants, b) || MatNullSpaceDestroy(&constants));
  }
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetOperators(ksp, A, A) || KSPMonitorSet(ksp, Count, &work, NULL));
  PetscCall(KSPSetFromOptions(ksp) || KSPSolve(ksp, b, x));
  PetscCall(KSPGetConvergedReason(ksp, &reason) || KSPGetIterationNumber(ksp, &iterations) ||
            KSPGetTolerances(ksp, &rtol, NULL, NULL, NULL));
  PetscCall(MatResidual(A, b, x, r) || Norm(ksp, diagonal, r, &residual) || Norm(ksp, diagonal, b, &reference));
  PetscCall(VecSum(x, &sum));
  if (!PetscGlobalRank)
    printf("{\"reason\": \"%s\", \"iterations\": %d, \"mean\": %.17g, \"work\": %d, \"tolerances\": \"%g\"}\n", KSPConvergedReasons[reason],
           (int)iterations, (double)PetscRealPart(sum) / 400, work, (double)(residual / (rtol * reference)));
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x) || VecDestroy(&r) || VecDestroy(&diagonal));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  char  line[1024];
  FILE *cases = fopen("cases", "r");

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(RPipeRegister());
  EXPECT(cases);
  while (fgets(line, sizeof line, cases)) {
    PetscOptions options;

    line[strcspn(line, "\n")] = '\0';
    PetscCall(PetscOptionsCreate(&options) || PetscOptionsInsertString(options, "-pc_type jacobi") ||
              PetscOptionsInsertString(options, line));
    PetscCall(PetscOptionsPush(options) || RunCase() || PetscOptionsPop() || PetscOptionsDestroy(&options));
  }
  fclose(cases);
  fflush(stdout);
  PetscCall(PetscFinalize());
  return 3;
}
