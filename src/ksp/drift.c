/*
  How far pipelining has taken the solve from plain CG, and how much the system minds. share/doc/method.md has the measurements
  behind the limits. The steps' own reductions carry what is watched.
*/
#include "ksp/solver.h"

/* A gap is the distance of r from b - Ax, relative to r. */
static const PetscReal NEGLIGIBLE_GAP = 1e-10, SMALL_GAP = 1e-9, RUINOUS_GAP = 1e-2;
/* On a well-behaved system the gap after k iterations stays below this times k^5. */
static const PetscReal HEALTHY_GROWTH = 1e-15;
/* A replacement turns the gap into a new right-hand side, which costs iterations unless it is below these shares of the tolerance. */
static const PetscReal HARMLESS = 0.5, SURELY_HARMLESS = 0.1;
/* A method that needs a replacement more often saves nothing. */
static const PetscInt SHORTEST_PERIOD = 10;

/*
  The off-diagonal Lanczos coefficients settle where the spectrum is dense. They jump about where CG keeps finding the same
  eigenvalues again, and there any error beyond CG's own costs iterations. ROUGH is a standard deviation of their logarithms.
*/
static const PetscReal ROUGH     = 0.22;
static const PetscInt  TRANSIENT = 5, FEWEST = 6, WINDOW = 30;
/* They also move in the fast last phase of any solve, so once the residual has fallen so far only a whole window counts. */
static const PetscReal WELL_UNDER_WAY = 1e-3;
/* A spoilt direction slows a sensitive solve to its end. Until the residual has fallen so far, starting from x alone costs less. */
static const PetscReal BARELY_BEGUN = 1e-2;

static PetscInt SinceReplacement(const KSP_RPipe *rp)
{
  return rp->state->iteration - (PetscInt)rp->progress.iteration;
}

/* The drift of w reaches r through two recurrences, each a sum over the iterations. */
static PetscReal Gap(const KSP_RPipe *rp)
{
  return rp->watch.drift * PetscSqr((PetscReal)PetscMax(SinceReplacement(rp), 1));
}

static PetscBool GapMatters(KSP ksp, PetscReal limit, PetscReal tolerances)
{
  const KSP_RPipe *rp = ksp->data;

  return (PetscBool) !(Gap(rp) <= limit || Gap(rp) * rp->watch.latestNorm < tolerances * RPipeTolerance(ksp));
}

static PetscBool DriftsTooFast(KSP ksp)
{
  return GapMatters(ksp, SinceReplacement(ksp->data) <= SHORTEST_PERIOD ? SMALL_GAP : RUINOUS_GAP, SURELY_HARMLESS);
}

PetscBool RPipeHasDrifted(KSP ksp)
{
  const KSP_RPipe *rp = ksp->data;
  const PetscInt   k  = SinceReplacement(rp);

  if (k < SHORTEST_PERIOD) return PETSC_FALSE;
  return (PetscBool)(GapMatters(ksp, NEGLIGIBLE_GAP, HARMLESS) ||
                     Gap(rp) > PetscMax(SMALL_GAP, HEALTHY_GROWTH * PetscPowRealInt((PetscReal)k, 5)));
}

PetscBool RPipeDriftIsHarmless(KSP ksp)
{
  return (PetscBool)!GapMatters(ksp, 0, SURELY_HARMLESS);
}

static PetscBool HasFallenBy(const RPipeProgress *progress, PetscReal factor)
{
  return (PetscBool)(progress->bestNorm <= factor * progress->initialNorm);
}

/* The fewer the coefficients, the rougher they must be. */
static PetscBool IsRough(const RPipeProgress *progress)
{
  const PetscReal count = progress->roughness.count;

  if (count < (PetscReal)(HasFallenBy(progress, WELL_UNDER_WAY) ? WINDOW : FEWEST)) return PETSC_FALSE;
  const PetscReal variance = progress->roughness.squares / count - PetscSqr(progress->roughness.sum / count);

  return (PetscBool)(variance > ROUGH * ROUGH * PetscMax(1, (PetscReal)WINDOW / count));
}

