/* A matrix's three null spaces in a buffer. They travel apart from its rows, since setting one does not change its state. */
#ifndef RPIPE_NULLSPACES_H
#define RPIPE_NULLSPACES_H

#include <petscmat.h>
#include "redundancy/buffer.h"

PetscErrorCode RPipeNullSpacesPack(Mat A, RPipeBuffer *buffer);
PetscErrorCode RPipeNullSpacesUnpack(RPipeBuffer *list, MPI_Comm comm, Mat A);

#endif
