/* Measurements that do not trust the recurrences. They leave the method's vectors and its local sums alone. */
#include "methods/method.h"

PetscErrorCode RPipeResidual(RPipeState *s, Vec x, Vec r)
{
  PetscFunctionBegin;
  PetscCall(KSP_MatMult(s->ksp, s->A, x, r));
  PetscCall(VecAYPX(r, -1, s->b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Norm(RPipeState *s, PetscReal *norm)
{
  const Vec   r = s->scratch[0], u = s->scratch[1];
  PetscScalar square;

  PetscFunctionBegin;
  if (s->norm != KSP_NORM_UNPRECONDITIONED) PetscCall(KSP_PCApply(s->ksp, r, u));
  PetscCall(VecDot(s->norm == KSP_NORM_PRECONDITIONED ? u : r, s->norm == KSP_NORM_UNPRECONDITIONED ? r : u, &square));
  *norm = PetscSqrtReal(PetscAbsReal(PetscRealPart(square)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNormOfScratch(RPipeState *s, PetscReal *norm)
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
  PetscCall(RPipeResidual(s, x, s->scratch[0]));
  PetscCall(RPipeNormOfScratch(s, norm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A(cx)/c and Ax differ by rounding alone, and each has an error of its own. */
PetscErrorCode RPipeFloor(RPipeState *s, Vec x, PetscReal *floor)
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

PetscErrorCode RPipeProbeSymmetry(RPipeState *s, PetscBool *symmetricA, PetscBool *symmetricP)
{
  const Vec u = s->scratch[0], w = s->scratch[1];
  Vec       m, n;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(u, &m));
  PetscCall(VecDuplicate(u, &n));
  PetscCall(KSP_PCApply(s->ksp, s->r, u));
  PetscCall(KSP_MatMult(s->ksp, s->A, u, w));
  PetscCall(KSP_PCApply(s->ksp, w, m));
  PetscCall(KSP_MatMult(s->ksp, s->A, m, n));
  PetscCall(LooksSymmetric(u, w, m, n, symmetricA));
  PetscCall(LooksSymmetric(s->r, u, w, m, symmetricP));
  PetscCall(VecDestroy(&m));
  PetscCall(VecDestroy(&n));
  PetscFunctionReturn(PETSC_SUCCESS);
}
