/* From compressed rows to a Mat of the type and the block size that the options ask for. */
#include "tools/matrixio/matrixioimpl.h"

/* On a refusal, which every rank reaches alike, *layout is NULL. */
PetscErrorCode RowsCreateLayout(MPI_Comm comm, PetscInt size, Refusal *refusal, PetscLayout *layout)
{
  PetscInt blockSize = 1;

  PetscFunctionBegin;
  *layout = NULL;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-mat_block_size", &blockSize, NULL));
  if (blockSize > 0 && size % blockSize == 0) PetscCall(PetscLayoutCreateFromSizes(comm, PETSC_DECIDE, size, blockSize, layout));
  else Refuse(refusal, "-mat_block_size", 0, "%" PetscInt_FMT " does not divide the matrix's %" PetscInt_FMT " rows", blockSize, size);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RowsAllocate(PetscLayout layout, size_t entries, Rows *rows)
{
  PetscFunctionBegin;
  PetscCheck(entries < PETSC_MAX_INT, PETSC_COMM_SELF, PETSC_ERR_SUP,
             "%zu entries on one rank need more ranks, or a PETSc with 64-bit indices", entries);
  PetscCall(PetscMalloc3(layout->n + 1, &rows->starts, entries + 1, &rows->columns, entries + 1, &rows->values));
  rows->starts[0] = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RowsFree(Rows *rows)
{
  PetscFunctionBegin;
  PetscCall(PetscFree3(rows->starts, rows->columns, rows->values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The flags say what is known to hold. Assembly is as AIJ, which every other type can be converted from. */
PetscErrorCode RowsAssemble(PetscLayout layout, Rows *rows, bool isSymmetric, bool isHermitian, Mat *A)
{
  char    wanted[64];
  MatType type;

  PetscFunctionBegin;
  PetscCall(MatCreate(layout->comm, A));
  PetscCall(MatSetSizes(*A, layout->n, layout->n, layout->N, layout->N));
  PetscCall(MatSetFromOptions(*A));
  PetscCall(MatGetType(*A, &type));
  PetscCall(PetscStrncpy(wanted, type, sizeof wanted));
  PetscCall(MatSetType(*A, layout->size == 1 ? MATSEQAIJ : MATMPIAIJ));
  PetscCall(MatSeqAIJSetPreallocationCSR(*A, rows->starts, rows->columns, rows->values));
  PetscCall(MatMPIAIJSetPreallocationCSR(*A, rows->starts, rows->columns, rows->values));
  PetscCall(RowsFree(rows));
  if (isSymmetric) PetscCall(MatSetOption(*A, MAT_SYMMETRIC, PETSC_TRUE));
  if (isHermitian) PetscCall(MatSetOption(*A, MAT_HERMITIAN, PETSC_TRUE));
  PetscCall(MatConvert(*A, wanted, MAT_INPLACE_MATRIX, A));
  PetscFunctionReturn(PETSC_SUCCESS);
}
