/*
  Runs the requests in the file "requests", one a line, so that many inputs cost one start of MPI:

    matrix 0 PATH | symmetric 0 PATH | vector SIZE PATH | poisson N - | random SIZE -

  Each rank writes a line for each request to "dump.RANK": "refused MESSAGE", or "ok" and its entries as ROW COLUMN REAL
  IMAGINARY. The last line is its peak of PETSc memory. Only rank 0 is told the real path.
*/
#include "compat.h"
#include "tools/matrixio/matrixio.h"

static void DumpEntry(FILE *dump, PetscInt row, PetscInt column, PetscScalar value)
{
  fprintf(dump, " %" PetscInt_FMT " %" PetscInt_FMT " %.17g %.17g", row, column, (double)PetscRealPart(value),
          (double)PetscImaginaryPart(value));
}

static PetscErrorCode DumpMatrix(FILE *dump, Mat A)
{
  PetscInt start, end;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(A, &start, &end));
  for (PetscInt row = start; row < end; row++) {
    const PetscInt    *columns;
    const PetscScalar *values;
    PetscInt           count;

    PetscCall(MatGetRow(A, row, &count, &columns, &values));
    for (PetscInt k = 0; k < count; k++) DumpEntry(dump, row, columns[k], values[k]);
    PetscCall(MatRestoreRow(A, row, &count, &columns, &values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DumpVector(FILE *dump, Vec b)
{
  const PetscScalar *values;
  PetscInt           start, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(b, &start, &end));
  PetscCall(VecGetArrayRead(b, &values));
  for (PetscInt row = start; row < end; row++) DumpEntry(dump, row, 0, values[row - start]);
  PetscCall(VecRestoreArrayRead(b, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Serve(FILE *dump, const char kind[], PetscInt size, const char path[])
{
  Mat            A       = NULL;
  Vec            b       = NULL;
  const char    *message = NULL;
  PetscErrorCode error;

  PetscFunctionBegin;
  if (!strcmp(kind, "vector") || !strcmp(kind, "random")) PetscCall(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, size, &b));
  PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
  if (b) error = !strcmp(kind, "random") ? MatrixIORandomVector(b) : MatrixIOReadVector(path, b);
  else if (!strcmp(kind, "poisson")) error = MatrixIOPoisson(PETSC_COMM_WORLD, size, &A);
  else error = MatrixIOReadMatrix(PETSC_COMM_WORLD, path, (PetscBool)!strcmp(kind, "symmetric"), &A);
  PetscCall(PetscPopErrorHandler());
  if (error) PetscCall(PetscErrorMessage(error, NULL, (void *)&message));
  PetscCheck(!error || error == PETSC_ERR_USER_INPUT, PETSC_COMM_SELF, error, "%s: not a refusal: %s", path, message);

  fputs(error ? "refused " : "ok", dump);
  if (error) fputs(message, dump);
  else PetscCall(b ? DumpVector(dump, b) : DumpMatrix(dump, A));
  fputc('\n', dump);
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  char           name[32], kind[16], size[16], path[1024];
  FILE          *requests, *dump;
  PetscMPIInt    rank;
  PetscLogDouble peak;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  snprintf(name, sizeof name, "dump.%d", rank);
  PetscCall(PetscFOpen(PETSC_COMM_SELF, "requests", "r", &requests));
  PetscCall(PetscFOpen(PETSC_COMM_SELF, name, "w", &dump));
  while (fscanf(requests, "%15s %15s %1023[^\n]", kind, size, path) == 3)
    PetscCall(Serve(dump, kind, (PetscInt)strtol(size, NULL, 10), rank == 0 ? path : "not visible here"));
  PetscCall(PetscMallocGetMaximumUsage(&peak));
  fprintf(dump, "%.0f\n", peak);
  PetscCall(PetscFClose(PETSC_COMM_SELF, dump));
  PetscCall(PetscFClose(PETSC_COMM_SELF, requests));
  PetscCall(PetscFinalize());
  return 0;
}
