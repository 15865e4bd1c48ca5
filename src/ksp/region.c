/* KSPCG's trust region, after Steihaug and Toint. It needs inner products with x in each iteration, so it takes plain CG steps. */
#include "ksp/solver.h"

enum {
  XX,
  XP,
  PP,
  XB,
  XR,
  SUMS
};

PetscBool RPipeHasRegion(KSP ksp)
{
  const RPipeOptions *options = &RPIPE(ksp)->options;

  return (PetscBool)(options->radius > 0 || options->objectiveTarget < 0 || RPipeAcceptsNegativeCurvature(ksp));
}

PetscErrorCode RPipeKeepInRegion(KSP ksp, const RPipeReport *report)
{
  const KSP_RPipe *rp  = ksp->data;
  RPipeState      *s   = rp->state;
  const PetscReal *sum = s->sums, alpha = report->coefficients[0].alpha, room = PetscSqr(rp->options.radius);
  const PetscBool  curved = (PetscBool)(ksp->reason == KSP_DIVERGED_INDEFINITE_MAT);

  PetscFunctionBegin;
  if (ksp->reason && !curved) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeReduce(s, SUMS, (const Vec[]){s->x, s->x, s->x, s->p, s->p, s->p, s->x, s->b, s->x, s->r}));
  if (rp->options.objectiveTarget < 0 && -(sum[XB] + sum[XR]) / 2 <= rp->options.objectiveTarget) {
    ksp->reason = KSP_CONVERGED_ATOL;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  const PetscBool leaves = (PetscBool)(room > 0 && (curved || sum[XX] + alpha * (2 * sum[XP] + alpha * sum[PP]) > room));

  if (leaves && sum[PP] > 0 && sum[XX] <= room)
    PetscCall(VecAXPY(s->x, (PetscSqrtReal(sum[XP] * sum[XP] + sum[PP] * (room - sum[XX])) - sum[XP]) / sum[PP], s->p));
  if (leaves && !curved) ksp->reason = KSP_CONVERGED_STEP_LENGTH;
  if (curved && RPipeAcceptsNegativeCurvature(ksp)) ksp->reason = KSP_CONVERGED_NEG_CURVE;
  if (leaves || curved) ksp->its++; /* KSPCG counts the iteration that it cuts short */
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMeasureObjective(KSP ksp)
{
  KSP_RPipe  *rp = ksp->data;
  RPipeState *s  = rp->state;

  PetscFunctionBegin;
  PetscCall(RPipeResidual(s, s->x, s->scratch[0]));
  PetscCall(RPipeReduce(s, 2, (const Vec[]){s->x, s->b, s->x, s->scratch[0]}));
  rp->objective = -(s->sums[0] + s->sums[1]) / 2;
  PetscFunctionReturn(PETSC_SUCCESS);
}
