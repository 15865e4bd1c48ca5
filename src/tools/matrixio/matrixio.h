/*
  Matrices and vectors from files, to files, and generated. share/doc/rpipe-solve.md lists the file forms.

  Everything but MatrixIOSetProgress() is collective. Only rank 0 touches a file, and no rank holds more than its own rows
  and one batch in transit. Bad input raises PETSC_ERR_USER_INPUT on every rank, with the same one-line message, and leaves
  nothing allocated. Numbers are read and written in the C locale, so the caller must not change LC_NUMERIC.
*/
#ifndef MATRIXIO_H
#define MATRIXIO_H

#include <petscmat.h>

/*
  Reads a square matrix into PETSc's default row layout, as AIJ unless -mat_type says otherwise; -mat_block_size applies.
  With requireSymmetric, a matrix that differs from its conjugate transpose by more than rounding is refused.
*/
PetscErrorCode MatrixIOReadMatrix(MPI_Comm comm, const char path[], PetscBool requireSymmetric, Mat *A);

/* Fills b from a file that holds one column, or one row, of b's size. */
PetscErrorCode MatrixIOReadVector(const char path[], Vec b);

/* Writes x as a Matrix Market array at full precision. Only rank 0's file is used, and the caller checks it for errors. */
PetscErrorCode MatrixIOWriteVector(Vec x, FILE *file);

/* The 7-point problem on an n^3 grid in natural ordering: 6 on the diagonal, -1 for each neighbour. Options as above. */
PetscErrorCode MatrixIOPoisson(MPI_Comm comm, PetscInt n, Mat *A);

/* Fills b with values in (0, 1) that depend only on the global index. */
PetscErrorCode MatrixIORandomVector(Vec b);

/* Sets a function, or NULL, that rank 0 calls now and then with the fraction of a file's entries that it has read. */
void MatrixIOSetProgress(void (*report)(const char path[], double fraction));

#endif
