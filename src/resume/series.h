/*
  A series is the solves that one set of ranks does with one state directory in this launch, whatever their KSPs. It lasts until
  PetscFinalize(), or until a recovery in place changes the ranks.
*/
#ifndef RPIPE_SERIES_H
#define RPIPE_SERIES_H

#include "resume/catalog.h"
#include "resume/summary.h"
#include "resume/version1.h"

/* Whether the first solve after a restored point is the one that was stored after it. */
typedef enum {
  RPIPE_POINT_NONE,
  RPIPE_POINT_UNCHECKED,
  RPIPE_POINT_CHECKED /* or there is nothing to check it by */
} RPipePointCheck;

typedef struct RPipeSeries {
  RPipeStore  store;
  int         epoch;
  double      safeLimit; /* the default for the bytes of solutions */
  RPipeOwnJob job;
  uint64_t    ownRun;  /* for what it stores while it has taken over no other */
  RPipeEntry  current; /* what the entries of the solve under way have in common */

  /* What earlier launches left. */
  RPipeLeftovers *leftovers;
  RPipeCatalog    catalog;
  RPipeCursor     cursor;
  RPipeClaim     *claims; /* on each run */
  RPipePointCheck point;
  RPipeOldFiles  *oldFiles;
  PetscBool       usedOldFiles;

  /* What the user is told. */
  PetscBool    speaks; /* on this rank */
  PetscBool    warned, saidFull;
  RPipeSummary summary, borrowed;

  PetscBool           solving, holdsConverged;
  struct RPipeSeries *next;
} RPipeSeries;

/* The series of the KSP's ranks, or NULL. */
PetscErrorCode RPipeSeriesFind(KSP ksp, const char directory[], RPipeSeries **series);
/* Collective. Starts one with a solve of this identity, or else goes on with the solve that a death has interrupted. */
PetscErrorCode RPipeSeriesCreate(KSP ksp, const char directory[], const RPipeIdentity *first, const RPipeEntry *interrupted,
                                 RPipeSeries **series);

/* Collective. Makes a new solve the current one, and finds what this job, or the one that it reruns, stored of it. */
PetscErrorCode RPipeSeriesAdvance(RPipeSeries *series, MPI_Comm comm, const RPipeIdentity *identity, const RPipeSteps *steps,
                                  RPipeMatch *match);
/* Collective. Finds what another job stored of the current solve. */
PetscErrorCode RPipeSeriesBorrow(RPipeSeries *series, MPI_Comm comm, RPipeMatch *match);

/* What differs from rank to rank. */
typedef struct {
  double elapsed, cost; /* the seconds since the latest checkpoint, and those that storing has just taken */
  double imageBytes;    /* of an image with its copies */
  double overflowed;    /* 1 if solutions have had to make way */
} RPipeReadings;

/* Collective. Gives the largest of each reading, and lets one rank warn if any has had trouble with its files. */
PetscErrorCode RPipeSeriesConfer(RPipeSeries *series, MPI_Comm comm, RPipeReadings *readings);

/* tell.c. What the user hears: at the start, of a solve that was taken up or has been done again, and at the end. */
void RPipeTellStart(RPipeSeries *series, PetscInt ranks);
void RPipeTellSolve(RPipeSeries *series, RPipeUptake uptake, PetscInt64 iteration, PetscBool ofOtherJob);
void RPipeTellOverflow(RPipeSeries *series, double limit);
void RPipeTellEnd(RPipeSeries *series);

/* save.c. Collective. Each sends a solve's data to the partners through the scratch replicas, and writes it with theirs. Limits are bytes.
 */
PetscErrorCode RPipeSaveCheckpoint(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch);
PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool withImage);
PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit);
/* Writes the parts of a stored solution, which the KSP has taken up, that went with a lost node. */
PetscErrorCode RPipeSaveLostCopies(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit, const RPipeEntry *entry);

#endif
