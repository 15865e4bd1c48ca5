/* Does one solve for each line of options in the file that -cases names, and prints a line of JSON about each. */
#include <zlib.h>
#include "../support/support.h"
#include "ksp/solver.h"
#include "tools/matrixio/matrixio.h"

static PetscReal Real(const char name[], PetscReal fallback)
{
  PetscCallAbort(PETSC_COMM_WORLD, PetscOptionsGetReal(NULL, NULL, name, &fallback, NULL));
  return fallback;
}

static PetscErrorCode ReadOnce(const char path[], Mat *A)
{
  static char known[PETSC_MAX_PATH_LEN];
  static Mat  matrix;

  PetscFunctionBegin;
  if (strcmp(path, known) != 0) {
    PetscCall(MatrixIOReadMatrix(PETSC_COMM_WORLD, path, PETSC_FALSE, &matrix));
    PetscCall(PetscObjectRegisterDestroy((PetscObject)matrix));
    PetscCall(PetscStrncpy(known, path, sizeof known));
  }
  PetscCall(MatDuplicate(matrix, MAT_COPY_VALUES, A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Entries above the diagonal grow by the factor 1 + skew, and those below it shrink alike. */
static PetscErrorCode Skew(Mat A, PetscReal skew)
{
  const PetscInt    *columns;
  const PetscScalar *values;
  PetscInt           first, end, count;
  Mat                original;

  PetscFunctionBegin;
  PetscCall(MatDuplicate(A, MAT_COPY_VALUES, &original));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatGetRow(original, row, &count, &columns, &values));
    for (PetscInt j = 0; j < count; j++)
      PetscCall(MatSetValue(A, row, columns[j], values[j] * skew * PetscSign(columns[j] - row), ADD_VALUES));
    PetscCall(MatRestoreRow(original, row, &count, &columns, &values));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatDestroy(&original));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MakeMatrix(Mat *A)
{
  const PetscInt n = (PetscInt)Real("-n", 30), empty = (PetscInt)Real("-empty_rank", -1);
  char           path[PETSC_MAX_PATH_LEN] = "";
  PetscInt       rows = PETSC_DECIDE, *sizes, blocks = 0;
  MatNullSpace   constants;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-f", path, sizeof path, NULL));
  if (empty >= 0) rows = PetscGlobalRank == empty ? 0 : n * n / (PetscGlobalSize - 1);
  if (*path) PetscCall(ReadOnce(path, A));
  else if (TestHas("-cube")) PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, (PetscInt)Real("-cube", 0), A));
  else PetscCall(TestLaplacian(PETSC_COMM_WORLD, n, TestHas("-neumann") ? -1 : Real("-variation", 0), rows, A));
  if (TestHas("-shift")) PetscCall(MatShift(*A, Real("-shift", 0)));
  if (TestHas("-skew")) PetscCall(Skew(*A, Real("-skew", 0)));
  if (TestHas("-negate")) PetscCall(MatScale(*A, -1));
  if (TestHas("-zero_rows")) {
    for (PetscInt row = 0; row < n; row++) PetscCall(MatZeroRows(*A, PetscGlobalRank ? 0 : 1, &row, 1, NULL, NULL));
  }
  if (TestHas("-neumann")) {
    PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &constants));
    PetscCall(MatSetNullSpace(*A, constants));
    PetscCall(MatNullSpaceDestroy(&constants));
  }
  PetscCall(MatGetLocalSize(*A, &rows, NULL));
  PetscCall(PetscMalloc1(rows + 1, &sizes));
  for (; rows > 0; rows -= sizes[blocks++]) sizes[blocks] = PetscMin(rows, 1 + blocks % 5);
  if (TestHas("-variable_blocks")) PetscCall(MatSetVariableBlockSizes(*A, blocks, sizes));
  PetscCall(PetscFree(sizes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MakeVectors(Mat A, Vec *b, Vec *x)
{
  MatNullSpace constants;

  PetscFunctionBegin;
  PetscCall(MatCreateVecs(A, x, b));
  if (TestHas("-random")) PetscCall(MatrixIORandomVector(*b));
  else PetscCall(VecSet(*b, 1));
  PetscCall(VecScale(*b, Real("-scale", 1)));
  PetscCall(MatGetNullSpace(A, &constants));
  if (constants) PetscCall(MatNullSpaceRemove(constants, *b));
  if (TestHas("-inconsistent")) PetscCall(VecShift(*b, Real("-inconsistent", 0)));
  if (TestHas("-hide_null_space")) PetscCall(MatSetNullSpace(A, NULL) || MatSetTransposeNullSpace(A, NULL));
  for (PetscInt row = 0; TestHas("-zero_boundary") && row < (PetscInt)Real("-n", 30); row++)
    PetscCall(VecSetValue(*b, row, 0, INSERT_VALUES));
  if (TestHas("-poison")) PetscCall(VecSetValue(*b, 3, NAN, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(*b));
  PetscCall(VecAssemblyEnd(*b));
  if (TestHas("-ksp_initial_guess_nonzero")) PetscCall(MatrixIORandomVector(*x));
  if (TestHas("-exact_guess")) PetscCall(MatMult(A, *x, *b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscInt applications; /* of the outer preconditioner, in the latest solve */
static PC       counted;
static double   vectors; /* the memory that the solves have left allocated, in vectors */

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
__typeof__(PCApply) __real_PCApply, __wrap_PCApply;
PetscErrorCode      __wrap_PCApply(PC pc, Vec x, Vec y)
{
  applications += pc == counted;
  return __real_PCApply(pc, x, y);
}
/* NOLINTEND(bugprone-reserved-identifier) */

static PetscErrorCode MakeSolver(Mat A, KSP *ksp)
{
  Mat amat = NULL, pmat = NULL;
  PC  pc;

  PetscFunctionBegin;
  if (TestHas("-shell_matrix")) PetscCall(TestShell(A, &amat));
  if (TestHas("-pmat_shift")) {
    PetscCall(MatDuplicate(A, MAT_COPY_VALUES, &pmat));
    PetscCall(MatShift(pmat, Real("-pmat_shift", 0)));
  }
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetOperators(*ksp, amat ? amat : A, pmat ? pmat : A));
  PetscCall(KSPSetNormType(*ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(*ksp, 1e-8, PETSC_DEFAULT, 1e12, 20000));
  PetscCall(KSPGetPC(*ksp, &pc));
  if (TestHas("-shell_pc")) PetscCall(TestShellPC(pc, A));
  else PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(KSPSetComputeSingularValues(*ksp, TestHas("-condition")));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscCall(MatDestroy(&amat));
  PetscCall(MatDestroy(&pmat));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Report(KSP ksp, Mat A, Vec b, Vec x)
{
  const KSP_RPipe   *rp = RPipeIsOwnType(ksp) ? ksp->data : NULL;
  const PetscScalar *values;
  PetscInt           rows, range[]     = {ksp->reason, -ksp->reason, ksp->its, -ksp->its};
  PetscReal          residual, largest = 1, smallest = 1, length, objective = 0;
  unsigned long      bits;
  char              *line = NULL;
  size_t             size;
  FILE              *out = open_memstream(&line, &size); /* Open MPI 5 may move an unfinished line into the errors */

  PetscFunctionBegin;
  EXPECT(out);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, range, 4, MPIU_INT, MPI_MAX, PETSC_COMM_WORLD));
  EXPECT(range[0] == -range[1] && range[2] == -range[3]); /* the same outcome on every rank */
  PetscCall(TestResidual(A, b, x, &residual));
  PetscCall(VecGetLocalSize(x, &rows));
  PetscCall(VecGetArrayRead(x, &values));
  bits = crc32(PetscGlobalRank, (const Bytef *)values, rows * sizeof *values);
  PetscCall(VecRestoreArrayRead(x, &values));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &bits, 1, MPI_UNSIGNED_LONG, MPI_SUM, PETSC_COMM_WORLD));
  fprintf(out, "{\"iterations\": %d, \"reason\": \"%s\", \"residual\": %.17e, \"bits\": %lu, \"remark\": \"%s\", ", (int)ksp->its,
          KSPConvergedReasons[ksp->reason], isfinite(residual) ? (double)residual : 1e300, bits, rp && rp->remark ? rp->remark : "");
  fprintf(out, "\"applications\": %d, \"copying\": %d, \"vectors\": %.2f, ", (int)applications, rp && rp->state->scatter, vectors);
  PetscCall(VecNorm(x, NORM_2, &length));
  if (TestHas("-radius")) PetscCall(KSPCGGetObjFcn(ksp, &objective));
  fprintf(out, "\"length\": %.9e, \"objective\": %.9e, ", isfinite(length) ? (double)length : 1e300, (double)objective);
  if (TestHas("-condition")) PetscCall(KSPComputeExtremeSingularValues(ksp, &largest, &smallest));
  fprintf(out, "\"largest\": %.9e, \"smallest\": %.9e, \"norm\": %.9e, ", (double)largest, (double)smallest,
          isfinite(ksp->rnorm) ? (double)ksp->rnorm : 1e300);
  fprintf(out, "\"method\": \"%s\", \"since\": %d, \"replacements\": %d, \"recoveries\": [", rp ? RPipeMethodInForce(ksp)->name : "",
          rp ? (int)rp->progress.saferSince : 0, rp ? (int)rp->generation.count - 1 : 0);
  for (PetscInt i = 0; rp && i < rp->journal.recordCount; i++) {
    const RPipeRecord *record = &rp->records[i];

    fprintf(out, "%s{\"strategy\": \"%s\", \"why\": \"%s\", \"ranks\": %d, \"failed\": %d, \"resumed\": %d}", i ? ", " : "",
            KSPRPipeRecoveries[record->strategy], record->why, (int)record->ranks, (int)record->failedAt, (int)record->resumedAt);
  }
  EXPECT(!fclose(out));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s]}\n", line));
  free(line);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode RunCase(const char line[])
{
  PetscOptions   options;
  KSP            ksp;
  Mat            A;
  Vec            b, x;
  PetscLogDouble before, after;
  PetscInt       rows;

  PetscFunctionBegin;
  PetscCall(PetscOptionsCreate(&options));
  PetscCall(PetscOptionsInsertString(options, line));
  PetscCall(PetscOptionsPush(options));
  PetscCall(MakeMatrix(&A));
  PetscCall(MakeVectors(A, &b, &x));
  PetscCall(MakeSolver(A, &ksp));
  counted = ksp->pc;
  if (TestHas("-radius")) PetscCall(KSPCGSetRadius(ksp, Real("-radius", 0)));
  PetscCall(PetscMallocGetCurrentUsage(&before));
  for (PetscInt solve = 0; solve < (PetscInt)Real("-solves", 1); solve++) {
    applications = 0;
    if (solve && TestHas("-sor_in_turns")) PetscCall(PCSetType(ksp->pc, solve % 2 ? PCSOR : PCJACOBI));
    PetscCall(KSPSolve(ksp, b, x));
  }
  PetscCall(PetscMallocGetCurrentUsage(&after));
  PetscCall(VecGetLocalSize(x, &rows));
  vectors = (after - before) / sizeof(PetscScalar) / PetscMax(rows, 1);
  PetscCall(Report(ksp, A, b, x));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(PetscOptionsPop());
  PetscCall(PetscOptionsDestroy(&options));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode RunCases(void)
{
  char  line[2 * PETSC_MAX_PATH_LEN];
  FILE *file;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-cases", line, sizeof line, NULL));
  file = fopen(line, "r");
  EXPECT(file);
  while (fgets(line, sizeof line, file)) {
    line[strcspn(line, "\n")] = '\0';
    PetscCall(RunCase(line));
  }
  fclose(file);
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"cases", RunCases}, {NULL, NULL}});
}
