static char help[] = "Times several solvers on one system, in turns, and prints a line of JSON for each. bench.py drives it.\n"
                     "  -f FILE | -poisson N | -column N  the matrix; the last is the 7-point one with N^3 rows on each rank\n"
                     "  -shift S      adds S to its diagonal\n"
                     "  -fields N     couples N unknowns in each of its rows\n"
                     "  -solvers N    how many; solver K takes its options under the prefix sK_\n"
                     "  -sK_delay S   seconds that each of its reductions takes at least\n"
                     "  -sK_format T  the type of its matrix\n"
                     "  -rounds N     timed solves of each, after one that warms up\n"
                     "  -blocks N     split each rank's rows evenly into blocks of at most N, for vpbjacobi\n"
                     "  -random       a random b in place of ones\n\n";

#include <malloc.h>
#include <rpipe.h>
#include "compat.h"
#include "delay.h"
#include "tools/matrixio/matrixio.h"

#define MAX_SOLVERS 64
#define MAX_ROUNDS  64

typedef struct {
  KSP       ksp;
  PetscReal delay;
  double    seconds[MAX_ROUNDS + 1], recovery[MAX_ROUNDS + 1]; /* the first is the warm-up, with the set-up */
  double    peaks[4]; /* of any rank: bytes held, and a solve's messages, their bytes, and its flops */
} Solver;

