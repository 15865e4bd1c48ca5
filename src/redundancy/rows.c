#include "redundancy/rows.h"

PetscErrorCode RPipeMatHasEntries(Mat A, PetscBool *has)
{
  return PetscObjectBaseTypeCompareAny((PetscObject)A, has, MATSEQAIJ, MATMPIAIJ, MATSEQBAIJ, MATMPIBAIJ, MATSEQSBAIJ, MATMPISBAIJ,
                                       MATSEQSELL, MATMPISELL, "");
}

PetscErrorCode RPipeMatHidesRows(Mat A, PetscBool *hides)
{
  return PetscObjectTypeCompareAny((PetscObject)A, hides, MATSEQSELL, MATMPISELL, "");
}

PetscErrorCode RPipeMatSetUpLayouts(Mat A)
{
  PetscLayout rows, columns;

  PetscFunctionBegin;
  PetscCall(MatGetLayouts(A, &rows, &columns));
  PetscCall(PetscLayoutSetUp(rows));
  PetscCall(PetscLayoutSetUp(columns));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* PETSc's conversion of MPISELL assembles it again, which would cost a new preconditioner; of a duplicate it reads unset memory. */
PetscErrorCode RPipeMatCopyAsAIJ(Mat A, Mat *aij)
{
  PetscBool       byBlocks;
  Mat             blocks[2], copies[2];
  const PetscInt *columns;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)A, MATMPISELL, &byBlocks));
  if (!byBlocks) {
    PetscCall(MatConvert(A, MATAIJ, MAT_INITIAL_MATRIX, aij));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(RPipeSELLGetBlocks(A, &blocks[0], &blocks[1], &columns));
  for (int i = 0; i < 2; i++) PetscCall(MatConvert(blocks[i], MATSEQAIJ, MAT_INITIAL_MATRIX, &copies[i]));
  PetscCall(RPipeMatFromBlocks(PetscObjectComm((PetscObject)A), copies[0], copies[1], columns, aij));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatCreateBlock(Mat A, IS rows, Mat *block)
{
  PetscBool aij;
  Mat       converted = NULL;

  PetscFunctionBegin;
  /* The block formats cannot be cut inside a block, and SBAIJ not across ranks. */
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &aij, MATSEQAIJ, MATMPIAIJ, ""));
  if (!aij) PetscCall(RPipeMatCopyAsAIJ(A, &converted));
  PetscCall(MatCreateSubMatrix(aij ? A : converted, rows, rows, MAT_INITIAL_MATRIX, block));
  PetscCall(MatDestroy(&converted));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Counts by the first row of each block, which for the block formats has the pattern of them all. */
