#include "redundancy/matrixcopy.h"
#include "redundancy/rows.h"

static const struct {
  PetscErrorCode (*get)(Mat, PetscBool *known, PetscBool *value);
  MatOption option;
} flags[] = {{MatIsSymmetricKnown, MAT_SYMMETRIC}, {MatIsHermitianKnown, MAT_HERMITIAN}, {MatIsSPDKnown, MAT_SPD}};

typedef struct {
  char      family[64]; /* the type without "seq" or "mpi" */
  PetscInt  blockSize, sections;
  PetscBool flags[PETSC_STATIC_ARRAY_LENGTH(flags)];
} Header;

/* MPIAIJ travels as it is stored, in two blocks, so that its values are two plain copies. Any other type is one section. */
typedef struct {
  PetscInt        count;
  Mat             matrices[2];
  const PetscInt *outside; /* the global columns of the second */
} Sections;

#define TWIN "RPipeReadableTwin"

PetscErrorCode RPipeMatShowRows(Mat A, PetscBool shows)
{
  PetscBool hides;
  Mat       twin = NULL;

  PetscFunctionBegin;
  PetscCall(RPipeMatHidesRows(A, &hides));
  if (hides && shows) PetscCall(RPipeMatCopyAsAIJ(A, &twin));
  if (hides) PetscCall(PetscObjectCompose((PetscObject)A, TWIN, (PetscObject)twin));
  PetscCall(MatDestroy(&twin));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GetSections(Mat A, Sections *sections)
{
  PetscBool has = PETSC_FALSE, aij = PETSC_FALSE;
  Mat       twin = NULL;

  PetscFunctionBegin;
  if (A) PetscCall(PetscObjectQuery((PetscObject)A, TWIN, (PetscObject *)&twin));
  if (A) PetscCall(RPipeMatHasEntries(A, &has));
  if (A) PetscCall(PetscObjectTypeCompare((PetscObject)A, MATMPIAIJ, &aij));
  *sections = (Sections){.count = has + aij, .matrices = {twin ? twin : A}};
  if (aij) PetscCall(MatMPIAIJGetSeqAIJ(A, &sections->matrices[0], &sections->matrices[1], &sections->outside));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode OpenValues(Mat block, const PetscScalar **values, size_t *bytes)
{
  MatInfo info;

  PetscFunctionBegin;
  PetscCall(MatGetInfo(block, MAT_LOCAL, &info));
  PetscCall(MatSeqAIJGetArrayRead(block, values));
  *bytes = (size_t)info.nz_used * sizeof **values;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatAddVersion(Mat A, RPipeMatVersion *version)
{
  const PetscScalar *values;
  PetscObjectState   pattern, state;
  PetscObjectId      id;
  Sections           sections;
  size_t             bytes;

  PetscFunctionBegin;
  PetscCall(GetSections(A, &sections));
  PetscCall(PetscObjectGetId((PetscObject)A, &id));
  PetscCall(RPipeMatGetState(A, &state));
  PetscCall(MatGetNonzeroState(A, &pattern));
  if (sections.count < 2) version->blind = PETSC_TRUE;
  version->pattern = RPipeChecksum(version->pattern, (PetscInt64[]){id, pattern}, 2 * sizeof(PetscInt64));
  version->values  = RPipeChecksum(version->values, &state, sizeof state);
  for (PetscInt k = 0; sections.count == 2 && k < 2; k++) {
    PetscCall(PetscObjectGetId((PetscObject)sections.matrices[k], &id)); /* MatAXPY() can put new blocks under the same count */
    PetscCall(OpenValues(sections.matrices[k], &values, &bytes));
    version->pattern = RPipeChecksum(version->pattern, (PetscInt64[]){id, (PetscInt64)bytes}, 2 * sizeof(PetscInt64));
    version->values  = RPipeChecksum(version->values, values, bytes);
    PetscCall(MatSeqAIJRestoreArrayRead(sections.matrices[k], &values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef enum {
  LENGTHS,
  COLUMNS,
  VALUES
} Field;

/* One item, with that field of every local row. */
static PetscErrorCode PackField(Mat section, Field field, RPipeBuffer *buffer)
{
  const size_t       unit = field == VALUES ? sizeof(PetscScalar) : sizeof(PetscInt);
  const PetscInt    *columns;
  const PetscScalar *values;
  PetscInt           length, first, end;
  char              *next;

  PetscFunctionBegin;
  PetscCall(MatGetOwnershipRange(section, &first, &end));
  PetscCall(MatGetRowUpperTriangular(section));
  size_t count = field == LENGTHS ? (size_t)(end - first) : 0;
  for (PetscInt row = first; field != LENGTHS && row < end; row++) {
    PetscCall(MatGetRow(section, row, &length, NULL, NULL));
    count += (size_t)length;
    PetscCall(MatRestoreRow(section, row, &length, NULL, NULL));
  }
  PetscCall(RPipeBufferReserve(buffer, count * unit, &next));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatGetRow(section, row, &length, &columns, &values));
    const void *const sources[] = {[LENGTHS] = &length, [COLUMNS] = columns, [VALUES] = values};
    const size_t      bytes     = unit * (size_t)(field == LENGTHS ? 1 : length);

    PetscCall(PetscMemcpy(next, sources[field], bytes));
    next += bytes;
    PetscCall(MatRestoreRow(section, row, &length, &columns, &values));
  }
  PetscCall(MatRestoreRowUpperTriangular(section));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A block's columns are first plus its own, or those in the list. */
static PetscErrorCode PackPatternOfBlock(Mat block, PetscInt first, const PetscInt list[], RPipeBuffer *buffer)
{
  const PetscInt *starts, *columns;
  PetscInt        rows, *item;
  PetscBool       done;

  PetscFunctionBegin;
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscCall(RPipeBufferReserve(buffer, rows * sizeof *item, &item));
  for (PetscInt i = 0; i < rows; i++) item[i] = starts[i + 1] - starts[i];
  PetscCall(RPipeBufferReserve(buffer, starts[rows] * sizeof *item, &item));
  for (PetscInt j = 0; j < starts[rows]; j++) item[j] = list ? list[columns[j]] : first + columns[j];
  PetscCall(MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Saves moving the buffer as it grows. */
static PetscErrorCode Expect(Mat A, size_t perRow, size_t perEntry, RPipeBuffer *buffer)
{
  PetscInt rows;
  MatInfo  info;

  PetscFunctionBegin;
  PetscCall(MatGetLocalSize(A, &rows, NULL));
  PetscCall(MatGetInfo(A, MAT_LOCAL, &info));
  PetscCall(RPipeBufferExpect(buffer, (size_t)rows * perRow + (size_t)info.nz_used * perEntry));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatPackPattern(Mat A, PetscBool keepsDiagonal, RPipeBuffer *buffer)
{
  Sections sections;
  PetscInt first;

  PetscFunctionBegin;
  PetscCall(GetSections(A, &sections));
  if (!sections.count) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Expect(A, 2 * sizeof(PetscInt), sizeof(PetscInt), buffer));
  PetscCall(MatGetOwnershipRangeColumn(A, &first, NULL));
  for (PetscInt k = keepsDiagonal && sections.count == 2; k < 2; k++) {
    if (sections.count == 1) PetscCall(PackField(sections.matrices[0], k ? COLUMNS : LENGTHS, buffer));
    else PetscCall(PackPatternOfBlock(sections.matrices[k], first, k ? sections.outside : NULL, buffer));
  }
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

PetscErrorCode RPipeMatPackValues(Mat A, PetscBool keepsDiagonal, RPipeBuffer *buffer)
{
  Header             header = {0};
  Sections           sections;
  const char        *prefix;
  const PetscInt    *blockSizes;
  const PetscScalar *values;
  PetscInt           blocks;
  size_t             bytes;

  PetscFunctionBegin;
  PetscCall(GetSections(A, &sections));
  if (sections.count) PetscCall(FillHeader(A, &header));
  header.sections = sections.count;
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  if (!sections.count) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetOptionsPrefix(A, &prefix));
  PetscCall(RPipeBufferPutString(buffer, prefix));
  PetscCall(MatGetVariableBlockSizes(A, &blocks, &blockSizes));
  PetscCall(RPipeBufferPut(buffer, blockSizes, blocks * sizeof *blockSizes));
  PetscCall(Expect(A, 0, sizeof *values, buffer));
  if (sections.count == 1) PetscCall(PackField(sections.matrices[0], VALUES, buffer));
  for (PetscInt k = keepsDiagonal; sections.count == 2 && k < 2; k++) {
    PetscCall(OpenValues(sections.matrices[k], &values, &bytes));
    PetscCall(RPipeBufferPut(buffer, values, bytes));
    PetscCall(MatSeqAIJRestoreArrayRead(sections.matrices[k], &values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A single part is read in place. */
static PetscErrorCode Take(RPipeBuffer *list, size_t unit, void *array, PetscInt *count)
{
  size_t bytes;

  PetscFunctionBegin;
  if (list->next) PetscFunctionReturn(RPipeBuffersJoin(list, unit, array, count));
  PetscCall(RPipeBufferNext(list, array, &bytes));
  *count = (PetscInt)(bytes / unit);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackRows(RPipeBuffer *patterns, RPipeBuffer *values, const Header *header, MPI_Comm comm, Mat kept, Mat *A)
{
  RPipeRows sets[2] = {{0}};
  PetscInt  count   = header->sections - (kept != NULL), entries;

  PetscFunctionBegin;

  for (RPipeRows *set = sets; set < sets + count; set++) {
    PetscCall(Take(patterns, sizeof *set->lengths, &set->lengths, &set->rows));
    PetscCall(Take(patterns, sizeof *set->columns, &set->columns, &entries));
    PetscCall(Take(values, sizeof *set->values, &set->values, &entries));
  }
  if (header->sections == 2) PetscCall(RPipeAIJFromRows(comm, header->blockSize, count, sets, kept, A));
  else PetscCall(RPipeMatFromRows(comm, header->family, header->blockSize, sets, A));
  for (RPipeRows *set = sets; values->next && set < sets + count; set++) {
    PetscCall(PetscFree(set->lengths));
    PetscCall(PetscFree(set->columns));
    PetscCall(PetscFree(set->values));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatUnpack(RPipeBuffer *patterns, RPipeBuffer *values, MPI_Comm comm, Mat old, Mat *A)
{
  const Header *header;
  const char   *prefix;
  PetscInt     *blockSizes, blocks;
  Mat           kept = NULL;

  PetscFunctionBegin;
  *A = NULL;
  PetscCall(RPipeBuffersGet(values, &header, NULL));
  if (!header->sections) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBuffersGet(values, &prefix, NULL));
  PetscCall(RPipeBuffersJoin(values, sizeof *blockSizes, &blockSizes, &blocks));
  if (old && header->sections == 2) PetscCall(MatGetDiagonalBlock(old, &kept));
  PetscCall(UnpackRows(patterns, values, header, comm, kept, A));
  PetscCall(MatSetOptionsPrefix(*A, prefix));
  if (blocks) PetscCall(MatSetVariableBlockSizes(*A, blocks, blockSizes));
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(flags); k++)
    if (header->flags[k]) PetscCall(MatSetOption(*A, flags[k].option, PETSC_TRUE));
  PetscCall(PetscFree(blockSizes));
  PetscFunctionReturn(PETSC_SUCCESS);
}
