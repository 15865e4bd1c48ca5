/*
  The processes of a job that recovers in place: who works, who is spare, who is dead, and the repair of the workers'
  communicator. share/doc/protocol.md says why this cannot hang.
*/
#ifndef RPIPE_WORLD_H
#define RPIPE_WORLD_H

#include "compat.h"

/* Collective on MPI_COMM_WORLD, before PetscInitialize(). A spare returns once a repair has made it a worker. */
void RPipeWorldStart(int *argc, char ***argv);

/* Whether this process has replaced a dead one, and the application has not yet taken it over. */
PetscBool RPipeWorldIsReplacement(void);
void      RPipeWorldEndReplacement(void);

/* Collective on the workers, after PetscFinalize(). */
void RPipeWorldStop(void);

PetscBool RPipeWorldStarted(void);
MPI_Comm  RPipeWorldWorkers(void);

/* The name of the back end, or NULL if a death cannot be survived in place. */
const char *RPipeWorldBackend(void);

/* Says whether a death can be recovered from now on. While it cannot, one ends the job. */
void RPipeWorldSetProtected(PetscBool isProtected);

/* Tells rpipe-run whether PETSc is running. From then on a signal that PETSc catches is a death. */
void RPipeWorldSetInPetsc(PetscBool inPetsc);

/* Shows rpipe-run that a solve has done a step, or has ended. */
void RPipeWorldShowProgress(PetscBool solving);

/* Whether rpipe-run has passed this process a signal such as TERM or USR1. An early end may then have status 0, with work left to do. */
PetscBool RPipeJobWasToldToStop(void);

/* Tells rpipe-run what names this process's state files. */
void RPipeWorldNameJob(const char name[], uint64_t command);
/* At a successful exit: whether rpipe-run sees this file, and so will remove it once the whole job has succeeded. */
PetscBool RPipeWorldLeaveFile(int descriptor, const char path[]);

/* Whether a death has interrupted this process. Until the repair every MPI call fails, and PETSc unwinds in silence. */
PetscBool RPipeWorldInterrupted(void);

/* Puts off the notice of deaths, around work that involves no other process and could not be unwound. */
void RPipeWorldMaskDeaths(PetscBool masked);

/* Runs a preconditioner that ignores MPI's errors. A death leaves it by a jump, so it neither goes on nor frees what MPI still uses. */
PetscErrorCode RPipeWorldApplyAbandonably(PetscErrorCode (*apply)(PC, Vec, Vec), PC pc, Vec x, Vec y);

/* Names work that can be neither unwound nor abandoned, so that a death in it ends the job. NULL is its end. */
void RPipeWorldSetFragile(const char activity[]);

/* Collective on all live processes. Makes new workers: survivors in their order, with spares in the gaps while they last. */
void RPipeWorldRepair(void);

typedef struct {
  int    epoch;      /* repairs so far, the same on all workers */
  int    deaths;     /* of workers so far, likewise */
  double noticed;    /* RPipeNow() when this process first noticed the latest death */
  double repaired;   /* and when the repair ended */
  int    spares;     /* idle ones left */
  char   ranks[128]; /* the ranks that died, as text */
} RPipeRepairInfo;
const RPipeRepairInfo *RPipeWorldLastRepair(void);

/* Ends the whole job because of a death that cannot be recovered. Not collective. */
_Noreturn void RPipeWorldGiveUp(const char format[], ...) __attribute__((format(printf, 1, 2)));

/* Seconds on a clock that only goes forward. Safe in a signal handler. */
double RPipeNow(void);

/* The whole number in an environment variable, or the fallback. */
int RPipeEnvironmentInt(const char name[], int fallback);

#endif
