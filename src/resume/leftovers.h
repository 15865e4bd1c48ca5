/* The state files that dead processes have left with this rank: what is in them, taking them over, and reading them. */
#ifndef RPIPE_LEFTOVERS_H
#define RPIPE_LEFTOVERS_H

#include "resume/store.h"

typedef struct RPipeLeftovers RPipeLeftovers;

/* Collective. Reads the headers in the listed files, and gives every rank the entries of all, for PetscFree(). Some come twice. */
PetscErrorCode RPipeLeftoversSurvey(RPipeStore *store, MPI_Comm comm, const glob_t *paths, RPipeLeftovers **leftovers, RPipeEntry **entries,
                                    PetscInt *count);
PetscErrorCode RPipeLeftoversDestroy(RPipeLeftovers **leftovers);

/* Collective. Takes the files of a run over, unless another job has been faster, or removes them. */
PetscErrorCode RPipeLeftoversClaim(RPipeLeftovers *leftovers, MPI_Comm comm, uint64_t run, PetscBool removeThem);

/* Whether this rank has taken over a sound copy of that part, as far as it knows. */
PetscBool RPipeLeftoversHold(const RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part);
/* Adds to the replicas that part of the entry, or with -1 each part that this rank has and they lack. */
PetscErrorCode RPipeLeftoversRead(RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part, RPipeReplicas *replicas);

#endif
