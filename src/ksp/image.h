/* An image is all that one rank needs to go on from between two steps with the same bits. Only the same build can read it. */
#ifndef RPIPE_IMAGE_H
#define RPIPE_IMAGE_H

#include "ksp/solver.h"

/* Neither is collective. Both are for a layer's step hook. */
PetscErrorCode RPipeImagePack(KSP ksp, RPipeBuffer *buffer);

/*
  Reads from the buffer's cursor. Says whether the image fits this solve, and takes it if it does and apply is set; all ranks
  must then do so. The solve keeps the checkpoint that it has, and rolls back to that until it takes the next.
*/
PetscErrorCode RPipeImageUnpack(KSP ksp, RPipeBuffer *buffer, PetscBool apply, PetscBool *fits);

#endif
