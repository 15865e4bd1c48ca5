#include "ksp/ending.h"
#include "ksp/region.h"

/* A true residual within this factor of the floor is as good as what CG attains. */
static const PetscReal AT_FLOOR = 6;
/* One that further iterations do not reduce may be this far above it, since the floor is an estimate. */
static const PetscReal NEAR_ENOUGH = 30;
/* If the floor is above this share of b, x has blown up or the system is singular to working precision. */
static const PetscReal MEANINGFUL = 1e-3;
/* b - Ax goes on falling for a while after a preconditioned norm has passed its floor. */
static const PetscReal FAR_BELOW_FLOOR = 1e-3;
/* A tolerance that is near the floor is pursued for this share of the iterations that it took to claim it. */
static const PetscReal PURSUIT          = 0.1;
static const PetscInt  WORTH_EXPLAINING = 100;
/* P is taken to stretch the rounding errors of r by no more than this many times what it stretches r. */
static const PetscReal WORST_CONDITION = 1e6;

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
  return rp->showsOlder ? rp->state->method->olderIterate(rp->state, x) : PETSC_SUCCESS;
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

/* Whether a true norm is within the factor of the floor, and that floor is low enough for x to be called a solution. */
static PetscErrorCode IsAtFloor(KSP ksp, Vec x, PetscReal actual, PetscReal factor, PetscInt updates, PetscBool *atFloor)
{
  KSP_RPipe *rp = ksp->data;
  PetscReal  floor, sizeOfB;

  PetscFunctionBegin;
  factor += PetscSqrtReal((PetscReal)updates); /* each update of x that r has not seen adds a rounding error, in CG too */
  PetscCall(RPipeFloor(rp->state, x, &rp->progress.floor));
  floor = rp->progress.floor;
  if (!(actual < factor * floor)) PetscCall(RPipeFloorOfInexact(rp->state, x, &floor));
  rp->progress.floor = PetscMax(rp->progress.floor, floor);
  *atFloor           = (PetscBool)(actual < factor * floor);
  if (!*atFloor || rp->options.strict) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecCopy(rp->state->b, rp->state->scratch[0]));
  PetscCall(RPipeNormOfScratch(rp->state, &sizeOfB));
  *atFloor = (PetscBool)(actual < MEANINGFUL * sizeOfB);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeIsAtAttainableAccuracy(KSP ksp, Vec x, PetscReal trueNorm, PetscBool *attained)
{
  *attained = PETSC_FALSE;
  return ((KSP_RPipe *)ksp->data)->options.strict ? PETSC_SUCCESS : IsAtFloor(ksp, x, trueNorm, NEAR_ENOUGH, ksp->its, attained);
}