static PetscErrorCode MakeColumn(PetscInt n, Mat *A)
{
  const PetscInt strides[] = {1, n, n * n};
  PetscInt       first, end, rows;

  PetscFunctionBegin;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, n * n * n, n * n * n, PETSC_DECIDE, PETSC_DECIDE, 7, NULL, 2, NULL, A));
  PetscCall(MatGetOwnershipRange(*A, &first, &end));
  PetscCall(MatGetSize(*A, &rows, NULL));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatSetValue(*A, row, row, 6, INSERT_VALUES));
    for (int axis = 0; axis < 3; axis++) {
      const PetscInt extent = axis < 2 ? n : rows / (n * n), place = row / strides[axis] % extent;

      if (place > 0) PetscCall(MatSetValue(*A, row, row - strides[axis], -1, INSERT_VALUES));
      if (place < extent - 1) PetscCall(MatSetValue(*A, row, row + strides[axis], -1, INSERT_VALUES));
    }
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Each entry becomes its multiple of a dense definite block. */
static PetscErrorCode Couple(PetscInt fields, Mat *A)
{
  const PetscInt    *columns;
  const PetscScalar *values;
  PetscInt           first, end, count;
  MatInfo            info;
  Mat                scalar = *A;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(scalar, &first, &end));
  PetscCall(MatGetInfo(scalar, MAT_LOCAL, &info));
  const PetscInt rows = (end - first) * fields, length = fields * (1 + (PetscInt)info.nz_used / PetscMax(end - first, 1));

  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, rows, rows, PETSC_DECIDE, PETSC_DECIDE, length, NULL, length, NULL, A));
  PetscCall(MatSetBlockSize(*A, fields));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatGetRow(scalar, row, &count, &columns, &values));
    for (PetscInt j = 0; j < count; j++)
      for (PetscInt k = 0; k < fields * fields; k++)
        PetscCall(MatSetValue(*A, row * fields + k / fields, columns[j] * fields + k % fields,
                              values[j] * (k / fields == k % fields ? 2.0 : 1.0), INSERT_VALUES));
    PetscCall(MatRestoreRow(scalar, row, &count, &columns, &values));
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatDestroy(&scalar));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MakeMatrix(Mat *A)
{
  char      path[PETSC_MAX_PATH_LEN] = "";
  PetscInt  cube = 0, column = 0, largest = 0, fields = 1, rows, *sizes;
  PetscReal shift = 0;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-f", path, sizeof path, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-poisson", &cube, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-column", &column, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-blocks", &largest, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-fields", &fields, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-shift", &shift, NULL));
  if (*path) PetscCall(MatrixIOReadMatrix(PETSC_COMM_WORLD, path, PETSC_FALSE, A));
  else if (column) PetscCall(MakeColumn(column, A));
  else PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, cube, A));
  if (shift != 0) PetscCall(MatShift(*A, shift));
  if (fields > 1) PetscCall(Couple(fields, A));
  if (largest < 1) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetLocalSize(*A, &rows, NULL));
  const PetscInt blocks = (rows + largest - 1) / largest;

  PetscCall(PetscMalloc1(blocks, &sizes));
  for (PetscInt k = 0; k < blocks; k++) sizes[k] = rows / blocks + (k < rows % blocks);
  PetscCall(MatSetVariableBlockSizes(*A, blocks, sizes));
  PetscCall(PetscFree(sizes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static double BytesHeld(void)
{
  const struct mallinfo2 info = mallinfo2();

  return (double)(info.uordblks + info.hblkhd);
}

static PetscErrorCode Time(Solver *solver, PetscInt round, Vec b, Vec x)
{
  const double held = BytesHeld(), messages = petsc_isend_ct, bytes = petsc_isend_len, flops = petsc_TotalFlops;
  char         failures[256] = "";
  const char  *prefix;
  PetscInt     recoveries;

  PetscFunctionBegin;
  PetscCall(KSPGetOptionsPrefix(solver->ksp, &prefix));
  PetscCall(PetscOptionsGetString(NULL, prefix, "-ksp_rpipe_fail", failures, sizeof failures, NULL));
  PetscCall(KSPRPipeSetFail(solver->ksp, failures)); /* so that they fire in each round */
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  ReductionDelay     = solver->delay;
  const double start = MPI_Wtime();

  PetscCall(KSPSolve(solver->ksp, b, x));
  solver->seconds[round] = MPI_Wtime() - start;
  ReductionDelay         = 0;
  PetscCall(KSPRPipeGetRecoveryCount(solver->ksp, &recoveries));
  if (recoveries) PetscCall(KSPRPipeGetRecoveryInfo(solver->ksp, 0, NULL, NULL, NULL, &solver->recovery[round]));
  if (!round) solver->peaks[0] = BytesHeld() - held;
  solver->peaks[1] = petsc_isend_ct - messages;
  solver->peaks[2] = petsc_isend_len - bytes;
  solver->peaks[3] = petsc_TotalFlops - flops;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode PrintList(const char name[], const double values[], PetscInt count)
{
  PetscFunctionBegin;
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, ", \"%s\": [", name));
  for (PetscInt i = 0; i < count; i++) PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s%.6e", i ? ", " : "", values[i]));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "]"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Print(Solver *solver, PetscInt rounds)
{
  KSPRPipeRecovery strategy = KSP_RPIPE_RECOVERY_RECONSTRUCT;
  PetscInt         iterations, recoveries;

  PetscFunctionBegin;
  PetscCall(KSPGetIterationNumber(solver->ksp, &iterations));
  PetscCall(KSPRPipeGetRecoveryCount(solver->ksp, &recoveries));
  if (recoveries) PetscCall(KSPRPipeGetRecoveryInfo(solver->ksp, 0, NULL, NULL, &strategy, NULL));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, solver->peaks, 4, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "{\"iterations\": %d, \"strategy\": \"%s\"", (int)iterations,
                        recoveries ? KSPRPipeRecoveries[strategy] : ""));
  PetscCall(PrintList("seconds", solver->seconds, rounds + 1));
  PetscCall(PrintList("recovery", solver->recovery, rounds + 1));
  PetscCall(PrintList("peaks", solver->peaks, 4));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "}\n"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  static Solver solvers[MAX_SOLVERS];
  PetscInt      count = 1, rounds = 5;
  PetscBool     random;
  KSP           none;
  Mat           A;
  Vec           b, x;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &none));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-solvers", &count, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-rounds", &rounds, NULL));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-random", &random));
  PetscCheck(count <= MAX_SOLVERS && rounds <= MAX_ROUNDS, PETSC_COMM_WORLD, PETSC_ERR_ARG_OUTOFRANGE, "At most %d solvers and %d rounds",
             MAX_SOLVERS, MAX_ROUNDS);
  PetscCall(MakeMatrix(&A));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(random ? MatrixIORandomVector(b) : VecSet(b, 1));
  for (PetscInt k = 0; k < count; k++) {
    char prefix[16], format[32] = "";
    Mat  converted = NULL;

    snprintf(prefix, sizeof prefix, "s%d_", (int)k);
    PetscCall(PetscOptionsGetReal(NULL, prefix, "-delay", &solvers[k].delay, NULL));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &solvers[k].ksp));
    PetscCall(KSPSetOptionsPrefix(solvers[k].ksp, prefix));
    PetscCall(PetscOptionsGetString(NULL, prefix, "-format", format, sizeof format, NULL));
    if (*format) PetscCall(MatConvert(A, format, MAT_INITIAL_MATRIX, &converted));
    PetscCall(KSPSetOperators(solvers[k].ksp, converted ? converted : A, converted ? converted : A));
    PetscCall(MatDestroy(&converted));
    PetscCall(KSPSetFromOptions(solvers[k].ksp));
  }
  for (PetscInt round = 0; round <= rounds; round++)
    for (PetscInt k = 0; k < count; k++) PetscCall(Time(&solvers[k], round, b, x));
  for (PetscInt k = 0; k < count; k++) {
    PetscCall(Print(&solvers[k], rounds));
    PetscCall(KSPDestroy(&solvers[k].ksp));
  }
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&A));
  return RPipeFinalize();
}
