/* A matrix's local rows as a buffer, and the matrix made again from such buffers on another communicator. */
#ifndef RPIPE_MATRIXCOPY_H
#define RPIPE_MATRIXCOPY_H

#include <petscmat.h>
#include "redundancy/buffer.h"

/* Whether A stores its entries, as AIJ, BAIJ and SBAIJ do. */
PetscErrorCode RPipeMatHasEntries(Mat A, PetscBool *has);

/* Collective. The AIJ block of such a matrix on these rows and columns. Each rank gets those that it lists, which need not be its own. */
PetscErrorCode RPipeMatCreateBlock(Mat A, IS rows, Mat *block);

/* A matrix without entries, or NULL, comes back as NULL. Unpacking is collective. */
PetscErrorCode RPipeMatPack(Mat A, RPipeBuffer *buffer);
PetscErrorCode RPipeMatUnpack(RPipeBuffer *list, MPI_Comm comm, Mat *A);

/* The three null spaces. They travel apart from the rows, since setting one does not change the matrix's state. */
PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeBuffer *buffer);
PetscErrorCode RPipeNullSpacesUnpack(RPipeBuffer *list, MPI_Comm comm, Mat A);

#endif
