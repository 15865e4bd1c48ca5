/* Brings the options that the application set or cleared in code to a replacement, which has only read the command line. */
#ifndef RPIPE_DATABASE_H
#define RPIPE_DATABASE_H

#include "redundancy/buffer.h"

PetscErrorCode RPipeDatabasePack(RPipeBuffer *buffer);
PetscErrorCode RPipeDatabaseUnpack(RPipeBuffer *list);

#endif
