/*
  An application that recovers in place, and changes its matrix between solves: -changes lists "none", "values", "raw" (through a
  pointer, unknown to PETSc) or "pattern" for each solve after the first. It checks each x against a matrix of its own, and prints
  how many buffers of the matrix, its pattern and its values, went to the partners for each solve.
*/
#include "../support/support.h"
#include "redundancy/replicas.h"

#define MOST_SOLVES 16

static int copied;

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
__typeof__(RPipeTransferStart) __real_RPipeTransferStart, __wrap_RPipeTransferStart;
PetscErrorCode                 __wrap_RPipeTransferStart(RPipeTransfer *transfer, const RPipeRoute *route)
{
  const RPipeBuffer *buffer = transfer->sends ? transfer->out[0] : NULL;

  copied += buffer && (buffer->label->kind == RPIPE_KIND_PATTERNS || buffer->label->kind == RPIPE_KIND_VALUES);
  return __real_RPipeTransferStart(transfer, route);
}
/* NOLINTEND(bugprone-reserved-identifier) */

static PetscErrorCode Change(Mat A, const char how[])
{
  PetscScalar *values;
  PetscInt     first, rows;
  Mat          block;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(A, &first, NULL) || MatGetSize(A, &rows, NULL));
  if (!strcmp(how, "values")) PetscCall(MatShift(A, 0.01));
  if (!strcmp(how, "pattern")) { /* couples the first row and the last */
    const PetscInt ends[] = {0, rows - 1};

    PetscCall(MatSetOption(A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
    if (!first) PetscCall(MatSetValues(A, 2, ends, 2, ends, (const PetscScalar[]){1, -1, -1, 1}, ADD_VALUES));
    PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY) || MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  }
  if (!strcmp(how, "raw") && !first) {
    PetscCall(MatGetDiagonalBlock(A, &block) || MatSeqAIJGetArrayRead(block, (const PetscScalar **)&values));
    values[0] += 5;
    PetscCall(MatSeqAIJRestoreArrayRead(block, (const PetscScalar **)&values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Check(PetscInt grid, PetscInt count, char *const changes[], Vec b, Vec x)
{
  PetscReal residual;
  PetscInt  rows;
  Mat       own;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(x, &rows) || TestLaplacian(PETSC_COMM_WORLD, grid, 0.01, rows, &own));
  for (PetscInt k = 0; k < count; k++) PetscCall(Change(own, changes[k]));
  PetscCall(TestResidual(own, b, x, &residual) || MatDestroy(&own));
  EXPECT(residual <= 1.1e-8);
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  PetscInt solve = 0, count = MOST_SOLVES, grid = 48;
  char    *changes[MOST_SOLVES];
  KSP      ksp;
  Mat      A;
  Vec      b, x;

  PetscCall(RPipeKeepData("solve", &solve, sizeof solve) || RPipeInitialize(&argc, &argv, NULL, NULL, &ksp));
  PetscCall(PetscOptionsGetStringArray(NULL, NULL, "-changes", changes, &count, NULL) || PetscOptionsGetInt(NULL, NULL, "-n", &grid, NULL));
  PetscBool solved = (PetscBool)(ksp != NULL);

  if (!ksp) {
    PetscCall(TestLaplacian(PETSC_COMM_WORLD, grid, 0.01, PETSC_DECIDE, &A) || MatCreateVecs(A, &x, &b) || VecSetRandom(b, NULL));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetOperators(ksp, A, A) || KSPSetType(ksp, KSPRPIPECG));
    PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED) || KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPSetFromOptions(ksp));
  }
  for (; solve <= count; solve++, solved = PETSC_FALSE) {
    copied = 0;

    if (!solved && solve) PetscCall(Change(A, changes[solve - 1]));
    if (!solved) PetscCall(KSPSolve(ksp, b, x));
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &x));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "copied %d buffers\n", copied));
    PetscCall(Check(grid, solve, changes, b, x));
  }
  for (PetscInt k = 0; k < count; k++) PetscCall(PetscFree(changes[k]));
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x));
  return RPipeFinalize();
}
