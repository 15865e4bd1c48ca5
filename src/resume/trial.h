/* Stored data is a candidate, never trusted: b - Ax of today's system decides, against today's reference norm. All is collective. */
#ifndef RPIPE_TRIAL_H
#define RPIPE_TRIAL_H

#include "resume/catalog.h"
#include "resume/load.h"
#include "resume/uptake.h"

typedef struct {
  KSP               ksp;
  const RPipeEntry *today;       /* what the entries of today's solve will have in common */
  PetscBool         ofOtherJob;  /* are the entries that it tries */
  PetscReal         initialNorm; /* of the guess's residual; negative until it is needed */
  RPipeUptake       uptake;
  PetscBool         exact;     /* it resumes with all of the stored progress */
  PetscInt64        iteration; /* of the entry that was taken, as the job that stored it counted */
} RPipeTrial;

PetscErrorCode RPipeTrialInitialNorm(RPipeTrial *trial);
PetscErrorCode RPipeTrySolution(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);
PetscErrorCode RPipeTryCheckpoint(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded);

/* Not collective. What, besides the system, decides the course of a solve. */
uint64_t RPipeHashSettings(KSP ksp);

#endif
