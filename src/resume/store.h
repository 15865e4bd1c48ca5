/* The checkpoints of one solve in a node-local directory, from which a new launch resumes. No trouble with files is an error. */
#ifndef RPIPE_STORE_H
#define RPIPE_STORE_H

#include <stdint.h>
#include "recovery/checkpoint.h"

typedef struct RPipeStore RPipeStore;

/* In files a stamp is the iteration, and then what else must agree for parts to fit together: whether they hold r, and their number. */
static inline PetscInt64 RPipeStoreStamp(PetscInt64 iteration, PetscBool keepsResidual, PetscInt64 parts)
{
  return iteration << 25 | (PetscInt64)keepsResidual << 24 | parts;
}

/* Collective. Takes over the files that dead processes left for this fingerprint, and reads them into found unless it is NULL. */
PetscErrorCode RPipeStoreOpen(const RPipePartners *partners, const char directory[], uint64_t fingerprint, RPipeReplicas *found,
                              RPipeStore **store);

/* Writes the replicas of this checkpoint. All ranks must have finished the write before it. */
PetscErrorCode RPipeStoreWrite(RPipeStore *store, const RPipeReplicas *replicas, RPipeGeneration generation, const RPipeProgress *progress);

/* Not collective. */
PetscErrorCode RPipeStoreClose(RPipeStore **store, PetscBool removeFiles);

#endif