static void AddCoefficients(KSP_RPipe *rp, RPipeCoefficients now)
{
  const RPipeCoefficients before = rp->watch.latest;

  rp->watch.latest = now;
  if (rp->state->iteration < TRANSIENT || before.alpha == 0) return;
  const PetscReal logarithm = PetscLogReal(PetscSqrtReal(PetscAbsReal(now.gamma / before.gamma)) / PetscAbsReal(before.alpha));

  rp->progress.roughness.count++;
  rp->progress.roughness.sum += logarithm;
  rp->progress.roughness.squares += logarithm * logarithm;
}

void RPipeObserve(KSP ksp, const RPipeReport *report, RPipeCause *cause)
{
  KSP_RPipe *rp = ksp->data;

  if (!rp->state->step) {
    rp->watch.drift  = 0;
    rp->watch.latest = (RPipeCoefficients){0};
  }
  if (!(report->drift <= rp->watch.drift)) rp->watch.drift = report->drift;
  if (!RPipeCanStepDown(ksp) || !rp->options.period) return;
  if (!*cause && DriftsTooFast(ksp)) *cause = RPIPE_CAUSE_ROUTINE;
  for (PetscInt k = 0; k < report->count && !*cause; k++) AddCoefficients(rp, report->coefficients[k]);
  if (!*cause && IsRough(&rp->progress)) *cause = RPIPE_CAUSE_ROUTINE;
}

static RPipeSafer ChooseSafer(KSP ksp, RPipeCause cause)
{
  const KSP_RPipe   *rp     = ksp->data;
  const RPipeMethod *method = rp->state->method;

  if (!method->safer) return RPIPE_SAFER_NONE;
  /* Values that disagree right after a replacement show an operator that is not symmetric or not linear. */
  if (IsRough(&rp->progress) || (!SinceReplacement(rp) && DriftsTooFast(ksp)))
    return method->minimizesResidual ? RPIPE_SAFER_PLAIN_CR : RPIPE_SAFER_PLAIN_CG;
  return cause == RPIPE_CAUSE_STALLED || cause == RPIPE_CAUSE_WRONG_SIGN || DriftsTooFast(ksp) ? method->safer : RPIPE_SAFER_NONE;
}

PetscBool RPipeIsAsPlain(KSP ksp)
{
  const RPipeState *s = RPIPE(ksp)->state;

  return (PetscBool)(!s->method->safer || (s->iteration == 1 && s->step == 1 && s->method->iterationsInStep == 1));
}

PetscErrorCode RPipeChooseMethod(KSP ksp, RPipeCause cause)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;
  RPipeSafer     safer    = ChooseSafer(ksp, cause);
  PetscBool      linear   = PETSC_TRUE;

  PetscFunctionBegin;
  /* CR carries Pr by a recurrence, which holds only for a linear P. */
  if (safer == RPIPE_SAFER_PLAIN_CR) PetscCall(RPipeProbeLinearity(rp->state, &linear));
  if (!linear) {
    safer            = RPIPE_SAFER_PLAIN_CG;
    rp->state->gamma = 0;
  }
  progress->worstGap     = PetscMax(progress->worstGap, Gap(rp));
  progress->hasDirection = !safer || RPipeIsAsPlain(ksp) || progress->worstGap <= NEGLIGIBLE_GAP || HasFallenBy(progress, BARELY_BEGUN);
  if (!rp->state->iteration) progress->hasDirection = PETSC_FALSE;
  if (!progress->hasDirection) progress->worstGap = 0;
  if (progress->roughness.count >= (PetscReal)WINDOW) memset(&progress->roughness, 0, sizeof progress->roughness);
  if (!safer) PetscFunctionReturn(PETSC_SUCCESS);
  progress->safer      = safer;
  progress->saferSince = rp->state->iteration;
  PetscFunctionReturn(PETSC_SUCCESS);
}
