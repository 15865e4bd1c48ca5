/* A job that was given a state directory, and has ended well without using it, is told so as its first rank exits. */
#ifndef RPIPE_UNPROTECTED_H
#define RPIPE_UNPROTECTED_H

#include "compat.h"

/* A solve or a restart point of this process has a state directory. */
void RPipeNoteProtection(void);

/*
  For when all of PETSC_COMM_WORLD loads the library. PetscFinalize() then finds a directory that only an options file names, and under
  rpipe-run asks every rank. Without this the first rank speaks for itself.
*/
PetscErrorCode RPipeCheckProtectionAtFinalize(void);

#endif
