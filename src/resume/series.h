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

/* Collective. Gives the largest of each reading, and lets one rank warn if any has had trouble with its files. */
PetscErrorCode RPipeSeriesConfer(RPipeSeries *series, MPI_Comm comm, double readings[2]);

#endif
