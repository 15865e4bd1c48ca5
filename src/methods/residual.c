/* Measurements that do not trust the recurrences. They leave the method's vectors and its local sums alone. */
#include "methods/method.h"

PetscErrorCode RPipeResidual(const RPipeState *s, Vec x, Vec r)
{
  PetscFunctionBegin;
  PetscCall(KSP_MatMult(s->ksp, s->A, x, r));
  PetscCall(VecAYPX(r, -1, s->b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Norm(const RPipeState *s, PetscReal *norm)
{
  const Vec   r = s->scratch[0], u = s->scratch[1];
  PetscScalar square;

  PetscFunctionBegin;
  if (s->norm != KSP_NORM_UNPRECONDITIONED) PetscCall(KSP_PCApply(s->ksp, r, u));
  PetscCall(VecDot(RPIPE_NORM_PAIR(s, r, u), &square));
  *norm = PetscSqrtReal(PetscAbsReal(PetscRealPart(square)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNormOfScratch(const RPipeState *s, PetscReal *norm)
{
  const PetscReal lift = 0x1p600;

  PetscFunctionBegin;
  PetscCall(Norm(s, norm));
  if (!(*norm < 1e-150)) PetscFunctionReturn(PETSC_SUCCESS);
  /* The squares may have underflowed, which would pass for convergence. */
  PetscCall(VecScale(s->scratch[0], lift));
  PetscCall(Norm(s, norm));
  *norm /= lift;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTrueNorm(RPipeState *s, Vec x, PetscReal *norm)
{
  PetscFunctionBegin;
  if (!s->hasResidual || x != s->x) PetscCall(RPipeResidual(s, x, s->scratch[0]));
  s->hasResidual = PETSC_FALSE;
  PetscCall(RPipeNormOfScratch(s, norm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMeasureGap(RPipeState *s, PetscReal *gap)
{
  const Vec       miss   = s->scratch[1];
  const PetscReal kept[] = {s->local[0], s->local[1]};

  PetscFunctionBegin;
  if (!s->hasResidual) PetscCall(RPipeResidual(s, s->x, s->scratch[0]));
  s->hasResidual = PETSC_TRUE;
  PetscCall(VecWAXPY(miss, -1, s->r, s->scratch[0]));
  PetscCall(RPipeReduce(s, 2, (const Vec[]){miss, miss, s->r, s->r}));
  memcpy(s->local, kept, sizeof kept);
  *gap = s->sums[1] > 1e-200 ? PetscSqrtReal(s->sums[0] / s->sums[1]) : PETSC_INFINITY; /* or the squares may have underflowed */
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A(cx)/c and Ax differ by rounding alone, and each has an error of its own. */
PetscErrorCode RPipeFloor(const RPipeState *s, Vec x, PetscReal *floor)
{
  const PetscReal c = 1.0471975511965976;

  PetscFunctionBegin;
  PetscCall(VecAXPBY(s->scratch[0], c, 0, x));
  PetscCall(KSP_MatMult(s->ksp, s->A, s->scratch[0], s->scratch[1]));
  PetscCall(KSP_MatMult(s->ksp, s->A, x, s->scratch[0]));
  PetscCall(VecAXPY(s->scratch[0], -1 / c, s->scratch[1]));
  PetscCall(RPipeNormOfScratch(s, floor));
  *floor /= PETSC_SQRT2;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The same numbers from 0 to 1, whatever the layout. */
static PetscErrorCode FillWithNoise(Vec v, uint64_t seed)
{
  PetscScalar *values;
  PetscInt     first, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(v, &first, &end));
  PetscCall(VecGetArrayWrite(v, &values));
  for (PetscInt row = first; row < end; row++) {
    const uint64_t mixed = ((uint64_t)row + (seed << 40)) * 0x9e3779b97f4a7c15U;

    values[row - first] = 0x1p-53 * (PetscReal)((mixed ^ mixed >> 32) * 0x9e3779b97f4a7c15U >> 11);
  }
  PetscCall(VecRestoreArrayWrite(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ApplyA(RPipeState *s, Vec v, Vec image)
{
  return KSP_MatMult(s->ksp, s->A, v, image);
}

static PetscErrorCode ApplyP(RPipeState *s, Vec v, Vec image)
{
  return KSP_PCApply(s->ksp, v, image);
}

/* Takes the images of two uneven parts of v from scratch[0]. A multiple of v would not do: inexact operators scale exactly. */
static PetscErrorCode SubtractParts(RPipeState *s, PetscErrorCode (*apply)(RPipeState *, Vec, Vec), Vec v)
{
  Vec part;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(v, &part));
  PetscCall(FillWithNoise(part, 1));
  PetscCall(VecPointwiseMult(part, part, v));
  for (int half = 0; half < 2; half++) {
    if (half) PetscCall(VecAYPX(part, -1, v));
    PetscCall(apply(s, part, s->scratch[1]));
    PetscCall(VecAXPY(s->scratch[0], -1, s->scratch[1]));
  }
  PetscCall(VecDestroy(&part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeFloorOfInexact(RPipeState *s, Vec x, PetscReal *floor)
{
  PetscFunctionBegin;
  PetscCall(ApplyA(s, x, s->scratch[0]));
  PetscCall(SubtractParts(s, ApplyA, x));
  PetscCall(RPipeNormOfScratch(s, floor));
  *floor /= PETSC_SQRT2;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeProbeLinearity(RPipeState *s, PetscBool *linearP)
{
  PetscReal size, miss;

  PetscFunctionBegin;
  PetscCall(ApplyP(s, s->r, s->scratch[0]));
  PetscCall(VecNorm(s->scratch[0], NORM_2, &size));
  PetscCall(SubtractParts(s, ApplyP, s->r));
  PetscCall(VecNorm(s->scratch[0], NORM_2, &miss));
  *linearP = (PetscBool) !(miss > PETSC_SQRT_MACHINE_EPSILON * size);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Compares (b, Ba) with (a, Bb). */
static PetscErrorCode LooksSymmetric(Vec a, Vec Ba, Vec b, Vec Bb, PetscBool *symmetric)
{
  const Vec   images[] = {Ba, Bb};
  PetscScalar withA[2], withB[2];

  PetscFunctionBegin;
  PetscCall(VecMDot(a, 2, images, withA));
  PetscCall(VecMDot(b, 2, images, withB));
  const PetscReal scale = PetscSqrtReal(PetscAbsScalar(withA[0])) * PetscSqrtReal(PetscAbsScalar(withB[1])) + PetscAbsScalar(withB[0]);

  *symmetric = (PetscBool) !(PetscAbsScalar(withB[0] - PetscConj(withA[1])) > 1e-6 * scale);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* With u = Pr, w = Au, m = Pw and n = Am. P is taken without the null space, whose removal is symmetric only on the range of A. */
static PetscErrorCode ProbeFrom(RPipeState *s, Vec r, const Vec work[2], PetscBool *symmetricA, PetscBool *symmetricP)
{
  const Vec u = s->scratch[0], w = s->scratch[1], m = work[0], n = work[1];
  PetscBool symmetric;

  PetscFunctionBegin;
  PetscCall(PCApply(s->ksp->pc, r, u));
  PetscCall(KSP_MatMult(s->ksp, s->A, u, w));
  PetscCall(PCApply(s->ksp->pc, w, m));
  PetscCall(KSP_MatMult(s->ksp, s->A, m, n));
  PetscCall(LooksSymmetric(u, w, m, n, &symmetric));
  if (symmetric) *symmetricA = PETSC_TRUE;
  PetscCall(LooksSymmetric(r, u, w, m, &symmetric));
  if (symmetric) *symmetricP = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* r alone can mislead: in the null space of a singular A, its images are rounding error. So a vector in A's range must agree. */
PetscErrorCode RPipeProbeSymmetry(RPipeState *s, PetscBool *symmetricA, PetscBool *symmetricP)
{
  Vec *work;

  PetscFunctionBegin;
  *symmetricA = *symmetricP = PETSC_FALSE;
  PetscCall(VecDuplicateVecs(s->r, 3, &work));
  PetscCall(ProbeFrom(s, s->r, work, symmetricA, symmetricP));
  if (!*symmetricA || !*symmetricP) {
    PetscCall(FillWithNoise(work[0], 2));
    PetscCall(KSP_MatMult(s->ksp, s->A, work[0], work[2]));
    PetscCall(ProbeFrom(s, work[2], work, symmetricA, symmetricP));
  }
  PetscCall(VecDestroyVecs(3, &work));
  PetscFunctionReturn(PETSC_SUCCESS);
}
