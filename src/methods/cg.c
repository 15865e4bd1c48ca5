/* Pipelined conjugate gradients: the reduction is in flight during the preconditioner and the product. */
#include "methods/pipelined.h"

/* sigma = (p,s), t = (r,p) / sigma, beta = -(u - tq, s) / sigma */
static PetscErrorCode Replace(RPipeState *state, PetscBool hasDirection)
{
  const RPipePipelined *v = state->data;

  return RPipePipelinedReplace(state, hasDirection, (const Vec[]){state->p, v->s, state->r, state->p, v->u, v->s, v->q, v->s});
}

static PetscErrorCode Step(RPipeState *state, RPipeReport *report)
{
  const RPipePipelined *v = state->data;
  const Vec             m = RPipeCurrent(state, v->m), n = RPipeCurrent(state, v->n);

  PetscFunctionBegin;
  PetscCall(RPipeReduceBegin(state, SUM_MW));
  if (!state->folded) PetscCall(KSP_PCApply(state->ksp, v->w, m)); /* m = Pw */
  PetscCall(RPipeStepMult(state, &m, n));                          /* n = Am */
  PetscCall(RPipeReduceEnd(state));
  RPipePipelinedConclude(state, state->sums[SUM_RU], state->sums[SUM_WU], report); /* gamma = (r,u), delta = (w,u) */
  report->ofP = v->gamma;
  report->ofA = v->sigma;
  PetscFunctionReturn(PETSC_SUCCESS);
}

const RPipeMethod RPipeMethodCG = {.name             = "pipelined CG",
                                   .dataSize         = sizeof(RPipePipelined),
                                   .scalarsOffset    = offsetof(RPipePipelined, alpha),
                                   .iterationsInStep = 1,
                                   .chainLength      = 4,
                                   .normSums         = SUM_NORM,
                                   .safer            = RPIPE_SAFER_PLAIN_CG,
                                   .create           = RPipePipelinedCreate,
                                   .replace          = Replace,
                                   .step             = Step,
                                   .advance          = RPipePipelinedAdvance,
                                   .recall           = RPipePipelinedRecall};
