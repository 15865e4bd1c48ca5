#include "methods/lanes.h"
#include "methods/pipelined.h"

#define SLOT(step) ((step) % (RPIPE_MAX_HISTORY + 1))

PetscErrorCode RPipePipelinedCreate(RPipeState *state)
{
  RPipePipelined *v      = state->data;
  Vec *const      once[] = {&v->w, &v->s, &v->z};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(once); i++) PetscCall(RPipeStateNewVec(state, once[i]));
  /* With a folded pass only a replacement needs these two. */
  v->u = state->scratch[0];
  v->q = state->scratch[1];
  if (!state->folded) PetscCall(RPipeStateNewVec(state, &v->u));
  if (!state->folded) PetscCall(RPipeStateNewVec(state, &v->q));
  for (PetscInt i = 0; i < state->history; i++) {
    PetscCall(RPipeStateNewVec(state, &v->m[i]));
    PetscCall(RPipeStateNewVec(state, &v->n[i]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FormSums(RPipeState *state, Vec m)
{
  const RPipePipelined *v = state->data;

  PetscFunctionBegin;
  PetscCall(RPipeLocalSums(state, SUM_RU, 3, (const Vec[]){state->r, v->u, v->w, v->u, RPIPE_NORM_PAIR(state, state->r, v->u)}));
  if (state->folded) PetscCall(RPipeLocalSums(state, SUM_MW, 1, (const Vec[]){m, v->w}));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* x += tp, and the same for its images. */
static PetscErrorCode Move(RPipeState *state, PetscReal t)
{
  const RPipePipelined *v = state->data;

  PetscFunctionBegin;
  PetscCall(VecAXPY(state->x, t, state->p));
  PetscCall(VecAXPY(state->r, -t, v->s));
  PetscCall(VecAXPY(v->u, -t, v->q));
  PetscCall(VecAXPY(v->w, -t, v->z));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*
  The realignment does nothing in exact arithmetic. It restores the orthogonality that the formula for alpha assumes: a line
  search along p, and then the beta that makes the next direction conjugate to p.
*/
PetscErrorCode RPipePipelinedReplace(RPipeState *state, PetscBool hasDirection, const Vec pairs[8])
{
  RPipePipelined *v            = state->data;
  const Vec       directions[] = {state->p, v->s, v->q, v->z};
  const KSP       ksp          = state->ksp;
  const PetscBool hides        = (PetscBool)(hasDirection && !state->method->minimizesResidual); /* CG's sums need neither w nor z */

  PetscFunctionBegin;
  PetscCall(KSP_PCApply(ksp, state->r, v->u));
  if (hasDirection) {
    PetscCall(KSP_MatMult(ksp, state->A, state->p, v->s));
    PetscCall(KSP_PCApply(ksp, v->s, v->q));
  }
  if (hides) PetscCall(RPipeLocalSums(state, 0, 4, pairs));
  if (hides) PetscCall(RPipeReduceBegin(state, 4));
  PetscCall(KSP_MatMult(ksp, state->A, v->u, v->w));
  if (hasDirection) PetscCall(KSP_MatMult(ksp, state->A, v->q, v->z));
  if (hasDirection) PetscCall(hides ? RPipeReduceEnd(state) : RPipeReduce(state, 4, pairs));
  if (hasDirection && isnormal(state->sums[0])) {
    const PetscReal sigma = state->sums[0], t = state->sums[1] / sigma;

    v->sigma     = sigma;
    v->firstBeta = -(state->sums[2] - t * state->sums[3]) / sigma;
    PetscCall(Move(state, t));
  } else {
    v->sigma = v->firstBeta = 0;
    for (int i = 0; i < 4; i++) PetscCall(VecZeroEntries(directions[i]));
  }
  if (state->folded) PetscCall(KSP_PCApply(ksp, v->w, v->m[0]));
  state->local[SUM_OLD_NU] = state->local[SUM_OLD_MW] = state->local[SUM_OLD_MR] = 0;
  PetscCall(FormSums(state, v->m[0]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipePipelinedConclude(RPipeState *state, PetscReal gamma, PetscReal delta, RPipeReport *report)
{
  RPipePipelined *v    = state->data;
  const PetscReal beta = state->step ? gamma / v->gamma : v->firstBeta, *sums = state->sums;

  v->gamma                    = gamma;
  v->sigma                    = delta - beta * beta * v->sigma;
  v->beta[SLOT(state->step)]  = beta;
  v->alpha[SLOT(state->step)] = gamma / v->sigma;
  *report                     = (RPipeReport){
                        .norm = {PetscSqrtReal(PetscAbsReal(sums[SUM_NORM]))}, .count = 1, .coefficients = {{sums[SUM_RU], gamma, gamma / v->sigma}}};
  if (state->step) report->drift = PetscAbsReal(sums[SUM_OLD_NU] / sums[SUM_OLD_MW] - 1);
  if (state->step && !state->folded) report->drift += PetscAbsReal(sums[SUM_OLD_MR] / v->wu - 1);
  v->wu = sums[SUM_WU];
}

/* The arrays of a pass, the read ones first. */
enum {
  D,
  N,
  M,
  X,
  R,
  U,
  W,
  P,
  S,
  Q,
  Z,
  ARRAYS
};

#define STATE_VECTORS(state, v) \
  [D] = (state)->diagonal, [X] = (state)->x, [R] = (state)->r, [P] = (state)->p, [U] = (v)->u, [W] = (v)->w, [S] = (v)->s, [Q] = (v)->q, \
  [Z] = (v)->z

/* A pass makes both squares that can be the norm's. */
enum {
  SUM_RR = SUM_NORM,
  SUM_UU = SUM_COUNT,
  PASS_SUMS
};

INLINED void UpdateLanes(PetscReal *const a[], size_t i, size_t width, PetscBool folded, PetscReal alpha, PetscReal beta, Lanes sums[])
{
  Lanes       r = Load(a[R] + i, width), w = Load(a[W] + i, width);
  const Lanes d = folded ? Load(a[D] + i, width) : (Lanes){0}, n = Load(a[N] + i, width);
  Lanes       m = folded ? d * w : Load(a[M] + i, width);
  Lanes       u = folded ? d * r : Load(a[U] + i, width);
  const Lanes z = n + beta * Load(a[Z] + i, width);
  const Lanes s = w + beta * Load(a[S] + i, width);
  const Lanes p = u + beta * Load(a[P] + i, width);
  const Lanes x = Load(a[X] + i, width) + alpha * p;

  sums[SUM_OLD_NU] += n * u;
  sums[SUM_OLD_MW] += m * w;
  if (!folded) sums[SUM_OLD_MR] += m * r;
  r -= alpha * s;
  w -= alpha * z;
  if (folded) {
    u = d * r;
    m = d * w;
    STORE(a[M] + i, m, width);
  } else {
    const Lanes q = m + beta * Load(a[Q] + i, width);

    u -= alpha * q;
    STORE(a[Q] + i, q, width);
    STORE(a[U] + i, u, width);
  }
  STORE(a[Z] + i, z, width);
  STORE(a[S] + i, s, width);
  STORE(a[P] + i, p, width);
  STORE(a[X] + i, x, width);
  STORE(a[R] + i, r, width);
  STORE(a[W] + i, w, width);
  sums[SUM_RU] += r * u;
  sums[SUM_WU] += w * u;
  sums[SUM_RR] += r * r;
  sums[SUM_UU] += u * u;
  if (folded) sums[SUM_MW] += m * w;
}

FOR_EACH_PROCESSOR static void Update(size_t n, PetscReal *const arrays[], PetscBool folded, KSPNormType norm, PetscReal alpha,
                                      PetscReal beta, PetscReal totals[])
{
  PetscReal *a[ARRAYS]; /* a copy that no store can alias, so it stays in registers */
  Lanes      sums[PASS_SUMS] = {{0}};

  memcpy(a, arrays, sizeof a);
  if (folded) FOR_LANES(n, UpdateLanes(a, i, width, PETSC_TRUE, alpha, beta, sums));
  else FOR_LANES(n, UpdateLanes(a, i, width, PETSC_FALSE, alpha, beta, sums));
  UNROLLED for (int k = 0; k < SUM_COUNT; k++) totals[k] = TOTAL(sums[k]);
  if (norm == KSP_NORM_NATURAL) totals[SUM_NORM] = totals[SUM_RU];
  if (norm == KSP_NORM_PRECONDITIONED) totals[SUM_NORM] = TOTAL(sums[SUM_UU]);
}

PetscErrorCode RPipePipelinedAdvance(RPipeState *state, PetscBool *needsReplacement)
{
  const RPipePipelined *v     = state->data;
  const PetscReal       alpha = v->alpha[SLOT(state->step)], beta = v->beta[SLOT(state->step)];
  const Vec n = RPipeCurrent(state, v->n), m = v->m[(state->step + state->folded) % state->history]; /* a folded pass makes the next */

  PetscFunctionBegin;
  (void)needsReplacement;
  if (state->fused) {
    const Vec  vectors[ARRAYS] = {[N] = n, [M] = m, STATE_VECTORS(state, v)};
    PetscReal *arrays[ARRAYS];
    size_t     reals;

    PetscCall(OpenArrays(ARRAYS, vectors, M, arrays, &reals));
    Update(reals, arrays, state->folded, state->norm, alpha, beta, state->local);
    PetscCall(CloseArrays(ARRAYS, vectors, M, arrays));
    PetscCall(LogFlops(30, reals));
  } else {
    PetscCall(RPipeLocalSums(state, SUM_OLD_NU, 3, (const Vec[]){n, v->u, m, v->w, m, state->r}));
    PetscCall(VecAYPX(v->z, beta, n));
    PetscCall(VecAYPX(v->q, beta, m));
    PetscCall(VecAYPX(v->s, beta, v->w));
    PetscCall(VecAYPX(state->p, beta, v->u));
    PetscCall(Move(state, alpha));
    PetscCall(FormSums(state, m));
  }
  state->gamma = v->gamma;
  state->iteration++;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Runs the recurrences backwards. The chains are w, u, r, x, and alpha times z, q, s, p. */
PetscErrorCode RPipePipelinedRecall(const RPipeState *state, PetscInt step, PetscReal *const level[], PetscReal *const direction[])
{
  const RPipePipelined *v                                       = state->data;
  Vec                   vectors[ARRAYS + 2 * RPIPE_MAX_HISTORY] = {STATE_VECTORS(state, v)};
  const PetscInt        count                                   = PETSC_STATIC_ARRAY_LENGTH(vectors);
  PetscReal            *a[PETSC_STATIC_ARRAY_LENGTH(vectors)], **m = a + ARRAYS, **n = m + RPIPE_MAX_HISTORY;
  size_t                reals;

  PetscFunctionBegin;
  for (PetscInt t = step; t < state->step; t++) {
    vectors[ARRAYS + t - step]                     = v->m[t % state->history];
    vectors[ARRAYS + RPIPE_MAX_HISTORY + t - step] = v->n[t % state->history];
  }
  PetscCall(OpenArrays(count, vectors, count, a, &reals));
  for (size_t i = 0; i < reals; i++) {
    PetscReal x = a[X][i], r = a[R][i], w = a[W][i], p = a[P][i], s = a[S][i], z = a[Z][i];
    PetscReal u = state->folded ? a[D][i] * r : a[U][i], q = state->folded ? a[D][i] * s : a[Q][i];

    for (PetscInt t = state->step - 1; t >= step; t--) {
      const PetscReal alpha = v->alpha[SLOT(t)], beta = v->beta[SLOT(t)];

      x -= alpha * p;
      r += alpha * s;
      u += alpha * q;
      w += alpha * z;
      p = (p - u) / beta;
      s = (s - w) / beta;
      q = (q - m[t - step][i]) / beta;
      z = (z - n[t - step][i]) / beta;
    }
    const PetscReal levels[] = {w, u, r, x}, directions[] = {z, q, s, p};

    for (int k = 0; k < 4; k++) {
      level[k][i]     = levels[k];
      direction[k][i] = v->alpha[SLOT(step - 1)] * directions[k];
    }
  }
  PetscCall(CloseArrays(count, vectors, count, a));
  PetscFunctionReturn(PETSC_SUCCESS);
}
