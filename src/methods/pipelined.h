/* The recurrences that pipelined CG and CR share (Ghysels and Vanroose, 2014). They differ only in their inner products. */
#ifndef RPIPE_PIPELINED_H
#define RPIPE_PIPELINED_H

#include "methods/method.h"

/* Besides x, r and p. u = Pr, w = Au, m = Pw, n = Am, s = Ap, q = Ps, z = Aq. A folded pass does not keep u and q. */
typedef struct {
  Vec       u, w, s, q, z;
  Vec       m[RPIPE_MAX_HISTORY], n[RPIPE_MAX_HISTORY];
  PetscReal alpha[RPIPE_MAX_HISTORY + 1], beta[RPIPE_MAX_HISTORY + 1]; /* of the latest steps */
  PetscReal gamma, sigma;                                              /* of the latest step; alpha = gamma / sigma */
  PetscReal wu;                                                        /* (w,u) of the latest step */
  PetscReal firstBeta;                                                 /* from the realignment */
} RPipePipelined;

/* The sums of a step. */
enum {
  SUM_RU,
  SUM_WU,
  SUM_NORM,
  /* Of the step before. (n,u) = (m,w) holds while w = Au, and (m,r) = (w,u) while u = Pr. */
  SUM_OLD_NU,
  SUM_OLD_MW,
  SUM_OLD_MR,
  SUM_MW, /* made by a folded pass only */
  SUM_COUNT
};

static inline Vec RPipeCurrent(const RPipeState *state, const Vec ring[])
{
  return ring[state->step % state->history];
}

PetscErrorCode RPipePipelinedCreate(RPipeState *state);
PetscErrorCode RPipePipelinedAdvance(RPipeState *state, PetscBool *needsReplacement);
PetscErrorCode RPipePipelinedRecall(const RPipeState *state, PetscInt step, PetscReal *const level[], PetscReal *const direction[]);

/* The four pairs of vectors are those of sigma, of t's numerator, and of the two terms of beta's. */
PetscErrorCode RPipePipelinedReplace(RPipeState *state, PetscBool hasDirection, const Vec pairs[8]);

/* Ends a step: finds its coefficients, and fills the report but for the forms. */
void RPipePipelinedConclude(RPipeState *state, PetscReal gamma, PetscReal delta, RPipeReport *report);

#endif
