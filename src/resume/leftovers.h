/* The state files that dead processes have left with this rank: what is in them, taking them over, and reading them. */
#ifndef RPIPE_LEFTOVERS_H
#define RPIPE_LEFTOVERS_H

#include "resume/store.h"

typedef struct RPipeLeftovers RPipeLeftovers;

/* Collective. Reads the headers in the listed files, and gives every rank the entries of all, for PetscFree(). Some come twice. */
PetscErrorCode RPipeLeftoversSurvey(RPipeStore *store, MPI_Comm comm, const glob_t *paths, RPipeLeftovers **leftovers, RPipeEntry **entries,
                                    PetscInt *count);
PetscErrorCode RPipeLeftoversDestroy(RPipeLeftovers **leftovers);

typedef enum {
  RPIPE_CLAIM_NONE,
  RPIPE_CLAIM_READ,  /* they stay whoever's they are, and may vanish */
  RPIPE_CLAIM_ADOPT, /* a rerun takes them over, unless another has been faster */
  RPIPE_CLAIM_OWN,   /* the same job does */
  RPIPE_CLAIM_REMOVE
} RPipeClaim;

/* Collective. Makes the files of a run readable, or removes them. */
PetscErrorCode RPipeLeftoversClaim(RPipeLeftovers *leftovers, MPI_Comm comm, uint64_t run, RPipeClaim claim);

/* Whether this rank can read a sound copy of that part, as far as it knows. */
PetscBool RPipeLeftoversHold(const RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part);
/* Adds to the replicas that part of the entry, or with -1 each part that this rank has and they lack. */
PetscErrorCode RPipeLeftoversRead(RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part, RPipeReplicas *replicas);

#endif
