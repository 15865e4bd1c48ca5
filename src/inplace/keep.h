/* The application's own state, which travels with b. */
#ifndef RPIPE_KEEP_H
#define RPIPE_KEEP_H

#include "redundancy/buffer.h"

PetscErrorCode RPipeKeptPack(KSP ksp, RPipeBuffer *buffer);
PetscErrorCode RPipeKeptUnpack(RPipeBuffer *list, KSP ksp);

/* Gives what was unpacked to the application, as far as it has named it. The last time, it must have named it all. */
PetscErrorCode RPipeKeptDeliver(PetscBool last);

#endif
