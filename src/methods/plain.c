/*
  Plain CG and CR, for the systems that pipelining cannot solve. They take two reductions in an iteration and hide neither, but
  round as KSPCG and KSPCR do. They send no copies, so a failure rolls them back.
*/
#include "methods/method.h"

/* Besides x, r and p. u = Pr and s = Ap; CR also has w = Au and q = Ps. */
typedef struct {
  Vec       u, s, w, q;
  PetscReal rho, gamma, alpha;
  PetscReal firstBeta; /* from the realignment */
} Plain;

static PetscErrorCode Create(RPipeState *state)
{
  Plain     *v         = state->data;
  Vec *const vectors[] = {&v->u, &v->s, &v->w, &v->q};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(vectors); i++) PetscCall(RPipeStateNewVec(state, vectors[i]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Move(RPipeState *state, PetscReal t)
{
  const Plain *v = state->data;

  PetscFunctionBegin;
  PetscCall(VecAXPY(state->x, t, state->p));
  PetscCall(VecAXPY(state->r, -t, v->s));
  if (state->method->minimizesResidual) PetscCall(VecAXPY(v->u, -t, v->q));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Plain steps go on from their own checkpoint as they were. From any other they realign, starting with a line search along p. */
static PetscErrorCode Replace(RPipeState *state, PetscBool hasDirection)
{
  Plain          *v           = state->data;
  const PetscBool isResiduals = state->method->minimizesResidual, realigns = (PetscBool)(hasDirection && state->gamma == 0);

  PetscFunctionBegin;
  v->firstBeta = 0;
  if (!hasDirection) PetscCall(VecZeroEntries(state->p));
  if (realigns || isResiduals) PetscCall(KSP_MatMult(state->ksp, state->A, state->p, v->s));
  if (isResiduals) PetscCall(KSP_PCApply(state->ksp, state->r, v->u));
  if (!realigns) PetscFunctionReturn(PETSC_SUCCESS);
  if (isResiduals) PetscCall(KSP_PCApply(state->ksp, v->s, v->q));
  const Vec image = isResiduals ? v->q : state->p;

  PetscCall(RPipeReduce(state, 2, (const Vec[]){image, v->s, image, state->r}));
  if (!isnormal(state->sums[0])) PetscFunctionReturn(PETSC_SUCCESS);
  v->firstBeta = -1 / state->sums[0]; /* the step supplies the numerator */
  PetscCall(Move(state, state->sums[1] / state->sums[0]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Step(RPipeState *state, RPipeReport *report)
{
  Plain          *v           = state->data;
  const PetscBool isResiduals = state->method->minimizesResidual, realigned = (PetscBool)(!state->step && v->firstBeta != 0);
  const Vec       r = state->r, u = v->u;

  PetscFunctionBegin;
  if (isResiduals) PetscCall(KSP_MatMult(state->ksp, state->A, u, v->w));
  else PetscCall(KSP_PCApply(state->ksp, r, u));
  if (realigned) {
    PetscCall(RPipeReduce(state, 1, isResiduals ? (const Vec[]){v->w, v->q} : (const Vec[]){u, v->s}));
    v->firstBeta *= state->sums[0];
  }
  PetscCall(RPipeReduce(state, isResiduals ? 3 : 2, (const Vec[]){RPIPE_NORM_PAIR(state, r, u), r, u, v->w, u}));
  v->rho   = state->sums[1];
  v->gamma = state->sums[isResiduals ? 2 : 1];
  *report  = (RPipeReport){.norm = {PetscSqrtReal(PetscAbsReal(state->sums[0]))}};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FinishStep(RPipeState *state, RPipeReport *report)
{
  Plain          *v           = state->data;
  const PetscBool isResiduals = state->method->minimizesResidual;
  const PetscReal beta        = state->gamma != 0 ? v->gamma / state->gamma : v->firstBeta;

  PetscFunctionBegin;
  state->gamma = 0; /* p is no longer the direction that it belongs to */
  PetscCall(VecAYPX(state->p, beta, v->u));
  if (isResiduals) {
    PetscCall(VecAYPX(v->s, beta, v->w));
    PetscCall(KSP_PCApply(state->ksp, v->s, v->q));
  } else PetscCall(KSP_MatMult(state->ksp, state->A, state->p, v->s));
  PetscCall(RPipeReduce(state, 1, (const Vec[]){isResiduals ? v->q : state->p, v->s}));
  const PetscReal sigma = state->sums[0];

  v->alpha                = v->gamma / sigma;
  report->ofA             = isResiduals ? v->gamma : sigma;
  report->ofP             = isResiduals ? sigma : v->gamma;
  report->count           = 1;
  report->coefficients[0] = (RPipeCoefficients){v->rho, v->gamma, v->alpha};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Advance(RPipeState *state, PETSC_UNUSED PetscBool *needsReplacement)
{
  const Plain *v = state->data;

  PetscFunctionBegin;
  PetscCall(Move(state, v->alpha));
  state->gamma = v->gamma;
  state->iteration++;
  PetscFunctionReturn(PETSC_SUCCESS);
}

#define PLAIN_METHOD \
  .dataSize = sizeof(Plain), .scalarsOffset = offsetof(Plain, rho), .iterationsInStep = 1, .create = Create, .replace = Replace, \
  .step = Step, .finishStep = FinishStep, .advance = Advance

const RPipeMethod RPipeMethodPlainCG = {.name = "plain CG", PLAIN_METHOD};
const RPipeMethod RPipeMethodPlainCR = {.name = "plain CR", .minimizesResidual = PETSC_TRUE, PLAIN_METHOD};
