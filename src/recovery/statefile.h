/* One state file: a header and a checkpoint parcel. share/doc/resume.md has the format. */
#ifndef RPIPE_STATEFILE_H
#define RPIPE_STATEFILE_H

#include <stdint.h>
#include "redundancy/parcel.h"

typedef enum {
  RPIPE_FILE_GOOD,
  RPIPE_FILE_DAMAGED, /* ours, and of no use to anyone */
  RPIPE_FILE_FOREIGN  /* of another program, system or release */
} RPipeFileVerdict;

/* Overwrites the open file, labelling the parcel with the stamp. Returns 0 or an errno. */
int RPipeStateFileWrite(int descriptor, uint64_t fingerprint, PetscInt64 stamp, const RPipeParcel *parcel);

/* Makes *parcel from a good file of the system with this fingerprint. Otherwise *why says what is wrong. */
PetscErrorCode RPipeStateFileRead(int descriptor, uint64_t fingerprint, RPipeParcel **parcel, RPipeFileVerdict *verdict, char why[],
                                  size_t whySize);

/* Folds bytes into a hash that is the same in every release. */
uint64_t RPipeHash(uint64_t hash, const void *bytes, size_t size);

#endif