/* The true norm has failed the test. Ends the solve, or asks for b - Ax in the place of an r that has drifted. */
static PetscErrorCode Refute(KSP ksp, Vec x, PetscReal claimed, PetscReal actual, PetscBool *needsReplacement)
{
  KSP_RPipe      *rp       = ksp->data;
  RPipeProgress  *progress = &rp->progress;
  const PetscBool strict = rp->options.strict, stuck = (PetscBool)(progress->refutedNorm > 0 && !(actual < progress->refutedNorm / 2));
  PetscBool       atFloor;

  PetscFunctionBegin;
  if (!progress->firstRefuted) progress->firstRefuted = ksp->its;
  const PetscBool tired = (PetscBool)((!strict && ksp->its > (1 + PURSUIT) * (PetscReal)progress->firstRefuted) || ksp->its >= ksp->max_it);

  PetscCall(IsAtFloor(ksp, x, actual, stuck ? NEAR_ENOUGH : AT_FLOOR, ksp->its - (PetscInt)progress->trueAt, &atFloor));
  PetscCall(
    PetscInfo(ksp, "The true residual norm %g refutes %g; the floor is %g\n", (double)actual, (double)claimed, (double)progress->floor));
  if (atFloor && (stuck || tired || Unattainable(ksp, claimed))) {
    ksp->reason = strict ? KSP_DIVERGED_BREAKDOWN : KSP_CONVERGED_HAPPY_BREAKDOWN;
    rp->remark  = "the tolerance is below the accuracy that can be attained";
  } else if (actual < 2 * claimed) PetscFunctionReturn(PETSC_SUCCESS);
  else if (stuck && !rp->state->method->safer) {
    ksp->reason = KSP_DIVERGED_BREAKDOWN;
    rp->remark  = "b - Ax no longer falls, and is far from the tolerance";
    PetscCall(RPipeBlameAsymmetry(ksp));
  } else {
    progress->refutedNorm = progress->normAtFloor = rp->watch.latestNorm = actual;
    rp->watch.unsound                                                    = stuck;
    rp->watch.refuted = *needsReplacement = PETSC_TRUE;
  }
  if (ksp->reason) ksp->rnorm = actual;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Confirms a claim with no application of P, if b - Ax is so close to r, and u to Pr, that no P could use up the margin. */
static PetscErrorCode ConfirmByGap(KSP ksp, PetscReal claimed, PetscBool *confirmed)
{
  const KSP_RPipe *rp      = ksp->data;
  RPipeState      *s       = rp->state;
  const PetscReal  allowed = (ksp->ttol / claimed - 1) / WORST_CONDITION - rp->watch.drift;
  PetscReal        gap;

  PetscFunctionBegin;
  *confirmed = PETSC_FALSE;
  if (ksp->reason <= 0 || ksp->converged != KSPConvergedDefault || s->norm == KSP_NORM_UNPRECONDITIONED) PetscFunctionReturn(PETSC_SUCCESS);
  /* Jacobi costs less than this, and plain CR does not watch its u. */
  if (s->diagonal || s->method == &RPipeMethodPlainCR || rp->showsOlder) PetscFunctionReturn(PETSC_SUCCESS);
  if (!(claimed > 1e-100) || !(allowed * claimed > PETSC_MACHINE_EPSILON * ksp->rnorm0)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeMeasureGap(s, &gap));
  *confirmed = (PetscBool)(gap < PetscMin(allowed, 1 / WORST_CONDITION));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Puts the true norm to the test, since the recursive one has passed it or has sunk below the floor. */
static PetscErrorCode Confirm(KSP ksp, PetscReal claimed, PetscBool *needsReplacement)
{
  PetscBool confirmed;
  PetscReal actual;
  Vec       x;

  PetscFunctionBegin;
  PetscCall(ConfirmByGap(ksp, claimed, &confirmed));
  if (confirmed) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(RPipeTrueNorm(((KSP_RPipe *)ksp->data)->state, x, &actual));
  /* The application's own test may count its calls, so it is not asked again over rounding. */
  if (ksp->reason > 0 && actual <= (ksp->converged == KSPConvergedDefault ? 1 : 1.001) * claimed) PetscFunctionReturn(PETSC_SUCCESS);
  ksp->reason = KSP_CONVERGED_ITERATING;
  PetscCall((*ksp->converged)(ksp, ksp->its, actual, &ksp->reason, ksp->cnvP));
  /* A solve starts from true values, so at iteration 0 only an underflow can be behind this, which CheckForms() reports. */
  if (ksp->reason || !ksp->its) PetscFunctionReturn(PETSC_SUCCESS);
  /* While the two are close, a few more iterations may do. */
  if (!(actual < 2 * claimed) || Unattainable(ksp, claimed)) PetscCall(Refute(ksp, x, claimed, actual, needsReplacement));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whether the recursive norm is so low that further iterations cannot improve on the x that CG would give. */
static PetscBool HasSunk(KSP ksp, PetscReal norm)
{
  const KSP_RPipe *rp      = ksp->data;
  const PetscBool  lingers = (PetscBool)(!rp->options.strict && ksp->normtype != KSP_NORM_UNPRECONDITIONED && ksp->its < ksp->max_it);
  const PetscReal  gapOfCG = PetscMax(1, PetscSqrtReal((PetscReal)ksp->its) / 3); /* in floors */

  return (PetscBool)(norm < (lingers ? FAR_BELOW_FLOOR : gapOfCG) * rp->progress.floor && Unattainable(ksp, norm));
}

/* The reason stays that of KSPCG, on which an outer solver may count. A long solve is worth the search for a cause. */
static PetscErrorCode RunOut(KSP ksp)
{
  PetscFunctionBegin;
  if (ksp->its >= WORTH_EXPLAINING && RPipeUsesTolerances(ksp)) PetscCall(RPipeBlameAsymmetry(ksp));
  ksp->reason = KSP_DIVERGED_ITS;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Test(KSP ksp, PetscInt iteration, PetscReal norm, PetscBool *needsReplacement)
{
  PetscFunctionBegin;
  ksp->its   = iteration;
  ksp->rnorm = ksp->normtype == KSP_NORM_NONE ? 0 : norm;
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));
  PetscCall(KSPMonitor(ksp, iteration, ksp->rnorm));
  PetscCall((*ksp->converged)(ksp, iteration, ksp->rnorm, &ksp->reason, ksp->cnvP));
  const PetscBool claims = (PetscBool)(ksp->reason > 0 && ksp->reason != KSP_CONVERGED_ITS && ksp->normtype != KSP_NORM_NONE);

  if (claims || (!ksp->reason && RPipeUsesTolerances(ksp) && HasSunk(ksp, norm))) PetscCall(Confirm(ksp, norm, needsReplacement));
  if (!ksp->reason && iteration >= ksp->max_it) PetscCall(RunOut(ksp));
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
  /* Pipelined values can have drifted, so only plain steps convict the operators. */
  const PetscBool vanished = (PetscBool)(!isnormal(report->ofA) && !isnormal(report->ofP) && rp->watch.latestNorm < 1e-100);

  rp->watch.unsound = *needsReplacement = (PetscBool)(rp->state->method->safer && (rp->state->step > 0 || !vanished));
  if (*needsReplacement) PetscFunctionReturn(PETSC_SUCCESS);
  if (vanished) {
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

PetscErrorCode RPipeTestNorms(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;
  const PetscInt count    = rp->state->method->iterationsInStep;

  PetscFunctionBegin;
  rp->watch.latestNorm = report->norm[count - 1];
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
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeJudge(KSP ksp, RPipeReport *report, PetscBool *needsReplacement)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  rp->watch.normBefore = rp->watch.normOfStep;
  rp->watch.normOfStep = report->norm[rp->state->method->iterationsInStep - 1];
  if (!*needsReplacement) PetscCall(RPipeTestNorms(ksp, report, needsReplacement));
  if (ksp->reason || *needsReplacement) PetscFunctionReturn(PETSC_SUCCESS);
  if (rp->state->method->finishStep) PetscCall(rp->state->method->finishStep(rp->state, report));
  PetscCall(CheckForms(ksp, report, needsReplacement));
  if (RPipeHasRegion(ksp) && !rp->state->method->safer) PetscCall(RPipeKeepInRegion(ksp, report));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The residual tends to fall faster towards the end, so the last fall counts for more than itself. */
PetscBool RPipeExpectsEnd(KSP ksp)
{
  const KSP_RPipe  *rp        = ksp->data;
  const RPipeWatch *watch     = &rp->watch;
  const PetscInt    iteration = rp->state->iteration, before = rp->iterationsBefore;

  if (!rp->state->method->safer || RPipeFaultsArePending(&rp->faults)) return PETSC_FALSE;
  if (iteration >= ksp->max_it) return PETSC_TRUE;
  if (ksp->normtype == KSP_NORM_NONE) return PETSC_FALSE;
  if (!iteration) return (PetscBool)(!ksp->guess_zero && before <= 0);
  if (watch->normBefore == 0) return (PetscBool)(before <= iteration);
  const PetscReal fall = watch->normOfStep / watch->normBefore;

  return (PetscBool)(watch->normOfStep * fall * fall <= RPipeTolerance(ksp) ||
                     (before == iteration && watch->normOfStep * fall <= 100 * RPipeTolerance(ksp)));
}
