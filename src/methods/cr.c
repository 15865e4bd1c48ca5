/*
  Pipelined conjugate residuals: the reduction is in flight during the product. It carries r and s, which the recurrences
  could do without, so that a reconstruction needs no solve with a block of PA, which can be singular.
*/
#include "methods/pipelined.h"

/* sigma = (q,s), t = (u,s) / sigma, beta = -(w - tz, q) / sigma */
static PetscErrorCode Replace(RPipeState *state, PetscBool hasDirection)
{
  const RPipePipelined *v = state->data;

  return RPipePipelinedReplace(state, hasDirection, (const Vec[]){v->q, v->s, v->u, v->s, v->w, v->q, v->z, v->q});
}

static PetscErrorCode Step(RPipeState *state, RPipeReport *report)
{
  const RPipePipelined *v = state->data;
  const Vec             m = RPipeCurrent(state, v->m), n = RPipeCurrent(state, v->n);

  PetscFunctionBegin;
  if (!state->folded) {
    PetscCall(KSP_PCApply(state->ksp, v->w, m)); /* m = Pw */
    PetscCall(RPipeLocalSums(state, SUM_MW, 1, (const Vec[]){m, v->w}));
  }
  PetscCall(RPipeReduceBegin(state, SUM_COUNT));
  PetscCall(RPipeStepMult(state, &m, n)); /* n = Am */
  PetscCall(RPipeReduceEnd(state));
  RPipePipelinedConclude(state, state->sums[SUM_WU], state->sums[SUM_MW], report); /* gamma = (w,u), delta = (m,w) */
  report->ofA = v->gamma;
  report->ofP = v->sigma;
  PetscFunctionReturn(PETSC_SUCCESS);
}

const RPipeMethod RPipeMethodCR = {.name              = "pipelined CR",
                                   .dataSize          = sizeof(RPipePipelined),
                                   .scalarsOffset     = offsetof(RPipePipelined, alpha),
                                   .iterationsInStep  = 1,
                                   .chainLength       = 4,
                                   .normSums          = SUM_NORM,
                                   .minimizesResidual = PETSC_TRUE,
                                   .safer             = RPIPE_SAFER_PLAIN_CR,
                                   .create            = RPipePipelinedCreate,
                                   .replace           = Replace,
                                   .step              = Step,
                                   .advance           = RPipePipelinedAdvance,
                                   .recall            = RPipePipelinedRecall};
