/*
  Checkpoints by the clock, for solves whose iterations are slow. A replacement at a time that differs from run to run would change
  the bits, and cost two preconditioners. So an interim checkpoint only looks on, and holds the method's image besides x and p.
*/
#ifndef RPIPE_PACE_H
#define RPIPE_PACE_H

#include "compat.h"

/* The ranks' clocks differ, so they compare them, but only at steps that they have agreed on before. */
typedef struct {
  double   since;   /* RPipeNow() at the latest checkpoint */
  PetscInt steps;   /* since then */
  double   elapsed; /* by the slowest clock, at the latest comparison */
  double   secondsPerStep, cost;
  PetscInt nextLook;
} RPipePace;

/* Starts the clock again. */
void RPipePaceRestart(RPipePace *pace);
/* Takes in an agreed reading of the clock. Returns whether an interim checkpoint is due. */
PetscBool RPipePaceUpdate(RPipePace *pace, double elapsed);

#endif
