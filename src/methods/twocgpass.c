/* The fused pass of two-iteration pipelined CG. */
#include "methods/lanes.h"
#include "methods/twocg.h"

/* The arrays of a pass. */
enum {
  DIAGONAL,
  OLDER,
  NEWER  = OLDER + LEVEL_SIZE,
  NEXT_C = NEWER + LEVEL_SIZE,
  NEXT_OLDER_C,
  NEXT_OLDER_D,
  ARRAYS
};

/* These are P times the vector before them. */
INLINED PetscBool IsImageUnderP(int k)
{
  return (PetscBool)(k == U || k == M || k == C || k == G);
}

INLINED void LoadLevel(PetscReal *const a[], size_t i, size_t width, int last, const Lanes *diagonal, Lanes level[])
{
  UNROLLED for (int k = X; k <= last; k++) level[k] = diagonal && IsImageUnderP(k) ? *diagonal * level[k - 1] : Load(a[k] + i, width);
}

/* Overwrites the images of the level W with those of the one after V. */
INLINED void StepLevel(const Lanes v[], Lanes w[], int last, RPipeThreeTerm t, const Lanes *diagonal)
{
  UNROLLED for (int k = R; k <= last; k++) w[k] =
    diagonal && IsImageUnderP(k) ? *diagonal * w[k - 1] : w[k] + t.zeta * (v[k] - w[k] - t.eta * v[k + 2]);
}

INLINED void UpdateLanes(PetscReal *const a[], size_t i, size_t width, PetscBool folded, int normed, const RPipeTwoSteps *t, Lanes sums[])
{
  Lanes        older[LEVEL_SIZE], newer[LEVEL_SIZE], d;
  const Lanes *diagonal = folded ? &d : NULL;

  if (folded) d = Load(a[DIAGONAL] + i, width);
  LoadLevel(a + OLDER, i, width, D, diagonal, older);
  LoadLevel(a + NEWER, i, width, H, diagonal, newer);
  const Lanes firstV = t->first.zeta * t->first.eta * newer[U] + (t->first.zeta - 1) * older[X];

  StepLevel(newer, older, D, t->first, diagonal);
  const Lanes secondV = t->second.zeta * t->second.eta * older[U] + (t->second.zeta - 1) * firstV;

  StepLevel(older, newer, N, t->second, diagonal);
  newer[X] += firstV + secondV;
  older[X] = secondV + t->firstInV * firstV;
  UNROLLED for (int k = X; k <= N; k++)
  {
    if (folded && IsImageUnderP(k)) continue;
    STORE(a[OLDER + k] + i, older[k], width);
    STORE(a[NEWER + k] + i, newer[k], width);
  }
  if (a[NEXT_OLDER_C]) STORE(a[NEXT_OLDER_C] + i, older[C], width);
  STORE(a[NEXT_OLDER_D] + i, older[D], width);
  if (folded) STORE(a[NEXT_C] + i, d * newer[N], width);
  sums[SUM_U1R1] += newer[U] * newer[R];
  sums[SUM_U1W1] += newer[U] * newer[W];
  sums[SUM_U1W0] += newer[U] * older[W];
  sums[SUM_M1N1] += newer[M] * newer[N];
  sums[SUM_M1W0] += newer[M] * older[W];
  sums[SUM_U0W0] += older[U] * older[W];
  sums[SUM_U1R0] += newer[U] * older[R];
  sums[SUM_U0R0] += older[U] * older[R];
  sums[SUM_M1W1] += newer[M] * newer[W];
  sums[SUM_N1U1] += newer[N] * newer[U];
  sums[SUM_M1R1] += newer[M] * newer[R];
  sums[SUM_NORM0] += normed == U ? older[U] * older[U] : older[R] * older[R];
  sums[SUM_NORM1] += normed == U ? newer[U] * newer[U] : newer[R] * newer[R];
}

FOR_EACH_PROCESSOR static void Update(size_t n, PetscReal *const arrays[], PetscBool folded, int normed, const RPipeTwoSteps *t,
                                      PetscReal totals[])
{
  PetscReal *a[ARRAYS]; /* a copy that no store can alias */
  Lanes      sums[SUM_COUNT] = {{0}};

  const RPipeTwoSteps steps = *t;

  memcpy(a, arrays, sizeof a);
  if (folded) FOR_LANES(n, UpdateLanes(a, i, width, PETSC_TRUE, normed, &steps, sums));
  else FOR_LANES(n, UpdateLanes(a, i, width, PETSC_FALSE, normed, &steps, sums));
  UNROLLED for (int k = 0; k < SUM_COUNT; k++) totals[k] = TOTAL(sums[k]);
}

PetscErrorCode RPipeTwoStepsFused(RPipeState *state, const RPipeTwoSteps *steps)
{
  Vec        vectors[ARRAYS] = {[DIAGONAL] = state->diagonal, [NEXT_C] = steps->nextC, [NEXT_OLDER_D] = steps->nextOlderD};
  PetscReal *arrays[ARRAYS];
  size_t     reals;

  PetscFunctionBegin;
  if (!state->folded || state->scatter) vectors[NEXT_OLDER_C] = steps->nextOlderC; /* otherwise nothing reads it */
  memcpy(vectors + OLDER, steps->older, sizeof steps->older);
  memcpy(vectors + NEWER, steps->newer, sizeof steps->newer);
  PetscCall(OpenArrays(ARRAYS, vectors, OLDER, arrays, &reals));
  Update(reals, arrays, state->folded, state->norm == KSP_NORM_PRECONDITIONED ? U : R, steps, state->local);
  PetscCall(CloseArrays(ARRAYS, vectors, OLDER, arrays));
  if (state->norm == KSP_NORM_NATURAL) {
    state->local[SUM_NORM0] = state->local[SUM_U0R0];
    state->local[SUM_NORM1] = state->local[SUM_U1R1];
  }
  PetscCall(LogFlops(state->folded ? 84 : 96, reals));
  PetscFunctionReturn(PETSC_SUCCESS);
}
