/*
  Two-iteration pipelined CG (Eller and Gropp, 2016): one reduction for two iterations of the three-term recurrence, in flight
  during two preconditioners and two products.
*/
#include "methods/lanes.h"
#include "methods/twocg.h"

/* A fall of (u,r) by this factor in one iteration costs the recurrences more digits than they can spare. */
static const PetscReal STEEP_FALL = 1e-3;

typedef struct {
  Vec            older[LEVEL_SIZE], newer[LEVEL_SIZE]; /* without c and d, and without the newer x, which is the KSP's */
  Vec            olderX;                               /* made on demand */
  Vec            rings[RPIPE_MAX_HISTORY][2][2];       /* c and d of the older and the newer level, in the latest steps */
  RPipeThreeTerm first[RPIPE_MAX_HISTORY], second[RPIPE_MAX_HISTORY];
  PetscReal      carry;       /* (v, Av) for the last step v of x; 0 if there was none */
  PetscBool      halfSound;   /* only the first of this step's two iterations can be trusted */
  PetscBool      fellSteeply; /* in the iteration before them */
} TwoCG;

static PetscErrorCode Create(RPipeState *state)
{
  TwoCG *v = state->data;

  PetscFunctionBegin;
  v->newer[R] = state->r;
  v->older[X] = state->p;
  PetscCall(RPipeStateNewVec(state, &v->olderX));
  for (int k = R; k <= N; k++) PetscCall(RPipeStateNewVec(state, &v->older[k]));
  for (int k = U; k <= H; k++)
    if (k != C && k != D) PetscCall(RPipeStateNewVec(state, &v->newer[k]));
  for (PetscInt slot = 0; slot < state->history; slot++)
    for (int k = 0; k < 4; k++) PetscCall(RPipeStateNewVec(state, &v->rings[slot][k / 2][k % 2]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static RPipeTwoSteps AtStep(const RPipeState *state, PetscInt step)
{
  const TwoCG   *v    = state->data;
  const PetscInt slot = step % state->history, next = (step + 1) % state->history;
  RPipeTwoSteps  at = {.nextC      = v->rings[next][1][0],
                       .nextOlderC = v->rings[next][0][0],
                       .nextOlderD = v->rings[next][0][1],
                       .first      = v->first[step % RPIPE_MAX_HISTORY],
                       .second     = v->second[step % RPIPE_MAX_HISTORY]};

  memcpy(at.older, v->older, sizeof at.older);
  memcpy(at.newer, v->newer, sizeof at.newer);
  memcpy(at.older + C, v->rings[slot][0], 2 * sizeof(Vec));
  memcpy(at.newer + C, v->rings[slot][1], 2 * sizeof(Vec));
  at.newer[X] = state->x;
  at.firstInV = v->halfSound;
  return at;
}

/* Makes level[first] to level[last], each from the one before. */
static PetscErrorCode Extend(RPipeState *state, const Vec level[], int first, int last)
{
  PetscFunctionBegin;
  for (int k = first; k <= last; k++) {
    if (k % 2) PetscCall(KSP_MatMult(state->ksp, state->A, level[k - 1], level[k]));
    else PetscCall(KSP_PCApply(state->ksp, level[k - 1], level[k]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FormSums(RPipeState *state, const Vec o[], const Vec n[])
{
  const Vec pairs[SUM_COUNT][2] = {[SUM_U1R1]  = {n[U], n[R]},
                                   [SUM_U1W1]  = {n[U], n[W]},
                                   [SUM_U1W0]  = {n[U], o[W]},
                                   [SUM_M1N1]  = {n[M], n[N]},
                                   [SUM_M1W0]  = {n[M], o[W]},
                                   [SUM_U0W0]  = {o[U], o[W]},
                                   [SUM_U1R0]  = {n[U], o[R]},
                                   [SUM_U0R0]  = {o[U], o[R]},
                                   [SUM_M1W1]  = {n[M], n[W]},
                                   [SUM_N1U1]  = {n[N], n[U]},
                                   [SUM_M1R1]  = {n[M], n[R]},
                                   [SUM_NORM0] = {RPIPE_NORM_PAIR(state, o[R], o[U])},
                                   [SUM_NORM1] = {RPIPE_NORM_PAIR(state, n[R], n[U])}};

  return RPipeLocalSums(state, 0, SUM_COUNT, (const Vec *)pairs);
}

/*
  A line search along v = p gives the newer level. The older one is then put where its residual is orthogonal to the newer:
  recomputing both levels plainly is not enough on hard problems. s = Av and q = Ps pass through the older r and u.
*/
static PetscErrorCode Realign(RPipeState *state, const Vec older[], const Vec newer[], PetscReal *carry)
{
  const Vec v = state->p, s = older[R], q = older[U], r = newer[R], u = newer[U];

  PetscFunctionBegin;
  PetscCall(KSP_MatMult(state->ksp, state->A, v, s));
  PetscCall(KSP_PCApply(state->ksp, s, q));
  PetscCall(RPipeReduce(state, 5, (const Vec[]){v, s, r, v, u, r, u, s, q, s}));
  const PetscReal sigma = state->sums[0], t = state->sums[1] / sigma, ur = state->sums[2], us = state->sums[3], qs = state->sums[4];
  const PetscReal gamma = ur - t * (2 * us - t * qs), k = -gamma / (us - t * qs);

  /* If the line search takes nearly all of r, gamma is lost to cancellation. */
  if (!isnormal(sigma) || !isnormal(k * k * sigma) || !(gamma / ur > PETSC_SQRT_MACHINE_EPSILON)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecAXPY(newer[X], t, v));
  PetscCall(VecAXPY(r, -t, s));
  PetscCall(VecAXPY(u, -t, q));
  PetscCall(VecScale(v, k));
  PetscCall(VecAYPX(s, k, r));
  PetscCall(VecAYPX(q, k, u));
  *carry = k * k * sigma;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Replace(RPipeState *state, PetscBool hasDirection)
{
  TwoCG              *v  = state->data;
  const RPipeTwoSteps at = AtStep(state, 0);

  PetscFunctionBegin;
  v->carry = 0;
  PetscCall(Extend(state, at.newer, U, U));
  if (hasDirection) PetscCall(Realign(state, at.older, at.newer, &v->carry));
  PetscCall(Extend(state, at.newer, W, state->folded ? C : N));
  if (v->carry != 0) PetscCall(Extend(state, at.older, W, D));
  else {
    PetscCall(VecZeroEntries(at.older[X])); /* the first step gives the older level no weight, but it must be finite */
    for (int k = R; k <= D; k++) PetscCall(VecCopy(at.newer[k <= N ? k : N], at.older[k]));
  }
  PetscCall(FormSums(state, at.older, at.newer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The second iteration's inner products follow from the first's, since its residual is k1 r + k2 w + k3 r_older. */
static void FindCoefficients(RPipeState *state, RPipeReport *report)
{
  TwoCG           *v     = state->data;
  const PetscReal *sum   = state->sums;
  const PetscReal  gamma = sum[SUM_U1R1], e = gamma / sum[SUM_U1W1], y = v->carry != 0 ? 1 / (1 - gamma * e / v->carry) : 1;
  const PetscReal  k1 = y, k2 = -y * e, k3 = 1 - y;
  const PetscReal  ur = k1 * k1 * gamma + 2 * k1 * k2 * sum[SUM_U1W1] + 2 * k1 * k3 * sum[SUM_U1R0] + k2 * k2 * sum[SUM_M1W1] +
                       2 * k2 * k3 * sum[SUM_U1W0] + k3 * k3 * sum[SUM_U0R0];
  const PetscReal uw = k1 * k1 * sum[SUM_U1W1] + 2 * k1 * k2 * sum[SUM_M1W1] + 2 * k1 * k3 * sum[SUM_U1W0] + k2 * k2 * sum[SUM_M1N1] +
                       2 * k2 * k3 * sum[SUM_M1W0] + k3 * k3 * sum[SUM_U0W0];
  const PetscReal eta = ur / uw, zeta = 1 / (1 - ur / gamma * eta / (y * e));
  const PetscInt  slot = state->step % RPIPE_MAX_HISTORY;

  v->halfSound            = (PetscBool) !(ur / gamma > STEEP_FALL && eta / e > 0 && zeta > 0 && isfinite(zeta));
  v->fellSteeply          = (PetscBool)(state->step && gamma / sum[SUM_U0R0] < STEEP_FALL);
  v->first[slot]          = (RPipeThreeTerm){y, e};
  v->second[slot]         = v->halfSound ? (RPipeThreeTerm){1, 0} : (RPipeThreeTerm){zeta, eta};
  v->carry                = ur * zeta * eta;
  report->count           = v->halfSound ? 1 : 2;
  report->coefficients[0] = (RPipeCoefficients){gamma, gamma, y * e};
  report->coefficients[1] = (RPipeCoefficients){ur, ur, zeta * eta};
  report->drift           = PetscAbsReal(sum[SUM_N1U1] / sum[SUM_M1W1] - 1) + PetscAbsReal(sum[SUM_M1R1] / sum[SUM_U1W1] - 1);
  report->ofP             = gamma;
  report->ofA             = gamma != 0 && sum[SUM_U1W1] != 0 ? sum[SUM_U1W1] / y : sum[SUM_U1W1];
}

static PetscErrorCode Step(RPipeState *state, RPipeReport *report)
{
  const RPipeTwoSteps at = AtStep(state, state->step);

  PetscFunctionBegin;
  PetscCall(RPipeReduceBegin(state, SUM_COUNT));
  if (!state->folded) PetscCall(Extend(state, at.newer, C, C));
  PetscCall(RPipeStepMult(state, (const Vec[]){at.newer[C], at.older[C]}, at.newer[D]));
  PetscCall(Extend(state, at.newer, G, H));
  PetscCall(RPipeReduceEnd(state));
  for (int i = 0; i < 2; i++) report->norm[i] = PetscSqrtReal(PetscAbsReal(state->sums[SUM_NORM0 + i]));
  FindCoefficients(state, report);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Moves x and v on, and overwrites the images of the level W with those of the one after V. */
static PetscErrorCode StepLevel(RPipeState *state, const Vec v[], const Vec w[], int last, RPipeThreeTerm t)
{
  PetscFunctionBegin;
  PetscCall(VecAXPBY(state->p, t.zeta * t.eta, t.zeta - 1, v[U]));
  PetscCall(VecAXPY(state->x, 1, state->p));
  for (int k = R; k <= last; k++) PetscCall(VecAXPBYPCZ(w[k], t.zeta, -t.zeta * t.eta, 1 - t.zeta, v[k], v[k + 2]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Advance(RPipeState *state, PetscBool *needsReplacement)
{
  const TwoCG  *v  = state->data;
  RPipeTwoSteps at = AtStep(state, state->step);

  PetscFunctionBegin;
  if (state->fused) PetscCall(RPipeTwoStepsFused(state, &at));
  else {
    PetscCall(VecCopy(at.older[C], at.nextOlderC));
    PetscCall(VecCopy(at.older[D], at.nextOlderD));
    at.older[C] = at.nextOlderC;
    at.older[D] = at.nextOlderD;
    PetscCall(StepLevel(state, at.newer, at.older, D, at.first));
    if (v->halfSound) PetscCall(VecCopy(at.older[R], at.newer[R]));
    else PetscCall(StepLevel(state, at.older, at.newer, N, at.second));
    PetscCall(FormSums(state, at.older, at.newer));
  }
  state->iteration += v->halfSound ? 1 : 2;
  *needsReplacement = (PetscBool)(v->halfSound || v->fellSteeply);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode OlderIterate(RPipeState *state, Vec *x)
{
  *x = ((TwoCG *)state->data)->olderX;
  return VecWAXPY(*x, -1, state->p, state->x);
}

/* From the level V and the one after it, finds the one before, and takes x and the step v that led to it back too. */
static void UndoLevel(const PetscReal v[], PetscReal after[], RPipeThreeTerm t, PetscReal *x, PetscReal *step)
{
  *x -= *step;
  *step = (*step - t.zeta * t.eta * v[U]) / (t.zeta - 1);
  for (int k = R; k <= N; k++) after[k] = (after[k] - t.zeta * (v[k] - t.eta * v[k + 2])) / (1 - t.zeta);
}

static void ReadLevel(PetscReal *const arrays[], const PetscReal *diagonal, size_t i, int first, int last, PetscReal level[])
{
  for (int k = first; k <= last; k++) level[k] = diagonal && (k == U || k == M) ? diagonal[i] * level[k - 1] : arrays[k][i];
}

static PetscErrorCode Recall(const RPipeState *state, PetscInt step, PetscReal *const level[], PetscReal *const direction[])
{
  const PetscInt lag = state->step - step;
  RPipeTwoSteps  at[RPIPE_MAX_HISTORY];
  PetscReal     *olders[RPIPE_MAX_HISTORY][LEVEL_SIZE], *newers[RPIPE_MAX_HISTORY][LEVEL_SIZE], *diagonal;
  const Vec      folded = state->folded ? state->diagonal : NULL;
  size_t         reals;

  PetscFunctionBegin;
  PetscCall(OpenArrays(1, &folded, 1, &diagonal, &reals));
  for (PetscInt t = 0; t <= lag; t++) {
    at[t] = AtStep(state, step + t);
    PetscCall(OpenArrays(G, at[t].older, G, olders[t], &reals));
    PetscCall(OpenArrays(G, at[t].newer, G, newers[t], &reals));
  }
  for (size_t i = 0; i < reals; i++) {
    PetscReal older[G], newer[G];

    ReadLevel(olders[lag], diagonal, i, X, N, older);
    ReadLevel(newers[lag], diagonal, i, X, N, newer);
    for (PetscInt t = lag - 1; t >= 0; t--) {
      ReadLevel(olders[t + 1], NULL, i, C, D, older);
      UndoLevel(older, newer, at[t].second, &newer[X], &older[X]);
      ReadLevel(newers[t], NULL, i, C, D, newer);
      UndoLevel(newer, older, at[t].first, &newer[X], &older[X]);
    }
    for (int k = X; k <= N; k++) {
      level[N - k][i]     = newer[k];
      direction[N - k][i] = k == X ? older[k] : older[k] - newer[k];
    }
  }
  for (PetscInt t = 0; t <= lag; t++) {
    PetscCall(CloseArrays(G, at[t].older, G, olders[t]));
    PetscCall(CloseArrays(G, at[t].newer, G, newers[t]));
  }
  PetscCall(CloseArrays(1, &folded, 1, &diagonal));
  PetscFunctionReturn(PETSC_SUCCESS);
}

const RPipeMethod RPipeMethodTwoCG = {.name             = "two-iteration pipelined CG",
                                      .dataSize         = sizeof(TwoCG),
                                      .scalarsOffset    = offsetof(TwoCG, first),
                                      .iterationsInStep = 2,
                                      .chainLength      = 6,
                                      .normSums         = SUM_NORM0,
                                      .safer            = RPIPE_SAFER_PIPELINED_CG,
                                      .create           = Create,
                                      .replace          = Replace,
                                      .step             = Step,
                                      .advance          = Advance,
                                      .olderIterate     = OlderIterate,
                                      .recall           = Recall};
