/* The application's KSPSolve() returns on a KSP from before the death. */
#ifndef RPIPE_RETIRE_H
#define RPIPE_RETIRE_H

#include "compat.h"

/* Gives the KSP that began a solve the outcome of the one that finished it. */
PetscErrorCode RPipeRetire(KSP old, KSP live);

#endif
