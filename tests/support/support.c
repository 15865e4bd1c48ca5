#include "support.h"

void TestFail(const char condition[], const char file[], int line)
{
  fprintf(stderr, "%s:%d: expected %s\n", file, line, condition);
  MPI_Abort(MPI_COMM_WORLD, 1);
  exit(1);
}

PetscBool TestHas(const char name[])
{
  PetscBool has;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsHasName(NULL, NULL, name, &has));
  return has;
}

PetscErrorCode TestLaplacian(MPI_Comm comm, PetscInt n, PetscReal variation, PetscInt rows, Mat *A)
{
  PetscInt first, end, bs;

  PetscFunctionBegin;
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetSizes(*A, rows, rows, n * n, n * n));
  PetscCall(MatSetFromOptions(*A));
  PetscCall(MatGetBlockSize(*A, &bs));
  PetscCall(MatSeqAIJSetPreallocation(*A, 5, NULL));
  PetscCall(MatMPIAIJSetPreallocation(*A, 5, NULL, 4, NULL));
  PetscCall(MatSeqBAIJSetPreallocation(*A, bs, 7, NULL));
  PetscCall(MatMPIBAIJSetPreallocation(*A, bs, 7, NULL, 7, NULL));
  PetscCall(MatSeqSBAIJSetPreallocation(*A, bs, 7, NULL));
  PetscCall(MatMPISBAIJSetPreallocation(*A, bs, 7, NULL, 7, NULL));
  PetscCall(MatSetUp(*A));
  PetscCall(MatGetOwnershipRange(*A, &first, &end));
  for (PetscInt row = first; row < end; row++) {
    const PetscInt columns[] = {row % n ? row - 1 : -1, (row + 1) % n ? row + 1 : -1, row - n, row + n < n * n ? row + n : -1};
    PetscReal      diagonal  = variation < 0 ? 0 : 4 + variation * (row * 7 % 11) / 11;

    for (int k = 0; k < 4; k++) {
      if (columns[k] < 0) continue;
      PetscCall(MatSetValue(*A, row, columns[k], -1, INSERT_VALUES));
      diagonal += variation < 0;
    }
    PetscCall(MatSetValue(*A, row, row, diagonal, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Multiply(Mat shell, Vec x, Vec y)
{
  Mat matrix;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(shell, &matrix));
  PetscCall(MatMult(matrix, x, y));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode TestShell(Mat matrix, Mat *shell)
{
  PetscInt rows;

  PetscFunctionBegin;
  PetscCall(MatGetLocalSize(matrix, &rows, NULL));
  PetscCall(MatCreateShell(PetscObjectComm((PetscObject)matrix), rows, rows, PETSC_DECIDE, PETSC_DECIDE, matrix, shell));
  PetscCall(MatShellSetOperation(*shell, MATOP_MULT, RPIPE_OPERATION(Multiply)));
  PetscCall(PetscObjectCompose((PetscObject)*shell, "matrix", (PetscObject)matrix));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* y = w D^-1 (2x - w A D^-1 x), which is positive definite while w D^-1 A has its eigenvalues below 2. */
static PetscErrorCode Sweep(PC pc, Vec x, Vec y)
{
  Mat matrix;
  Vec diagonal, work;

  PetscFunctionBegin;
  PetscCall(PCShellGetContext(pc, &matrix));
  PetscCall(MatCreateVecs(matrix, &diagonal, &work));
  PetscCall(MatGetDiagonal(matrix, diagonal));
  PetscCall(VecScale(diagonal, 4));
  PetscCall(VecPointwiseDivide(y, x, diagonal));
  PetscCall(MatMult(matrix, y, work));
  PetscCall(VecAXPBY(work, 2, -1, x));
  PetscCall(VecPointwiseDivide(y, work, diagonal));
  PetscCall(VecDestroy(&diagonal));
  PetscCall(VecDestroy(&work));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode TestShellPC(PC pc, Mat matrix)
{
  PetscFunctionBegin;
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetContext(pc, matrix));
  PetscCall(PCShellSetApply(pc, Sweep));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode TestDistance(Vec x, Vec y, PetscReal *distance)
{
  PetscReal largest, size;
  Vec       difference;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(y, &difference));
  PetscCall(VecNorm(y, NORM_INFINITY, &largest));
  const PetscReal scale = largest > 0 ? 1 / largest : 1; /* so that no square underflows */

  PetscCall(VecAXPBY(difference, scale, 0, y));
  PetscCall(VecNorm(difference, NORM_2, &size));
  PetscCall(VecWAXPY(difference, -1, y, x));
  PetscCall(VecScale(difference, scale));
  PetscCall(VecNorm(difference, NORM_2, distance));
  if (size > 0) *distance /= size;
  PetscCall(VecDestroy(&difference));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode TestResidual(Mat A, Vec b, Vec x, PetscReal *residual)
{
  Vec product;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(b, &product));
  PetscCall(MatMult(A, x, product));
  PetscCall(TestDistance(product, b, residual));
  PetscCall(VecDestroy(&product));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode RunNamed(const Test tests[])
{
  char      name[64] = "";
  PetscBool all;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-test", name, sizeof name, NULL));
  all = (PetscBool) !*name;
  for (const Test *test = tests; test->name; test++) {
    if (!all && strcmp(name, test->name) != 0) continue;
    PetscCall(test->run());
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "passed %s\n", test->name));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

int TestMain(int argc, char **argv, const Test tests[])
{
  KSP none;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, NULL, &none));
  PetscCallAbort(PETSC_COMM_WORLD, RunNamed(tests));
  return RPipeFinalize();
}
