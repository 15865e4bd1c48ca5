/* The parallel half of reading: rank 0 deals a file's entries to the owners of their rows. */
#ifndef MATRIXIOIMPL_H
#define MATRIXIOIMPL_H

#include "tools/matrixio/matrixio.h"
#include "tools/matrixio/reader.h"

typedef struct {
  PetscScalar value;
  PetscInt    row, column;
  uint64_t    line : 63;
  uint64_t    isMirror : 1; /* the file has this value at (column, row) */
} Entry;

typedef struct {
  MPI_Comm comm;
  Reader  *reader; /* on rank 0 */
  Header   header;
  Refusal  refusal;
  Entry   *entries; /* of this rank's rows, in the file's order */
  size_t   count, capacity;
} Input;

/*
  distribute.c, all collective. InputOpen() and InputDistribute() leave a refusal on every rank or on none. A rank may add
  its own later. InputClose() frees the input, and raises the refusal of the lowest rank that has one.
*/
PetscErrorCode InputOpen(MPI_Comm comm, const char path[], PetscInt vectorSize, Input *input);
PetscErrorCode InputDistribute(Input *input, PetscLayout layout, bool withMirrors);
PetscErrorCode InputAgree(Input *input);
PetscErrorCode InputClose(Input *input);

/* This rank's rows, compressed, with sorted global columns. */
typedef struct {
  PetscInt    *starts, *columns;
  PetscScalar *values;
} Rows;

/* assemble.c. RowsAssemble() frees the rows. */
PetscErrorCode RowsCreateLayout(MPI_Comm comm, PetscInt size, Refusal *refusal, PetscLayout *layout);
PetscErrorCode RowsAllocate(PetscLayout layout, size_t entries, Rows *rows);
PetscErrorCode RowsAssemble(PetscLayout layout, Rows *rows, bool isSymmetric, bool isHermitian, Mat *A);
PetscErrorCode RowsFree(Rows *rows);

#endif
