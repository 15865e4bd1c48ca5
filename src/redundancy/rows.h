/* A matrix's local rows as arrays, and a matrix made from such arrays. */
#ifndef RPIPE_ROWS_H
#define RPIPE_ROWS_H

#include <petscmat.h>
#include "compat.h"

/* Whether A stores its entries, as AIJ, BAIJ, SBAIJ and SELL do; and whether only a conversion shows them, as with SELL. */
PetscErrorCode RPipeMatHasEntries(Mat A, PetscBool *has);
PetscErrorCode RPipeMatHidesRows(Mat A, PetscBool *hides);

/* Collective. PETSc's conversion to SELL leaves that undone. */
PetscErrorCode RPipeMatSetUpLayouts(Mat A);

/* Collective. Leaves A as it is. */
PetscErrorCode RPipeMatCopyAsAIJ(Mat A, Mat *aij);

/* Collective. The AIJ block of such a matrix on these rows and columns. Each rank gets those that it lists, which need not be its own. */
PetscErrorCode RPipeMatCreateBlock(Mat A, IS rows, Mat *block);

/* Some entries of each local row, one row after the other, with global columns. */
typedef struct {
  PetscInt     rows, *lengths, *columns;
  PetscScalar *values;
} RPipeRows;

/* Collective. family is a type without "seq" or "mpi". */
PetscErrorCode RPipeMatFromRows(MPI_Comm comm, const char family[], PetscInt blockSize, const RPipeRows *rows, Mat *A);

/* Collective. An AIJ matrix with the entries of all the sets. A diagonal block that is given is shared, and the sets have only the rest. */
PetscErrorCode RPipeAIJFromRows(MPI_Comm comm, PetscInt blockSize, PetscInt count, const RPipeRows sets[], Mat diagonal, Mat *A);

#endif
