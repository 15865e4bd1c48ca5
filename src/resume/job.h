/* Whose state is whose: what names a job, and how today's job is related to the one that left a file. */
#ifndef RPIPE_JOB_H
#define RPIPE_JOB_H

#include "comm/launch.h"
#include "compat.h"

/* State files hold this as it stands (share/doc/state-files.md). It is all zeros if it comes from an older file. */
typedef struct {
  char     name[RPIPE_JOB_NAME_BYTES]; /* which --job takes; a job that was given none has one made from the rest and from Slurm's number */
  uint64_t command;                    /* a hash of the program, its directory and its arguments, the solver's options aside */
  uint64_t launcher;                   /* a hash of what tells one rpipe-run from another, or 0 */
} RPipeJob;

/* The job that this process is of. */
typedef struct {
  RPipeJob  job;
  PetscBool named, relaunched, requeued;
} RPipeOwnJob;

/* The nearer kin is the larger. */
typedef enum {
  RPIPE_OTHER_JOB, /* takes only solves that it would repeat, and removes nothing */
  RPIPE_RERUN,     /* takes solves and checkpoints, but no restart point */
  RPIPE_SAME_JOB   /* takes everything */
} RPipeKinship;

/* Collective. The first rank's view counts. */
PetscErrorCode RPipeJobIdentify(MPI_Comm comm, RPipeOwnJob *own);
RPipeKinship   RPipeJobKinship(const RPipeOwnJob *own, const RPipeJob *writer);

/* That of a KSP with no prefix: -ksp_rpipe_state_dir, or else rpipe-run's. Empty if there is none. */
PetscErrorCode RPipeDefaultStateDir(char directory[PETSC_MAX_PATH_LEN]);

/* Not collective. 0 for all the ranks of the job, however many those are, and otherwise a hash of their numbers. */
PetscErrorCode RPipeNameGroup(MPI_Comm comm, uint32_t *name);

#endif
