#include <petsc/private/matimpl.h>
#include "redundancy/matrixcopy.h"

typedef struct {
  char       family[64]; /* the type without "seq" or "mpi"; empty if there is no matrix */
  PetscInt   blockSize;
  PetscBool3 symmetric, hermitian, spd;
} Header;

PetscErrorCode RPipeMatHasEntries(Mat A, PetscBool *has)
{
  return PetscObjectBaseTypeCompareAny((PetscObject)A, has, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ, MATSEQSBAIJ, MATMPISBAIJ, "");
}

static PetscErrorCode PackRows(Mat A, RPipeParcel *parcel)
{
  const PetscInt     rows = A->rmap->n;
  const PetscInt    *columns;
  const PetscScalar *values;
  PetscInt          *lengths, *allColumns, length;
  char              *allValues;
  size_t             total = 0, start;

  PetscFunctionBegin;
  PetscCall(MatGetRowUpperTriangular(A));
  PetscCall(RPipeParcelReserve(parcel, rows * sizeof *lengths, &lengths));
  for (PetscInt i = 0; i < rows; i++) {
    PetscCall(MatGetRow(A, A->rmap->rstart + i, &length, NULL, NULL));
    total += lengths[i] = length;
    PetscCall(MatRestoreRow(A, A->rmap->rstart + i, &length, NULL, NULL));
  }
  PetscCall(RPipeParcelExpect(parcel, total * (sizeof *columns + sizeof *values)));
  PetscCall(RPipeParcelReserve(parcel, total * sizeof *columns, &allColumns));
  start = (char *)allColumns - parcel->bytes;
  PetscCall(RPipeParcelReserve(parcel, total * sizeof *values, &allValues));
  allColumns = (PetscInt *)(parcel->bytes + start);
  for (PetscInt row = A->rmap->rstart; row < A->rmap->rend; row++) {
    PetscCall(MatGetRow(A, row, &length, &columns, &values));
    PetscCall(PetscArraycpy(allColumns, columns, length));
    PetscCall(PetscMemcpy(allValues, values, length * sizeof *values));
    allColumns += length;
    allValues += length * sizeof *values;
    PetscCall(MatRestoreRow(A, row, &length, &columns, &values));
  }
  PetscCall(MatRestoreRowUpperTriangular(A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatPack(Mat A, RPipeParcel *parcel)
{
  Header    header = {0};
  PetscBool has    = PETSC_FALSE;

  PetscFunctionBegin;
  if (A) PetscCall(RPipeMatHasEntries(A, &has));
  if (has) {
    header = (Header){.blockSize = PetscAbs(A->rmap->bs), .symmetric = A->symmetric, .hermitian = A->hermitian, .spd = A->spd};
    PetscCall(PetscStrncpy(header.family, ((PetscObject)A)->type_name + strlen("mpi"), sizeof header.family));
  }
  PetscCall(RPipeParcelPut(parcel, &header, sizeof header));
  if (!has) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeParcelPutString(parcel, ((PetscObject)A)->prefix));
  PetscCall(RPipeParcelPut(parcel, A->bsizes, A->nblocks * sizeof(PetscInt)));
  PetscCall(PackRows(A, parcel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Counts by the first row of each block, which for the block formats has the pattern of them all. */
static PetscErrorCode Preallocate(Mat A, PetscInt bs, const PetscInt lengths[], const PetscInt columns[])
{
  const PetscInt rows = A->rmap->n;
  PetscInt      *inside, *outside;

  PetscFunctionBegin;
  PetscCall(PetscCalloc2(rows / bs + 1, &inside, rows / bs + 1, &outside));
  for (PetscInt i = 0; i < rows; columns += lengths[i++]) {
    for (PetscInt j = 0; i % bs == 0 && j < lengths[i]; j += bs) {
      if (columns[j] >= A->cmap->rstart && columns[j] < A->cmap->rend) inside[i / bs]++;
      else outside[i / bs]++;
    }
  }
  if (strncmp(((PetscObject)A)->type_name + strlen("mpi"), MATAIJ, strlen(MATAIJ)) == 0) {
    PetscCall(MatSeqAIJSetPreallocation(A, 0, inside));
    PetscCall(MatMPIAIJSetPreallocation(A, 0, inside, 0, outside));
  } else PetscCall(MatXAIJSetPreallocation(A, bs, inside, outside, inside, outside));
  PetscCall(PetscFree2(inside, outside));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackRows(RPipeParcel *list, const Header *header, Mat A)
{
  PetscInt    *lengths, *columns, rows, entries;
  PetscScalar *values;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsJoin(list, sizeof *lengths, &lengths, &rows));
  PetscCall(RPipeParcelsJoin(list, sizeof *columns, &columns, &entries));
  PetscCall(RPipeParcelsJoin(list, sizeof *values, &values, &entries));
  PetscCall(MatSetSizes(A, rows, rows, PETSC_DECIDE, PETSC_DECIDE));
  PetscCall(MatSetBlockSize(A, header->blockSize));
  PetscCall(MatSetType(A, header->family));
  PetscCall(PetscLayoutSetUp(A->rmap));
  PetscCall(PetscLayoutSetUp(A->cmap));
  PetscCall(Preallocate(A, strstr(header->family, MATBAIJ) ? header->blockSize : 1, lengths, columns));
  PetscCall(MatSetOption(A, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  for (PetscInt i = 0, start = 0; i < rows; start += lengths[i++]) {
    const PetscInt row = A->rmap->rstart + i;

    if (lengths[i]) PetscCall(MatSetValues(A, 1, &row, lengths[i], columns + start, values + start, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  /* The application goes on to use the matrix, and may add to it from anywhere. */
  PetscCall(MatSetOption(A, MAT_NO_OFF_PROC_ENTRIES, PETSC_FALSE));
  PetscCall(MatSetOption(A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(PetscFree(lengths));
  PetscCall(PetscFree(columns));
  PetscCall(PetscFree(values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatUnpack(RPipeParcel *list, MPI_Comm comm, Mat *A)
{
  const Header *header;
  const char   *prefix;
  PetscInt     *blockSizes, blocks;

  PetscFunctionBegin;
  *A = NULL;
  PetscCall(RPipeParcelsGet(list, &header, NULL));
  if (!header->family[0]) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeParcelsGet(list, &prefix, NULL));
  PetscCall(RPipeParcelsJoin(list, sizeof *blockSizes, &blockSizes, &blocks));
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetOptionsPrefix(*A, prefix));
  PetscCall(UnpackRows(list, header, *A));
  if (blocks) PetscCall(MatSetVariableBlockSizes(*A, blocks, blockSizes));
  if (header->symmetric == PETSC_BOOL3_TRUE) PetscCall(MatSetOption(*A, MAT_SYMMETRIC, PETSC_TRUE));
  if (header->hermitian == PETSC_BOOL3_TRUE) PetscCall(MatSetOption(*A, MAT_HERMITIAN, PETSC_TRUE));
  if (header->spd == PETSC_BOOL3_TRUE) PetscCall(MatSetOption(*A, MAT_SPD, PETSC_TRUE));
  PetscCall(PetscFree(blockSizes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static const struct {
  PetscErrorCode (*get)(Mat, MatNullSpace *);
  PetscErrorCode (*set)(Mat, MatNullSpace);
} nullSpaces[] = {
  {MatGetNullSpace, MatSetNullSpace}, {MatGetTransposeNullSpace, MatSetTransposeNullSpace}, {MatGetNearNullSpace, MatSetNearNullSpace}};

typedef struct {
  PetscInt vectors, hasConstant, exists;
} NullSpaceHeader;

PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeParcel *parcel)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    NullSpaceHeader header = {0};
    MatNullSpace    space;

    PetscCall(nullSpaces[k].get(A, &space));
    if (space) header = (NullSpaceHeader){space->n, space->has_cnst, 1};
    PetscCall(RPipeParcelPut(parcel, &header, sizeof header));
    for (PetscInt i = 0; i < header.vectors; i++) PetscCall(RPipeParcelPutVec(parcel, space->vecs[i]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNullSpacesUnpack(RPipeParcel *list, MPI_Comm comm, Mat A)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    const NullSpaceHeader *header;
    MatNullSpace           space;
    Vec                   *vectors;

    PetscCall(RPipeParcelsGet(list, &header, NULL));
    if (!header->exists) continue;
    PetscCall(PetscMalloc1(header->vectors, &vectors));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(RPipeParcelsJoinVec(list, comm, &vectors[i]));
    PetscCall(MatNullSpaceCreate(comm, (PetscBool)header->hasConstant, header->vectors, vectors, &space));
    if (A) PetscCall(nullSpaces[k].set(A, space));
    PetscCall(MatNullSpaceDestroy(&space));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(VecDestroy(&vectors[i]));
    PetscCall(PetscFree(vectors));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
