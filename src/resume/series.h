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

/* What differs from rank to rank. */
typedef struct {
  double elapsed, cost; /* the seconds since the latest checkpoint, and those that storing has just taken */
  double imageBytes;    /* of an image with its copies */
  double overflowed;    /* 1 if solutions have had to make way */
  double troubled;      /* above 0 after trouble with a file */
} RPipeReadings;

/* A reduction that finds the largest of each reading. */
typedef struct {
  RPipeReadings own, largest;
  MPI_Request   request;
  PetscBool     isOpen;
} RPipeConference;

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
  PetscBool       speaks; /* on this rank */
  PetscBool       warned, saidFull;
  RPipeConference opening; /* on the directories */
  RPipeSummary    summary, borrowed;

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

/* Whether a further solve could find anything stored. If not, it need not know its identity before it starts. */
PetscBool RPipeSeriesMayMatch(const RPipeSeries *series);

/* Collective. The end, which does nothing unless one is open, lets one rank of a series warn if any has had trouble with its files. */
PetscErrorCode RPipeConferenceBegin(const RPipeSeries *series, MPI_Comm comm, RPipeReadings own, RPipeConference *conference);
PetscErrorCode RPipeConferenceEnd(RPipeSeries *series, RPipeConference *conference);

/* tell.c. What the user hears: at the start, of a solve that was taken up or has been done again, and at the end. */
void RPipeTellStart(RPipeSeries *series, PetscInt ranks);
void RPipeTellSolve(RPipeSeries *series, RPipeUptake uptake, PetscInt64 iteration, PetscBool ofOtherJob);
void RPipeTellOverflow(RPipeSeries *series, double limit);
void RPipeTellEnd(RPipeSeries *series);

/* save.c. What has been sent to the partners, to be written with theirs once it has landed. */
typedef struct {
  RPipeKind   kind;      /* of the solver's replicas that hold it */
  PetscInt    iteration; /* 0 if nothing has been sent */
  PetscBool   isSolution;
  double      square; /* of a checkpoint's residual, as the request sums it */
  MPI_Request request;
} RPipeShipment;

/* All are collective, and limits are bytes. A checkpoint is sent as a replacement begins, and written after it. */
PetscErrorCode RPipeSendCheckpoint(KSP ksp, RPipeShipment *shipment);
PetscErrorCode RPipeWriteCheckpoint(KSP ksp, RPipeSeries *series, RPipeShipment *shipment);
/* Sends RPipeIterate() in the hope that it is the solution. Saving sends it only if that has not been done. */
PetscErrorCode RPipeSendSolution(KSP ksp, double limit, RPipeShipment *shipment);
PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, double limit, RPipeShipment *shipment);
PetscErrorCode RPipeDropShipment(KSP ksp, RPipeShipment *shipment);
/* These two wait for their copies, which go through the scratch replicas. */
PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool withImage);
/* Writes the parts of a stored solution, which the KSP has taken up, that went with a lost node. */
PetscErrorCode RPipeSaveLostCopies(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit, const RPipeEntry *entry);

#endif
