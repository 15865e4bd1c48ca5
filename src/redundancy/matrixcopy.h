/* A matrix's local rows as two buffers, its pattern and its values, and the matrix made again from them on another communicator. */
#ifndef RPIPE_MATRIXCOPY_H
#define RPIPE_MATRIXCOPY_H

#include <petscmat.h>
#include "redundancy/buffer.h"

/* Each hash changes with what it names. */
typedef struct {
  uint64_t  pattern, values;
  PetscBool blind; /* the entries could not be read cheaply, so a change that bypasses PETSc's count does not show */
} RPipeMatVersion;

/* Folds A into the version. It reads the values each time: a write that bypasses PETSc would otherwise be lost in a recovery. */
PetscErrorCode RPipeMatAddVersion(Mat A, RPipeMatVersion *version);

/* Collective. A matrix that hides its rows can be packed only while it is made to show them. */
PetscErrorCode RPipeMatShowRows(Mat A, PetscBool shows);

/* A matrix without entries, or NULL, comes back as NULL. An MPIAIJ matrix can keep its diagonal block out of the buffers. */
PetscErrorCode RPipeMatPackPattern(Mat A, PetscBool keepsDiagonal, RPipeBuffer *buffer);
PetscErrorCode RPipeMatPackValues(Mat A, PetscBool keepsDiagonal, RPipeBuffer *buffer);

/* Collective. old is the matrix that has kept its block, which the new one then shares, or NULL. */
PetscErrorCode RPipeMatUnpack(RPipeBuffer *patterns, RPipeBuffer *values, MPI_Comm comm, Mat old, Mat *A);

/* nullspaces.c. A matrix's three null spaces travel apart from its rows, since setting one does not change its state. */
PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeBuffer *buffer);
PetscErrorCode RPipeNullSpacesUnpack(RPipeBuffer *list, MPI_Comm comm, Mat A);

#endif
