/* One state file: a header and a checkpoint buffer. share/doc/resume.md has the format. */
#ifndef RPIPE_STATEFILE_H
#define RPIPE_STATEFILE_H

#include <stdint.h>
#include "redundancy/buffer.h"

typedef enum {
  RPIPE_FILE_GOOD,
  RPIPE_FILE_DAMAGED, /* ours, and of no use to anyone */
  RPIPE_FILE_FOREIGN  /* of another program, system or release */
} RPipeFileVerdict;

/* Overwrites the open file, labelling the buffer with the stamp. Returns 0 or an errno. */
int RPipeStateFileWrite(int descriptor, uint64_t fingerprint, PetscInt64 stamp, const RPipeBuffer *buffer);

/* Makes *buffer, whose count is the stamp, from a good file of the system with this fingerprint. Otherwise *why says what is wrong. */
PetscErrorCode RPipeStateFileRead(int descriptor, uint64_t fingerprint, RPipeBuffer **buffer, RPipeFileVerdict *verdict, char why[],
                                  size_t whySize);

#endif
