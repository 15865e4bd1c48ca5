#include "ksp/ending.h"

/* A true residual within this factor of the floor is as good as what CG attains. */
static const PetscReal AT_FLOOR = 6;

PetscBool RPipeUsesTolerances(KSP ksp)
{
  return (PetscBool)(ksp->converged == KSPConvergedDefault && ksp->normtype != KSP_NORM_NONE &&
                     !((KSPConvergedDefaultCtx *)ksp->cnvP)->convmaxits);
}

PetscReal RPipeTolerance(KSP ksp)
{
  const PetscReal initial   = ((KSP_RPipe *)ksp->data)->progress.initialNorm,
                  tolerance = RPipeUsesTolerances(ksp) ? ksp->ttol : ksp->rtol * initial;

  /* One below the precision only stands for "as far as it goes". */
  return ksp->normtype != KSP_NORM_NONE && tolerance > PETSC_MACHINE_EPSILON * initial ? tolerance : 0;
}

PetscErrorCode RPipeReplayFirstTest(KSP ksp)
{
  KSPConvergedReason ignored = KSP_CONVERGED_ITERATING;

  PetscFunctionBegin;
  PetscCall(
    (*ksp->converged)(ksp, 0, ksp->normtype == KSP_NORM_NONE ? 0 : ((KSP_RPipe *)ksp->data)->progress.initialNorm, &ignored, ksp->cnvP));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeIterate(KSP ksp, Vec *x)
{
  const KSP_RPipe *rp = ksp->data;

  *x = ksp->vec_sol;
  return rp->showsOlder ? rp->method->olderIterate(rp->state, x) : PETSC_SUCCESS;
}

/* An asymmetry explains a failure better than the symptom that showed first. */
PetscErrorCode RPipeBlameAsymmetry(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;
  PetscBool  symmetricA, symmetricP;

  PetscFunctionBegin;
  PetscCall(RPipeProbeSymmetry(rp->state, &symmetricA, &symmetricP));
  if (symmetricA && symmetricP) PetscFunctionReturn(PETSC_SUCCESS);
  ksp->reason = KSP_DIVERGED_NONSYMMETRIC;
  rp->remark =
    symmetricA ? "the preconditioner is not symmetric" : "the matrix is not symmetric; if rows were zeroed, use MatZeroRowsColumns()";
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whether the tolerance asks for less than b - Ax can show. The tolerance of the application's own test is unknown. */
static PetscBool Unattainable(KSP ksp, PetscReal claimed)
{
  return (PetscBool)((ksp->converged == KSPConvergedDefault ? ksp->ttol : claimed) < ((KSP_RPipe *)ksp->data)->progress.floor / 2);
}

/* Puts the true norm to the test, since the recursive one has passed it or has sunk below the floor. */
static PetscErrorCode Confirm(KSP ksp, PetscReal claimed, PetscBool *needsReplacement)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;
  PetscReal      actual;
  Vec            x;

  PetscFunctionBegin;
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(RPipeTrueNorm(rp->state, x, &actual));
  /* The application's own test may count its calls, so it is not asked again over rounding. */
  if (ksp->reason > 0 && actual <= (ksp->converged == KSPConvergedDefault ? 1 : 1.001) * claimed) PetscFunctionReturn(PETSC_SUCCESS);
  ksp->reason = KSP_CONVERGED_ITERATING;
  PetscCall((*ksp->converged)(ksp, ksp->its, actual, &ksp->reason, ksp->cnvP));
  /* A solve starts from true values, so at iteration 0 only an underflow can be behind this, which CheckForms() reports. */
  if (ksp->reason || !ksp->its) PetscFunctionReturn(PETSC_SUCCESS);
  const PetscBool drifted = (PetscBool) !(actual < 2 * claimed); /* if not, a few more iterations may do */

  if (drifted) PetscCall(RPipeFloor(rp->state, x, &progress->floor));
  PetscCall(
    PetscInfo(ksp, "The true residual norm %g refutes %g; the floor is %g\n", (double)actual, (double)claimed, (double)progress->floor));
  if ((Unattainable(ksp, claimed) && actual < AT_FLOOR * progress->floor) ||
      (drifted && progress->refutedNorm > 0 && !(actual < progress->refutedNorm / 2))) {
    ksp->reason = KSP_DIVERGED_BREAKDOWN;
    ksp->rnorm  = actual;
    rp->remark  = "the tolerance is below the accuracy that can be attained";
  } else if (drifted) {
    progress->refutedNorm = progress->normAtFloor = rp->watch.latestNorm = actual;
    rp->watch.refuted = *needsReplacement = PETSC_TRUE;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Test(KSP ksp, PetscInt iteration, PetscReal norm, PetscBool *needsReplacement)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  ksp->its   = iteration;
  ksp->rnorm = ksp->normtype == KSP_NORM_NONE ? 0 : norm;
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));
  PetscCall(KSPMonitor(ksp, iteration, ksp->rnorm));
  PetscCall((*ksp->converged)(ksp, iteration, ksp->rnorm, &ksp->reason, ksp->cnvP));
  const PetscBool claims = (PetscBool)(ksp->reason > 0 && ksp->reason != KSP_CONVERGED_ITS && ksp->normtype != KSP_NORM_NONE);

  if (claims || (!ksp->reason && RPipeUsesTolerances(ksp) && norm < rp->progress.floor && Unattainable(ksp, norm)))
    PetscCall(Confirm(ksp, norm, needsReplacement));
  if (!ksp->reason && iteration >= ksp->max_it) ksp->reason = KSP_DIVERGED_ITS;
  if (ksp->reason == KSP_DIVERGED_DTOL) PetscCall(RPipeBlameAsymmetry(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* As KSPCheckDot(), which does not return to its caller. */
static PetscErrorCode EndIfNotFinite(KSP ksp, PetscReal value)
{
  PetscFunctionBegin;
  KSPCheckDot(ksp, value);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Like KSPCG, the methods take operators that are definite of either sign. */
static PetscErrorCode CheckForms(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  if (rp->watch.signOfA == 0) {
    rp->watch.signOfA = report->ofA < 0 ? -1 : 1;
    rp->watch.signOfP = report->ofP < 0 ? -1 : 1;
  }
  if (isnormal(report->ofA) && isnormal(report->ofP) && rp->watch.signOfA * report->ofA > 0 && rp->watch.signOfP * report->ofP > 0)
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(EndIfNotFinite(ksp, rp->watch.latestNorm + report->ofA + report->ofP));
  if (ksp->reason) PetscFunctionReturn(PETSC_SUCCESS);
  /* Only values that a replacement has just recomputed can convict the operators. */
  *needsReplacement = (PetscBool)(rp->state->step > 0);
  if (*needsReplacement) PetscFunctionReturn(PETSC_SUCCESS);
  if (!isnormal(report->ofA) && !isnormal(report->ofP) && rp->watch.latestNorm < 1e-100) {
    /* r has vanished. With no tolerance to meet, that is convergence, as it is for KSPCG. */
    ksp->reason = ksp->normtype == KSP_NORM_NONE || (ksp->its && !RPipeUsesTolerances(ksp)) ? KSP_CONVERGED_ATOL : KSP_DIVERGED_BREAKDOWN;
    if (ksp->reason < 0) rp->remark = "the inner products underflow; scale b";
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  ksp->reason = rp->watch.signOfP * report->ofP > 0 ? KSP_DIVERGED_INDEFINITE_MAT : KSP_DIVERGED_INDEFINITE_PC;
  if (report->ofA == 0 && report->ofP == 0) ksp->reason = KSP_DIVERGED_BREAKDOWN;
  PetscCall(RPipeBlameAsymmetry(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeJudge(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;
  const PetscInt count    = rp->method->iterationsInStep;

  PetscFunctionBegin;
  *needsReplacement    = PETSC_FALSE;
  rp->watch.latestNorm = report->norm[count - 1];
  rp->watch.peakNorm   = rp->state->step ? PetscMax(rp->watch.peakNorm, rp->watch.latestNorm) : rp->watch.latestNorm;
  if (!rp->state->iteration)
    progress->initialNorm = progress->normAtFloor = progress->bestNorm = progress->bestNormAtProbe = rp->watch.latestNorm;
  progress->bestNorm = PetscMin(progress->bestNorm, rp->watch.latestNorm);
  /* The iterations that a recovery repeats are not shown twice. */
  for (PetscInt k = 0; k < count && !*needsReplacement; k++) {
    const PetscInt iteration = rp->state->iteration - (count - 1 - k);

    if (iteration <= rp->journal.reported) continue;
    rp->showsOlder = (PetscBool)(k < count - 1);
    PetscCall(Test(ksp, iteration, report->norm[k], needsReplacement));
    if (ksp->reason) PetscFunctionReturn(PETSC_SUCCESS);
    rp->showsOlder            = PETSC_FALSE;
    rp->journal.reported      = iteration;
    rp->journal.historyLength = ksp->res_hist_len;
  }
  if (!*needsReplacement) PetscCall(CheckForms(ksp, report, needsReplacement));
  PetscFunctionReturn(PETSC_SUCCESS);
}
