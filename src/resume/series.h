/*
  A series is the solves that one set of ranks does with one state directory in this launch, whatever their KSPs. It lasts until
  PetscFinalize(), or until a recovery in place changes the ranks.
*/
#ifndef RPIPE_SERIES_H
#define RPIPE_SERIES_H

#include "resume/catalog.h"
#include "resume/summary.h"
#include "resume/version1.h"

typedef struct RPipeSeries {
  RPipeStore store;
  int        epoch;
  double     safeLimit; /* the default for the bytes of solutions */
  RPipeEntry current;   /* what the entries of the solve under way have in common */

  /* What earlier launches left. */
  RPipeLeftovers *leftovers;
  RPipeCatalog    catalog;
  RPipeCursor     cursor;
  PetscBool      *claimed; /* for each run, whether its files have been taken over */
  RPipeOldFiles  *oldFiles;
  PetscBool       usedOldFiles;
  RPipeSummary    summary;

  PetscBool           warned, solving, holdsConverged;
  struct RPipeSeries *next;
} RPipeSeries;

/* The series of the KSP's ranks, or NULL. */
PetscErrorCode RPipeSeriesFind(KSP ksp, const char directory[], RPipeSeries **series);
/* Collective. Starts one with a solve of this identity, or else goes on with the solve that a death has interrupted. */
PetscErrorCode RPipeSeriesCreate(KSP ksp, const char directory[], const RPipeIdentity *first, const RPipeEntry *interrupted,
                                 RPipeSeries **series);

/* Collective. Makes a new solve the current one, and finds what earlier launches stored of it. */
PetscErrorCode RPipeSeriesAdvance(RPipeSeries *series, MPI_Comm comm, const RPipeIdentity *identity, RPipeMatch *match);
/* Whether the current solve is the last that earlier launches knew of, or later. */
PetscBool RPipeSeriesHasCaughtUp(const RPipeSeries *series);

/* What differs from rank to rank. */
typedef struct {
  double elapsed, cost; /* the seconds since the latest checkpoint, and those that storing has just taken */
  double imageBytes;    /* of an image with its copies */
} RPipeReadings;

/* Collective. Gives the largest of each reading, and lets one rank warn if any has had trouble with its files. */
PetscErrorCode RPipeSeriesConfer(RPipeSeries *series, MPI_Comm comm, RPipeReadings *readings);

/* save.c. Collective. Each sends a solve's data to the partners through the scratch replicas, and writes it with theirs. Limits are bytes.
 */
PetscErrorCode RPipeSaveCheckpoint(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch);
PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool withImage);
PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit);
/* Writes the parts of a stored solution, which the KSP has taken up, that went with a lost node. */
PetscErrorCode RPipeSaveLostCopies(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit, const RPipeEntry *entry);

#endif
