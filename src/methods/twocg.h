/* The state of two-iteration pipelined CG, for the method and for its fused pass. */
#ifndef RPIPE_TWOCG_H
#define RPIPE_TWOCG_H

#include "methods/method.h"

/*
  A level is an iterate with its images: u = Pr, w = Au, m = Pw, n = Am, c = Pn, d = Ac, g = Pd, h = Ag. In place of its x the
  older level holds the step v from there to the newer x: a three-term recurrence for x itself ends 10 to 100 times less
  accurate than CG, and the difference of two iterates is too noisy a direction to replace from.
*/
enum {
  X,
  R,
  U,
  W,
  M,
  N,
  C,
  D,
  G,
  H,
  LEVEL_SIZE
};

/* One three-term step from levels V and W: r = zeta (V.r - eta V.w) + (1 - zeta) W.r, and likewise for the images. */
typedef struct {
  PetscReal zeta, eta;
} RPipeThreeTerm;

/* The sums of a step. A 0 is the older level and a 1 the newer. */
enum {
  SUM_U1R1,
  SUM_U1W1,
  SUM_U1W0,
  SUM_M1N1,
  SUM_M1W0,
  SUM_U0W0,
  SUM_U1R0,
  SUM_U0R0,
  SUM_M1W1,
  SUM_N1U1, /* equals the one before, but for the drift */
  SUM_M1R1, /* and this SUM_U1W1 */
  SUM_NORM0,
  SUM_NORM1,
  SUM_COUNT
};

/*
  Takes both levels two iterations on, and makes the local sums. nextC, and the older level's nextOlderC and nextOlderD, are
  where those vectors of the next step go. A folded pass makes the first; it keeps neither u nor m, and reads no c or g.
*/
typedef struct {
  Vec            older[LEVEL_SIZE], newer[LEVEL_SIZE];
  Vec            nextC, nextOlderC, nextOlderD;
  RPipeThreeTerm first, second;
  PetscReal      firstInV; /* 1 if the second iteration stands still, so that v must stay the first one's; else 0 */
} RPipeTwoSteps;
PetscErrorCode RPipeTwoStepsFused(RPipeState *state, const RPipeTwoSteps *steps);

#endif
