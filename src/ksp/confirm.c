/* No convergence is reported that a recomputed residual contradicts. */
#include "ksp/solver.h"

/* A true residual within this factor of the floor is as good as what CG attains. */
static const PetscReal AT_FLOOR = 6;
/* One that further iterations do not reduce may be this far above it, since the floor is an estimate. */
static const PetscReal NEAR_ENOUGH = 30;
/* If the floor is above this share of b, x has blown up or the system is singular to working precision. */
static const PetscReal MEANINGFUL = 1e-3;
/* b - Ax goes on falling for a while after a preconditioned norm has passed its floor. */
static const PetscReal FAR_BELOW_FLOOR = 1e-3;
/* P is taken to stretch the rounding errors of r by no more than this many times what it stretches r. */
static const PetscReal WORST_CONDITION = 1e6;
/* The application's own test may count its calls, so it is not asked again about a norm that is larger only by this factor. */
static const PetscReal ROUNDING = 1.001;

/* Whether the tolerance asks for less than b - Ax can show. The tolerance of the application's own test is unknown. */
static PetscBool Unattainable(KSP ksp, PetscReal claimed)
{
  return (PetscBool)((ksp->converged == KSPConvergedDefault ? ksp->ttol : claimed) < RPIPE(ksp)->progress.floor / 2);
}

/* Whether the recursive norm is so low that further iterations cannot improve on the x that CG would give. */
static PetscBool IsBelowFloor(KSP ksp, PetscReal norm)
{
  const KSP_RPipe *rp      = ksp->data;
  const PetscBool  lingers = (PetscBool)(!rp->options.strict && ksp->normtype != KSP_NORM_UNPRECONDITIONED && ksp->its < ksp->max_it);
  const PetscReal  gapOfCG = PetscMax(1, PetscSqrtReal((PetscReal)ksp->its) / 3); /* in floors */

  return (PetscBool)(norm < (lingers ? FAR_BELOW_FLOOR : gapOfCG) * rp->progress.floor && Unattainable(ksp, norm));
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
  return RPIPE(ksp)->options.strict ? PETSC_SUCCESS : IsAtFloor(ksp, x, trueNorm, NEAR_ENOUGH, ksp->its, attained);
}

static PetscErrorCode Refute(KSP ksp, Vec x, PetscReal claimed, PetscReal actual, RPipeDecision *decision)
{
  KSP_RPipe      *rp       = ksp->data;
  RPipeProgress  *progress = &rp->progress;
  const PetscBool stalled  = (PetscBool)(progress->refutedNorm > 0 && !(actual < progress->refutedNorm / 2));
  PetscBool       atFloor;

  PetscFunctionBegin;
  if (!progress->firstRefuted) progress->firstRefuted = ksp->its;
  PetscCall(IsAtFloor(ksp, x, actual, stalled ? NEAR_ENOUGH : AT_FLOOR, ksp->its - (PetscInt)progress->trueAt, &atFloor));
  PetscCall(
    PetscInfo(ksp, "The true residual norm %g refutes %g; the floor is %g\n", (double)actual, (double)claimed, (double)progress->floor));
  *decision = RPipeDecideOnRefutation((RPipeRefutation){.claimed       = claimed,
                                                        .actual        = actual,
                                                        .iteration     = ksp->its,
                                                        .firstRefuted  = (PetscInt)progress->firstRefuted,
                                                        .maxIterations = ksp->max_it,
                                                        .stalled       = stalled,
                                                        .atFloor       = atFloor,
                                                        .unattainable  = Unattainable(ksp, claimed),
                                                        .strict        = rp->options.strict,
                                                        .canStepDown   = RPipeCanStepDown(ksp)});
  if (decision->cause) progress->refutedNorm = progress->normAtFloor = rp->watch.latestNorm = actual;
  if (decision->reason) ksp->rnorm = actual;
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
  if (s->diagonal || s->method == &RPipeMethodPlainCR || rp->stage == RPIPE_STAGE_AT_OLDER) PetscFunctionReturn(PETSC_SUCCESS);
  if (!(claimed > RPIPE_VANISHING_NORM) || !(allowed * claimed > PETSC_MACHINE_EPSILON * ksp->rnorm0)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeMeasureGap(s, &gap));
  *confirmed = (PetscBool)(gap < PetscMin(allowed, 1 / WORST_CONDITION));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeConfirm(KSP ksp, PetscReal claimed, RPipeDecision *decision)
{
  const PetscBool claims = (PetscBool)(ksp->reason > 0 && ksp->reason != KSP_CONVERGED_ITS && ksp->normtype != KSP_NORM_NONE);
  PetscBool       confirmed;
  PetscReal       actual;
  Vec             x;

  PetscFunctionBegin;
  *decision = (RPipeDecision){0};
  if (!claims && (ksp->reason || !RPipeUsesTolerances(ksp) || !IsBelowFloor(ksp, claimed))) PetscFunctionReturn(PETSC_SUCCESS);
  if (claims) RPipeCallLayers(claim, ksp);
  PetscCall(ConfirmByGap(ksp, claimed, &confirmed));
  if (confirmed) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(RPipeTrueNorm(RPIPE(ksp)->state, x, &actual));
  if (claims && actual <= (ksp->converged == KSPConvergedDefault ? 1 : ROUNDING) * claimed) PetscFunctionReturn(PETSC_SUCCESS);
  ksp->reason = KSP_CONVERGED_ITERATING;
  PetscCall((*ksp->converged)(ksp, ksp->its, actual, &ksp->reason, ksp->cnvP));
  /* A solve starts from true values, so at iteration 0 only an underflow can be behind this, which the forms will show. */
  if (ksp->reason || !ksp->its) PetscFunctionReturn(PETSC_SUCCESS);
  if (!RPipeIsCloseTo(actual, claimed) || Unattainable(ksp, claimed)) PetscCall(Refute(ksp, x, claimed, actual, decision));
  PetscFunctionReturn(PETSC_SUCCESS);
}
