/* Stored data is a candidate, never trusted: b - Ax of today's system decides, against today's reference norm. All is collective. */
#ifndef RPIPE_TRIAL_H
#define RPIPE_TRIAL_H

#include "resume/load.h"
#include "resume/uptake.h"

typedef struct {
  KSP                  ksp;
  const RPipeIdentity *identity;    /* today's */
  PetscReal            initialNorm; /* of the guess's residual; negative until it is needed */
  RPipeUptake          uptake;
  PetscBool            exact; /* it resumes with all of the stored progress */
} RPipeTrial;

PetscErrorCode RPipeTrialInitialNorm(RPipeTrial *trial);
PetscErrorCode RPipeTrySolution(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);
PetscErrorCode RPipeTryCheckpoint(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);

/* Not collective. What, besides the system, decides the course of a solve. */
uint64_t RPipeHashSettings(KSP ksp);

#endif