static PetscErrorCode Preallocate(Mat A, const char family[], PetscInt blockSize, PetscLayout own, const PetscInt lengths[],
                                  const PetscInt columns[])
{
  const PetscInt rows = own->n, bs = strstr(family, MATBAIJ) ? blockSize : 1;
  PetscInt      *inside, *outside;

  PetscFunctionBegin;
  PetscCall(PetscCalloc2(rows / bs + 1, &inside, rows / bs + 1, &outside));
  for (PetscInt i = 0; i < rows; columns += lengths[i++]) {
    for (PetscInt j = 0; i % bs == 0 && j < lengths[i]; j += bs) {
      if (columns[j] >= own->rstart && columns[j] < own->rend) inside[i / bs]++;
      else outside[i / bs]++;
    }
  }
  if (strncmp(family, MATAIJ, strlen(MATAIJ)) == 0) {
    PetscCall(MatSeqAIJSetPreallocation(A, 0, inside));
    PetscCall(MatMPIAIJSetPreallocation(A, 0, inside, 0, outside));
  } else if (strcmp(family, MATSELL) == 0) {
    PetscInt longest[2] = {0};

    for (PetscInt i = 0; i < rows; i++) {
      longest[0] = PetscMax(longest[0], inside[i]);
      longest[1] = PetscMax(longest[1], outside[i]);
    }
    PetscCall(MatSeqSELLSetPreallocation(A, longest[0], inside));
    PetscCall(MatMPISELLSetPreallocation(A, longest[0], inside, longest[1], outside));
  } else PetscCall(MatXAIJSetPreallocation(A, bs, inside, outside, inside, outside));
  PetscCall(PetscFree2(inside, outside));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The application goes on to use the matrix, and may add to it from anywhere. */
static PetscErrorCode AllowAdditions(Mat A)
{
  PetscFunctionBegin;
  PetscCall(MatSetOption(A, MAT_NO_OFF_PROC_ENTRIES, PETSC_FALSE));
  PetscCall(MatSetOption(A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Assemble(Mat A)
{
  PetscFunctionBegin;
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatFromRows(MPI_Comm comm, const char family[], PetscInt blockSize, const RPipeRows *set, Mat *A)
{
  PetscLayout rowLayout;

  PetscFunctionBegin;
  PetscCall(MatCreate(comm, A));
  PetscCall(MatSetSizes(*A, set->rows, set->rows, PETSC_DECIDE, PETSC_DECIDE));
  PetscCall(MatSetBlockSize(*A, blockSize));
  PetscCall(MatSetType(*A, family));
  PetscCall(RPipeMatSetUpLayouts(*A));
  PetscCall(MatGetLayouts(*A, &rowLayout, NULL));
  PetscCall(Preallocate(*A, family, blockSize, rowLayout, set->lengths, set->columns));
  PetscCall(MatSetOption(*A, MAT_NO_OFF_PROC_ENTRIES, PETSC_TRUE));
  for (PetscInt i = 0, start = 0; i < set->rows; start += set->lengths[i++]) {
    const PetscInt row = rowLayout->rstart + i;

    if (set->lengths[i]) PetscCall(MatSetValues(*A, 1, &row, set->lengths[i], set->columns + start, set->values + start, INSERT_VALUES));
  }
  PetscCall(Assemble(*A));
  PetscCall(AllowAdditions(*A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The columns of one block of an AIJ matrix: those from first on, or else those in the list. */
typedef struct {
  PetscInt first, count, *list;
} Columns;

static PetscBool IsInside(const Columns *own, PetscInt column)
{
  return (PetscBool)(column >= own->first && column < own->first + own->count);
}

static PetscErrorCode ListOutside(PetscInt count, const RPipeRows sets[], const Columns *own, Columns *outside)
{
  PetscFunctionBegin;
  *outside = (Columns){0};
  for (int pass = 0; pass < 2; pass++) {
    if (pass) PetscCall(PetscMalloc1(outside->count + 1, &outside->list));
    outside->count = 0;
    for (const RPipeRows *set = sets; set < sets + count; set++)
      for (PetscInt i = 0, j = 0; i < set->rows; i++)
        for (const PetscInt end = j + set->lengths[i]; j < end; j++) {
          if (IsInside(own, set->columns[j])) continue;
          if (pass) outside->list[outside->count] = set->columns[j];
          outside->count++;
        }
  }
  PetscCall(PetscSortRemoveDupsInt(&outside->count, outside->list));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The diagonal block, or with a list of outside columns the other one. */
static PetscErrorCode MakeBlock(MPI_Comm comm, PetscInt count, const RPipeRows sets[], const Columns *own, const Columns *outside,
                                Mat *block)
{
  const PetscBool inside = (PetscBool)!outside;
  PetscInt       *lengths, *places, longest = 0;
  PetscBool       isFirstSet = inside; /* and nothing else */

  PetscFunctionBegin;
  PetscCall(PetscCalloc1(own->count + 1, &lengths));
  for (const RPipeRows *set = sets; set < sets + count; set++)
    for (PetscInt i = 0, j = 0; i < set->rows; i++) {
      longest = PetscMax(longest, set->lengths[i]);
      for (const PetscInt end = j + set->lengths[i]; j < end; j++) lengths[i] += IsInside(own, set->columns[j]) == inside;
      if (lengths[i] != sets[0].lengths[i]) isFirstSet = PETSC_FALSE;
    }
  PetscCall(MatCreateSeqAIJ(comm, own->count, (inside ? own : outside)->count, 0, lengths, block));
  PetscCall(MatSetOption(*block, MAT_SORTED_FULL, isFirstSet)); /* which saves a search for each entry */
  PetscCall(PetscMalloc1(longest + 1, &places));
  for (const RPipeRows *set = sets; set < sets + (isFirstSet ? 1 : count); set++)
    for (PetscInt i = 0, start = 0; i < set->rows; start += set->lengths[i++]) {
      if (!lengths[i] || !set->lengths[i]) continue;
      for (PetscInt j = 0; j < set->lengths[i]; j++) {
        const PetscInt column = set->columns[start + j];

        places[j] = IsInside(own, column) == inside ? column - own->first : -1; /* which MatSetValues() passes over */
        if (!inside && !IsInside(own, column)) PetscCall(PetscFindInt(column, outside->count, outside->list, &places[j]));
      }
      PetscCall(MatSetValues(*block, 1, &i, set->lengths[i], places, set->values + start, INSERT_VALUES));
    }
  PetscCall(Assemble(*block));
  PetscCall(MatSetOption(*block, MAT_SORTED_FULL, PETSC_FALSE));
  PetscCall(PetscFree(places));
  PetscCall(PetscFree(lengths));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeAIJFromRows(MPI_Comm comm, PetscInt blockSize, PetscInt count, const RPipeRows sets[], Mat diagonal, Mat *A)
{
  Columns     own = {.count = sets[0].rows}, outside;
  PetscMPIInt size;
  Mat         offDiagonal;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCallMPI(MPI_Scan(&own.count, &own.first, 1, MPIU_INT, MPI_SUM, comm));
  own.first -= own.count;
  if (diagonal) PetscCall(PetscObjectReference((PetscObject)diagonal));
  else PetscCall(MakeBlock(size > 1 ? PETSC_COMM_SELF : comm, count, sets, &own, NULL, &diagonal));
  PetscCall(MatSetBlockSize(diagonal, blockSize));
  *A = diagonal;
  if (size > 1) {
    PetscCall(ListOutside(count, sets, &own, &outside));
    PetscCall(MakeBlock(PETSC_COMM_SELF, count, sets, &own, &outside, &offDiagonal));
    PetscCall(MatSetBlockSizes(offDiagonal, blockSize, 1));
    PetscCall(RPipeMatFromBlocks(comm, diagonal, offDiagonal, outside.list, A));
    PetscCall(PetscFree(outside.list));
  }
  PetscCall(AllowAdditions(*A));
  PetscFunctionReturn(PETSC_SUCCESS);
}
