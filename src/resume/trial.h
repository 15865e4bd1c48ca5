/* Stored data is a candidate, never trusted: b - Ax of today's system decides, against today's reference norm. All is collective. */
#ifndef RPIPE_TRIAL_H
#define RPIPE_TRIAL_H

#include "resume/load.h"

typedef enum {
  RPIPE_REFUSED,  /* the solve is as it was */
  RPIPE_FINISHED, /* it has its x, its reason and its count */
  RPIPE_RESUMED,  /* it goes on from a checkpoint */
  RPIPE_RESTARTED /* it goes on from x alone */
} RPipeVerdict;

typedef struct {
  KSP                  ksp;
  const RPipeIdentity *identity;    /* today's */
  PetscReal            initialNorm; /* of the guess's residual; negative until it is needed */
  RPipeVerdict         verdict;
  PetscBool            exact; /* the checkpoint is of the very same system and preconditioner */
} RPipeTrial;

PetscErrorCode RPipeTrialInitialNorm(RPipeTrial *trial);
PetscErrorCode RPipeTrySolution(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);
PetscErrorCode RPipeTryCheckpoint(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);

/* Not collective. What, besides the system, decides the course of a solve. */
uint64_t RPipeHashSettings(KSP ksp);

#endif
