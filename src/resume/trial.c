#include "ksp/ending.h"
#include "redundancy/checksum.h"
#include "resume/estimates.h"
#include "resume/trial.h"

/* A stored norm that is so many times off is not of this system, and a stored r not its residual. */
static const PetscReal IMPLAUSIBLE = 30;

uint64_t RPipeHashSettings(KSP ksp)
{
  const double settings[] = {ksp->rtol, ksp->abstol, ksp->divtol, (double)((KSP_RPipe *)ksp->data)->options.period};

  return RPipeChecksum(0, settings, sizeof settings);
}

PetscErrorCode RPipeTrialInitialNorm(RPipeTrial *trial)
{
  RPipeState *s = ((KSP_RPipe *)trial->ksp->data)->state;

  PetscFunctionBegin;
  if (!(trial->initialNorm < 0)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(trial->ksp->guess_zero ? VecCopy(s->b, s->scratch[0]) : RPipeResidual(s, s->x, s->scratch[0]));
  PetscCall(RPipeNormOfScratch(s, &trial->initialNorm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* With a guess PETSc's test measures b itself, and a preconditioner is saved by not measuring the guess's residual too. */
static PetscBool TestIgnoresInitialNorm(const RPipeTrial *trial)
{
  const KSP                     ksp     = trial->ksp;
  const KSPConvergedDefaultCtx *context = ksp->cnvP;

  if (ksp->converged != KSPConvergedDefault) return (PetscBool)(ksp->converged == KSPConvergedSkip);
  return (PetscBool)(!ksp->guess_zero && !context->initialrtol && !context->mininitialrtol && trial->identity->rhs.norm > 0);
}

/* b - Ax in the solver's norm, and in the 2-norm if that is asked for. */
static PetscErrorCode Measure(RPipeState *s, Vec x, PetscReal *norm, PetscReal *twoNorm)
{
  PetscFunctionBegin;
  PetscCall(RPipeResidual(s, x, s->scratch[0]));
  if (twoNorm) PetscCall(VecNorm(s->scratch[0], NORM_2, twoNorm));
  PetscCall(RPipeNormOfScratch(s, norm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool ResidualAgrees(const RPipeTrial *trial, const RPipeEntry *entry, PetscReal twoNorm)
{
  return (PetscBool)(fabs(twoNorm - entry->residualNorm) <=
                     entry->residualNorm / 10 + 100 * PETSC_MACHINE_EPSILON * trial->identity->rhs.norm);
}

/* Whether today's solve would have come to this very x. No tolerance vouches for one that ended after a fixed count, say. */
static PetscBool WouldRepeat(const RPipeTrial *trial, const RPipeEntry *entry, PetscReal twoNorm)
{
  return (PetscBool)(RPipeDistance(trial->identity, &entry->identity) <= RPIPE_ROUNDING &&
                     RPipeSketchDistance(&trial->identity->guess, &entry->identity.guess) <= RPIPE_ROUNDING &&
                     ResidualAgrees(trial, entry, twoNorm));
}

/* Of a singular system's solutions the guess picks one, so x gets its part in the null space. */
static PetscErrorCode AlignWithGuess(const RPipeTrial *trial, const RPipeEntry *entry, Vec x)
{
  const RPipeState *s = ((KSP_RPipe *)trial->ksp->data)->state;
  MatNullSpace      nullSpace;

  PetscFunctionBegin;
  PetscCall(MatGetNullSpace(s->A, &nullSpace));
  if (!nullSpace || RPipeSketchDistance(&trial->identity->guess, &entry->identity.guess) == 0) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecAXPY(x, -1, s->x));
  PetscCall(MatNullSpaceRemove(nullSpace, x));
  PetscCall(VecAXPY(x, 1, s->x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Starting from x alone is for solves that end at a tolerance, have iterations to spare, and need not see the whole spectrum. */
static PetscErrorCode Restart(RPipeTrial *trial, PetscInt64 iteration, Vec x, PetscReal norm)
{
  const KSP  ksp = trial->ksp;
  KSP_RPipe *rp  = ksp->data;

  PetscFunctionBegin;
  PetscCall(RPipeTrialInitialNorm(trial));
  if (!RPipeUsesTolerances(ksp) || ksp->calc_sings || iteration > ksp->max_it / 2 || !(norm < trial->initialNorm))
    PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecCopy(x, rp->state->x));
  rp->progress   = (RPipeProgress){.iteration       = iteration,
                                   .initialNorm     = trial->initialNorm,
                                   .normAtFloor     = norm,
                                   .bestNorm        = norm,
                                   .bestNormAtProbe = trial->initialNorm};
  trial->verdict = RPIPE_RESTARTED;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What today's test makes of the solution in x. */
static PetscErrorCode AskTest(KSP ksp, const RPipeEntry *entry, PetscReal norm, Vec x, KSPConvergedReason *reason)
{
  const PetscInt  iteration = (PetscInt)entry->iteration;
  PetscBool       attained  = PETSC_FALSE;
  const PetscBool mayLook   = (PetscBool)(ksp->converged != KSPConvergedDefault);

  PetscFunctionBegin;
  PetscCall(RPipeReplayFirstTest(ksp));
  if (mayLook) PetscCall(VecSwap(x, ksp->vec_sol));
  ksp->its   = iteration;
  ksp->rnorm = ksp->normtype == KSP_NORM_NONE ? 0 : norm;
  *reason    = KSP_CONVERGED_ITERATING;
  PetscCall((*ksp->converged)(ksp, iteration, ksp->rnorm, reason, ksp->cnvP));
  if (mayLook) PetscCall(VecSwap(x, ksp->vec_sol));
  if (!*reason && entry->reason == KSP_CONVERGED_HAPPY_BREAKDOWN && entry->settings == RPipeHashSettings(ksp))
    PetscCall(RPipeIsAtAttainableAccuracy(ksp, x, norm, &attained));
  if (attained) *reason = KSP_CONVERGED_HAPPY_BREAKDOWN;
  if (!*reason && iteration >= ksp->max_it) *reason = KSP_DIVERGED_ITS;
  ksp->its = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Finish(RPipeTrial *trial, const RPipeEntry *entry, Vec x, KSPConvergedReason reason)
{
  const KSP       ksp      = trial->ksp;
  const PetscReal reported = entry->reportedNorm;

  PetscFunctionBegin;
  PetscCall(VecCopy(x, ksp->vec_sol));
  ksp->its    = (PetscInt)entry->iteration;
  ksp->reason = reason;
  if (reason == KSP_CONVERGED_HAPPY_BREAKDOWN) ((KSP_RPipe *)ksp->data)->remark = "the stored solution is as accurate as can be attained";
  /* A program may steer by the norm, and must then see the same bits. */
  if (RPipeIsIdentical(trial->identity, &entry->identity) && entry->settings == RPipeHashSettings(ksp) && reason == entry->reason &&
      fabs(reported - ksp->rnorm) < ksp->rnorm / 2)
    ksp->rnorm = reported;
  if (trial->initialNorm >= 0) PetscCall(KSPLogResidualHistory(ksp, ksp->normtype == KSP_NORM_NONE ? 0 : trial->initialNorm));
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));
  trial->verdict = RPIPE_FINISHED;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTrySolution(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded)
{
  const KSP          ksp    = trial->ksp;
  KSP_RPipe         *rp     = ksp->data;
  const Vec          x      = rp->state->p; /* which no solve reads before it has a direction */
  KSPConvergedReason reason = KSP_CONVERGED_ITERATING;
  PetscReal          norm, twoNorm = NAN;

  PetscFunctionBegin;
  if (ksp->calc_sings && !loaded->own) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeLoadedVectors(loaded, 1, (RPipeSaved){.x = x}));
  PetscCall(AlignWithGuess(trial, entry, x));
  PetscCall(Measure(rp->state, x, &norm, entry->residualNorm > 0 || !RPipeUsesTolerances(ksp) ? &twoNorm : NULL));
  if (!isfinite(norm)) PetscFunctionReturn(PETSC_SUCCESS);
  const PetscBool repeats = WouldRepeat(trial, entry, twoNorm);

  if (!repeats && !RPipeUsesTolerances(ksp)) PetscFunctionReturn(PETSC_SUCCESS);
  if (!TestIgnoresInitialNorm(trial)) PetscCall(RPipeTrialInitialNorm(trial));
  rp->progress.initialNorm = trial->initialNorm < 0 ? norm : trial->initialNorm;
  PetscCall(AskTest(ksp, entry, norm, x, &reason));
  rp->progress = (RPipeProgress){0};
  if (reason > 0 || (reason == KSP_DIVERGED_ITS && reason == entry->reason && repeats)) PetscCall(Finish(trial, entry, x, reason));
  else PetscCall(Restart(trial, entry->iteration, x, norm));
  if (trial->verdict == RPIPE_FINISHED) PetscCall(RPipeEstimatesUnpack(ksp, loaded->own));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A stored r must be close to b - Ax, and the norms of another system are measured anew. The solver checks the floor itself. */
static PetscErrorCode Vet(RPipeTrial *trial, PetscReal norm, RPipeProgress *progress)
{
  RPipeState *s     = ((KSP_RPipe *)trial->ksp->data)->state;
  PetscReal   floor = 0, drift = 0;

  PetscFunctionBegin;
  if (progress->keepsResidual) {
    PetscCall(RPipeFloor(s, s->x, &floor));
    PetscCall(RPipeResidual(s, s->x, s->scratch[0]));
    PetscCall(VecAXPY(s->scratch[0], -1, s->r));
    PetscCall(RPipeNormOfScratch(s, &drift));
  }
  const PetscBool sound = (PetscBool)(drift <= IMPLAUSIBLE * (trial->exact ? fmax(floor, norm) : floor));

  if (progress->safer < RPIPE_SAFER_NONE || progress->safer > RPIPE_SAFER_PLAIN_CR) progress->safer = RPIPE_SAFER_NONE;
  if (!sound || progress->trueAt < 0 || progress->trueAt > progress->iteration) trial->exact = PETSC_FALSE;
  if (trial->exact) PetscFunctionReturn(PETSC_SUCCESS);
  *progress = (RPipeProgress){.iteration       = progress->iteration,
                              .hasDirection    = PETSC_TRUE,
                              .keepsResidual   = progress->keepsResidual && sound,
                              .initialNorm     = trial->initialNorm,
                              .floor           = floor,
                              .normAtFloor     = norm,
                              .bestNorm        = norm,
                              .bestNormAtProbe = trial->initialNorm,
                              .safer           = progress->safer,
                              .saferSince      = progress->saferSince,
                              .trueAt          = progress->iteration};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTryCheckpoint(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded)
{
  KSP_RPipe    *rp = trial->ksp->data;
  RPipeState   *s  = rp->state;
  RPipeProgress progress;
  PetscReal     norm, twoNorm;
  Vec           x;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(s->x, &x));
  PetscCall(RPipeLoadedProgress(trial->ksp, loaded, &progress));
  PetscCall(RPipeLoadedVectors(loaded, entry->vectors, (RPipeSaved){x, s->p, s->r}));
  PetscCall(AlignWithGuess(trial, entry, x));
  PetscCall(RPipeTrialInitialNorm(trial));
  PetscCall(Measure(s, x, &norm, &twoNorm));
  progress.iteration     = entry->iteration;
  progress.hasDirection  = PETSC_TRUE;
  progress.keepsResidual = entry->vectors > 2;
  trial->exact           = (PetscBool)(RPipeIsIdentical(trial->identity, &entry->identity) &&
                             fabs(progress.initialNorm - trial->initialNorm) <= 1e-10 * trial->initialNorm);
  /* Version 1 has no 2-norm. A direction that was made for another residual would slow the rest of the solve. */
  const PetscBool plausible = (PetscBool)(entry->residualNorm > 0 || norm <= IMPLAUSIBLE * progress.bestNorm);
  const PetscBool agrees    = RPipeUsesTolerances(trial->ksp) ? ResidualAgrees(trial, entry, twoNorm) : WouldRepeat(trial, entry, twoNorm);

  if (isfinite(norm) && (agrees || (trial->exact && (norm <= trial->initialNorm || entry->residualNorm == 0)))) {
    PetscCall(VecCopy(x, s->x));
    PetscCall(Vet(trial, norm, &progress));
    PetscCall(RPipeEstimatesUnpack(trial->ksp, loaded->own));
    rp->progress   = progress;
    trial->verdict = RPIPE_RESUMED;
  } else if (plausible) PetscCall(Restart(trial, entry->iteration, x, norm));
  PetscCall(VecDestroy(&x));
  PetscFunctionReturn(PETSC_SUCCESS);
}
