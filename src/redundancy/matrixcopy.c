#include "redundancy/matrixcopy.h"

static const struct {
  PetscErrorCode (*get)(Mat, PetscBool *known, PetscBool *value);
  MatOption option;
} flags[] = {{MatIsSymmetricKnown, MAT_SYMMETRIC}, {MatIsHermitianKnown, MAT_HERMITIAN}, {MatIsSPDKnown, MAT_SPD}};

typedef struct {
  char      family[64]; /* the type without "seq" or "mpi"; empty if there is no matrix */
  PetscInt  blockSize;
  PetscBool flags[PETSC_STATIC_ARRAY_LENGTH(flags)];
} Header;

PetscErrorCode RPipeMatHasEntries(Mat A, PetscBool *has)
{
  return PetscObjectBaseTypeCompareAny((PetscObject)A, has, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ, MATSEQSBAIJ, MATMPISBAIJ, "");
}

PetscErrorCode RPipeMatCreateBlock(Mat A, IS rows, Mat *block)
{
  PetscBool aij;
  Mat       converted = NULL;

  PetscFunctionBegin;
  /* The block formats cannot be cut inside a block, and SBAIJ not across ranks. */
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &aij, MATSEQAIJ, MATMPIAIJ, ""));
  if (!aij) PetscCall(MatConvert(A, MATAIJ, MAT_INITIAL_MATRIX, &converted));
  PetscCall(MatCreateSubMatrix(aij ? A : converted, rows, rows, MAT_INITIAL_MATRIX, block));
  PetscCall(MatDestroy(&converted));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode PackRows(Mat A, RPipeBuffer *buffer)
{
  const PetscInt    *columns;
  const PetscScalar *values;
  PetscInt          *lengths, *allColumns, length, first, end;
  char              *allValues;
  size_t             total = 0, start;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  PetscCall(MatGetRowUpperTriangular(A));
  PetscCall(RPipeBufferReserve(buffer, (end - first) * sizeof *lengths, &lengths));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatGetRow(A, row, &length, NULL, NULL));
    total += lengths[row - first] = length;
    PetscCall(MatRestoreRow(A, row, &length, NULL, NULL));
  }
  PetscCall(RPipeBufferExpect(buffer, total * (sizeof *columns + sizeof *values)));
  PetscCall(RPipeBufferReserve(buffer, total * sizeof *columns, &allColumns));
  start = (char *)allColumns - buffer->bytes;
  PetscCall(RPipeBufferReserve(buffer, total * sizeof *values, &allValues));
  allColumns = (PetscInt *)(buffer->bytes + start);
  for (PetscInt row = first; row < end; row++) {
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

static PetscErrorCode FillHeader(Mat A, Header *header)
{
  MatType   type;
  PetscBool known;

  PetscFunctionBegin;
  PetscCall(MatGetType(A, &type));
  PetscCall(PetscStrncpy(header->family, type + strlen("mpi"), sizeof header->family));
  PetscCall(MatGetBlockSize(A, &header->blockSize));
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(flags); k++) {
    PetscCall(flags[k].get(A, &known, &header->flags[k]));
    if (!known) header->flags[k] = PETSC_FALSE;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatPack(Mat A, RPipeBuffer *buffer)
{
  Header          header = {0};
  PetscBool       has    = PETSC_FALSE;
  const char     *prefix;
  const PetscInt *blockSizes;
  PetscInt        blocks;

  PetscFunctionBegin;
  if (A) PetscCall(RPipeMatHasEntries(A, &has));
  if (has) PetscCall(FillHeader(A, &header));
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  if (!has) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetOptionsPrefix(A, &prefix));
  PetscCall(RPipeBufferPutString(buffer, prefix));
  PetscCall(MatGetVariableBlockSizes(A, &blocks, &blockSizes));
  PetscCall(RPipeBufferPut(buffer, blockSizes, blocks * sizeof *blockSizes));
  PetscCall(PackRows(A, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Counts by the first row of each block, which for the block formats has the pattern of them all. */
static PetscErrorCode Preallocate(Mat A, const Header *header, PetscLayout own, const PetscInt lengths[], const PetscInt columns[])
{
  const PetscInt rows = own->n, bs = strstr(header->family, MATBAIJ) ? header->blockSize : 1;
  PetscInt      *inside, *outside;

  PetscFunctionBegin;
  PetscCall(PetscCalloc2(rows / bs + 1, &inside, rows / bs + 1, &outside));
  for (PetscInt i = 0; i < rows; columns += lengths[i++]) {
    for (PetscInt j = 0; i % bs == 0 && j < lengths[i]; j += bs) {
      if (columns[j] >= own->rstart && columns[j] < own->rend) inside[i / bs]++;
      else outside[i / bs]++;
    }
  }
  if (strncmp(header->family, MATAIJ, strlen(MATAIJ)) == 0) {
    PetscCall(MatSeqAIJSetPreallocation(A, 0, inside));
    PetscCall(MatMPIAIJSetPreallocation(A, 0, inside, 0, outside));
  } else PetscCall(MatXAIJSetPreallocation(A, bs, inside, outside, inside, outside));
  PetscCall(PetscFree2(inside, outside));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackRows(RPipeBuffer *list, const Header *header, Mat A)
{
  PetscInt    *lengths, *columns, rows, entries;
  PetscScalar *values;
  PetscLayout  rowLayout, columnLayout;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersJoin(list, sizeof *lengths, &lengths, &rows));
  PetscCall(RPipeBuffersJoin(list, sizeof *columns, &columns, &entries));
  PetscCall(RPipeBuffersJoin(list, sizeof *values, &values, &entries));
  PetscCall(MatSetSizes(A, rows, rows, PETSC_DECIDE, PETSC_DECIDE));
  PetscCall(MatSetBlockSize(A, header->blockSize));
  PetscCall(MatSetType(A, header->family));
  PetscCall(MatGetLayouts(A, &rowLayout, &columnLayout));
  PetscCall(PetscLayoutSetUp(rowLayout));
  PetscCall(PetscLayoutSetUp(columnLayout));
  PetscCall(Preallocate(A, header, rowLayout, lengths, columns));
  PetscCall(MatSetOption(A, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  for (PetscInt i = 0, start = 0; i < rows; start += lengths[i++]) {
    const PetscInt row = rowLayout->rstart + i;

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

PetscErrorCode RPipeMatUnpack(RPipeBuffer *list, MPI_Comm comm, Mat *A)
{
  const Header *header;
  const char   *prefix;
  PetscInt     *blockSizes, blocks;

  PetscFunctionBegin;
  *A = NULL;
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  if (!header->family[0]) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBuffersGet(list, &prefix, NULL));
  PetscCall(RPipeBuffersJoin(list, sizeof *blockSizes, &blockSizes, &blocks));
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetOptionsPrefix(*A, prefix));
  PetscCall(UnpackRows(list, header, *A));
  if (blocks) PetscCall(MatSetVariableBlockSizes(*A, blocks, blockSizes));
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(flags); k++)
    if (header->flags[k]) PetscCall(MatSetOption(*A, flags[k].option, PETSC_TRUE));
  PetscCall(PetscFree(blockSizes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static const struct {
  PetscErrorCode (*get)(Mat, MatNullSpace *);
  PetscErrorCode (*set)(Mat, MatNullSpace);
} nullSpaces[] = {
  {MatGetNullSpace, MatSetNullSpace}, {MatGetTransposeNullSpace, MatSetTransposeNullSpace}, {MatGetNearNullSpace, MatSetNearNullSpace}};

typedef struct {
  PetscInt  vectors;
  PetscBool hasConstant, exists;
} NullSpaceHeader;

PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    NullSpaceHeader header = {0};
    MatNullSpace    space;
    const Vec      *vectors = NULL;

    PetscCall(nullSpaces[k].get(A, &space));
    header.exists = (PetscBool)(space != NULL);
    if (space) PetscCall(MatNullSpaceGetVecs(space, &header.hasConstant, &header.vectors, &vectors));
    PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
    for (PetscInt i = 0; vectors && i < header.vectors; i++) PetscCall(RPipeBufferPutVec(buffer, vectors[i]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNullSpacesUnpack(RPipeBuffer *list, MPI_Comm comm, Mat A)
{
  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(nullSpaces); k++) {
    const NullSpaceHeader *header;
    MatNullSpace           space;
    Vec                   *vectors;

    PetscCall(RPipeBuffersGet(list, &header, NULL));
    if (!header->exists) continue;
    PetscCall(PetscMalloc1(header->vectors, &vectors));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(RPipeBuffersJoinVec(list, comm, &vectors[i]));
    PetscCall(MatNullSpaceCreate(comm, header->hasConstant, header->vectors, vectors, &space));
    if (A) PetscCall(nullSpaces[k].set(A, space));
    PetscCall(MatNullSpaceDestroy(&space));
    for (PetscInt i = 0; i < header->vectors; i++) PetscCall(VecDestroy(&vectors[i]));
    PetscCall(PetscFree(vectors));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
