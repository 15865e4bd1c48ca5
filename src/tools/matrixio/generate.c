/* Problems that need no file. */
#include "tools/matrixio/matrixioimpl.h"

enum {
  STENCIL_POINTS = 7
};

static void FillStencil(PetscLayout layout, PetscInt n, Rows *rows)
{
  const PetscInt offsets[STENCIL_POINTS] = {-n * n, -n, -1, 0, 1, n, n * n};
  PetscInt       stored                  = 0;

  for (PetscInt row = layout->rstart; row < layout->rend; row++) {
    const PetscInt x = row % n, y = row / n % n, z = row / n / n;
    const bool     inGrid[STENCIL_POINTS] = {(z > 0), (y > 0), (x > 0), true, (x < n - 1), (y < n - 1), (z < n - 1)};

    for (int point = 0; point < STENCIL_POINTS; point++) {
      if (!inGrid[point]) continue;
      rows->columns[stored]  = row + offsets[point];
      rows->values[stored++] = offsets[point] ? -1 : 6;
    }
    rows->starts[row - layout->rstart + 1] = stored;
  }
}

PetscErrorCode MatrixIOPoisson(MPI_Comm comm, PetscInt n, Mat *A)
{
  const PetscInt largest = (PetscInt)cbrt((double)PETSC_MAX_INT / 2);
  Refusal        refusal = {""};
  PetscLayout    layout;
  Rows           rows;

  PetscFunctionBegin;
  PetscCheck(n >= 1 && n <= largest, comm, PETSC_ERR_USER_INPUT, "the grid size %" PetscInt_FMT " is out of the range 1 to %" PetscInt_FMT,
             n, largest);
  PetscCall(RowsCreateLayout(comm, n * n * n, &refusal, &layout));
  PetscCheck(layout, comm, PETSC_ERR_USER_INPUT, "%s", refusal.text);
  PetscCall(RowsAllocate(layout, STENCIL_POINTS * (size_t)layout->n, &rows));
  FillStencil(layout, n, &rows);
  PetscCall(RowsAssemble(layout, &rows, true, true, A));
  PetscCall(PetscLayoutDestroy(&layout));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Output number index of SplitMix64 (Steele, Lea and Flood, 2014). Unlike PetscRandom it can start anywhere. */
static double Uniform(uint64_t index)
{
  uint64_t bits = (index + 1) * 0x9E3779B97F4A7C15U;

  bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9U;
  bits = (bits ^ bits >> 27) * 0x94D049BB133111EBU;
  return ((double)((bits ^ bits >> 31) >> 12) + 0.5) * 0x1p-52;
}

PetscErrorCode MatrixIORandomVector(Vec b)
{
  PetscScalar *values;
  PetscInt     start, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(b, &start, &end));
  PetscCall(VecGetArrayWrite(b, &values));
  for (PetscInt row = start; row < end; row++) values[row - start] = Uniform((uint64_t)row);
  PetscCall(VecRestoreArrayWrite(b, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
