/* The loop of a program that calls RPipeRestartPoint(), as one set of ranks runs it. All of this is collective. */
#ifndef RPIPE_LOOP_H
#define RPIPE_LOOP_H

#include "point/shelf.h"
#include "point/things.h"

typedef struct {
  MPI_Comm       comm; /* PETSc's inner one */
  RPipePartners *partners;
  RPipeOwnJob    job;
  RPipeShelf     shelf;
  RPipeThings    things; /* as they were at the first call */
  PetscInt64     step;   /* the number of the latest call in the job, from 1 */
  PetscInt64     stamp;  /* the highest that any point of the job has */
  RPipePoint     latest; /* the newest whole point, if there is one */
  RPipeObjection unfit;  /* why no point can be stored since a recovery in place */
  PetscBool      warnedOfFiles, warnedOfThings;
} RPipeLoop;

/* Stores a point of the current step, or warns once that it cannot. */
PetscErrorCode RPipeLoopStore(RPipeLoop *loop);

/* Finds the newest point of the job of which any rank has a part, below a stamp. */
PetscErrorCode RPipeLoopFind(const RPipeLoop *loop, PetscInt64 below, RPipePoint *point);

/*
  Overwrites the kept things and the step with the newest point that is whole and fits, if there is one, and says so. A relaunch passes
  over a point that does not fit. Any other launch gets the objection, since its user can mend the command and lose nothing.
*/
PetscErrorCode RPipeLoopRestore(RPipeLoop *loop, PetscBool *restored, RPipeObjection *objection);

#endif
