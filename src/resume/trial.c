#include "resume/trial.h"

uint64_t RPipeHashSettings(KSP ksp)
{
  const double settings[] = {ksp->rtol, ksp->abstol, ksp->divtol, (double)RPipeLongestPeriod(ksp)};

  return RPipeChecksum(0, settings, sizeof settings);
}

PetscErrorCode RPipeTrialInitialNorm(RPipeTrial *trial)
{
  const RPipeState *s = RPipeGetState(trial->ksp);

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
  return (PetscBool)(!ksp->guess_zero && !context->initialrtol && !context->mininitialrtol && trial->today->identity.rhs.norm > 0);
}

/* Of a singular system's solutions the guess picks one, so x gets its part in the null space. */
static PetscErrorCode AlignWithGuess(const RPipeTrial *trial, const RPipeEntry *entry, Vec x)
{
  const RPipeState *s = RPipeGetState(trial->ksp);
  MatNullSpace      nullSpace;

  PetscFunctionBegin;
  PetscCall(MatGetNullSpace(s->A, &nullSpace));
  if (!nullSpace || RPipeSketchDistance(&trial->today->identity.guess, &entry->identity.guess) == 0) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecAXPY(x, -1, s->x));
  PetscCall(MatNullSpaceRemove(nullSpace, x));
  PetscCall(VecAXPY(x, 1, s->x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The evidence that both kinds of entry need. The 2-norm costs a reduction, which a solution that its tolerance confirms can spare. */
static PetscErrorCode Measure(const RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded, Vec x, RPipeEvidence *evidence)
{
  const KSP            ksp   = trial->ksp;
  const RPipeState    *s     = RPipeGetState(ksp);
  const RPipeIdentity *today = &trial->today->identity;
  PetscReal            norm, twoNorm = NAN;

  PetscFunctionBegin;
  PetscCall(AlignWithGuess(trial, entry, x));
  PetscCall(RPipeResidual(s, x, s->scratch[0]));
  if (entry->kind != RPIPE_ENTRY_SOLUTION || entry->residualNorm > 0 || !RPipeUsesTolerances(ksp))
    PetscCall(VecNorm(s->scratch[0], NORM_2, &twoNorm));
  PetscCall(RPipeNormOfScratch(s, &norm));
  const double    distance = fmax(RPipeDistance(today, &entry->identity), RPipeSketchDistance(&today->guess, &entry->identity.guess));
  const PetscBool changed  = (PetscBool)!RPipeHasSamePreconditioner(trial->today, entry);

  *evidence = (RPipeEvidence){.usesTolerances        = RPipeUsesTolerances(ksp),
                              .wantsEstimates        = ksp->calc_sings,
                              .mostIterations        = ksp->max_it,
                              .twoNormOfB            = today->rhs.norm,
                              .identical             = RPipeIsIdentical(today, &entry->identity),
                              .alike                 = (PetscBool)(distance <= RPIPE_ROUNDING),
                              .ofVersion1            = loaded->ofVersion1,
                              .ofOtherJob            = trial->ofOtherJob,
                              .ofOtherPreconditioner = changed,
                              .iteration             = changed ? 1 : entry->iteration, /* at 0 a test takes its reference norm anew */

                              .storedReason  = (KSPConvergedReason)entry->reason,
                              .storedTwoNorm = entry->residualNorm,
                              .norm          = norm,
                              .twoNorm       = twoNorm};
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* That of a solve which knows nothing but where it stands. */
static RPipeProgress NewProgress(const RPipeEvidence *e)
{
  return (RPipeProgress){.iteration       = e->iteration,
                         .initialNorm     = e->initialNorm,
                         .normAtFloor     = e->norm,
                         .bestNorm        = e->norm,
                         .bestNormAtProbe = e->initialNorm};
}

PetscErrorCode RPipeTrySolution(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded)
{
  const KSP       ksp          = trial->ksp;
  const Vec       x            = RPipeGetState(ksp)->p; /* which no solve reads before it has a direction */
  const PetscBool sameSettings = (PetscBool)(entry->settings == trial->today->settings && RPipeHasSamePreconditioner(trial->today, entry));
  RPipeEvidence   evidence;

  PetscFunctionBegin;
  if (ksp->calc_sings && !loaded->own) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeLoadedVectors(loaded, 1, (RPipeSaved){.x = x}));
  PetscCall(Measure(trial, entry, loaded, x, &evidence));
  if (!RPipeIsWorthTesting(&evidence)) PetscFunctionReturn(PETSC_SUCCESS);
  if (!TestIgnoresInitialNorm(trial)) PetscCall(RPipeTrialInitialNorm(trial));
  RPipeSolution solution = {x, (PetscInt)evidence.iteration, evidence.norm, trial->initialNorm};

  PetscCall(
    RPipeTestSolution(ksp, solution, (PetscBool)(entry->reason == KSP_CONVERGED_HAPPY_BREAKDOWN && sameSettings), &evidence.reason));
  if (evidence.reason <= 0) PetscCall(RPipeTrialInitialNorm(trial));
  evidence.initialNorm         = trial->initialNorm;
  trial->uptake                = RPipeDecideSolution(&evidence);
  const RPipeProgress progress = NewProgress(&evidence);

  if (trial->uptake == RPIPE_RESTARTED) PetscCall(RPipeStartFrom(ksp, x, &progress));
  if (trial->uptake != RPIPE_FINISHED) PetscFunctionReturn(PETSC_SUCCESS);
  /* A program may steer by the norm, and must then see the same bits. */
  if (evidence.identical && sameSettings && evidence.reason == entry->reason &&
      fabs(entry->reportedNorm - evidence.norm) < evidence.norm / 2)
    solution.norm = entry->reportedNorm;
  if (evidence.ofOtherPreconditioner) solution.iterations = 0;
  PetscCall(RPipeFinishWith(ksp, solution, evidence.reason));
  PetscCall(RPipeLoadedEstimates(ksp, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MeasureGap(const RPipeState *s, Vec x, RPipeEvidence *evidence)
{
  PetscReal floor, gap;

  PetscFunctionBegin;
  PetscCall(RPipeFloor(s, x, &floor));
  PetscCall(RPipeResidual(s, x, s->scratch[0]));
  PetscCall(VecAXPY(s->scratch[0], -1, s->r));
  PetscCall(RPipeNormOfScratch(s, &gap));
  evidence->floor = floor;
  evidence->gap   = gap;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTryCheckpoint(RPipeTrial *trial, const RPipeEntry *entry, const RPipeLoaded *loaded)
{
  const RPipeState *s = RPipeGetState(trial->ksp);
  RPipeProgress     stored;
  RPipeEvidence     evidence;
  Vec               x;

  PetscFunctionBegin;
  PetscCall(VecDuplicate(s->x, &x));
  PetscCall(RPipeLoadedProgress(trial->ksp, loaded, &stored));
  PetscCall(RPipeLoadedVectors(loaded, entry->vectors, (RPipeSaved){x, s->p, s->r}));
  PetscCall(RPipeTrialInitialNorm(trial));
  PetscCall(Measure(trial, entry, loaded, x, &evidence));
  if (entry->vectors > 2) PetscCall(MeasureGap(s, x, &evidence));
  evidence.initialNorm       = trial->initialNorm;
  evidence.storedInitialNorm = stored.initialNorm;
  evidence.storedBestNorm    = stored.bestNorm;
  trial->uptake              = RPipeDecideCheckpoint(&evidence);
  trial->exact =
    (PetscBool)(trial->uptake == RPIPE_RESUMED && RPipeProgressHolds(&evidence) && stored.trueAt >= 0 && stored.trueAt <= entry->iteration);
  RPipeProgress progress = trial->exact ? stored : NewProgress(&evidence);

  if (trial->uptake == RPIPE_RESUMED) {
    progress.iteration     = entry->iteration;
    progress.hasDirection  = PETSC_TRUE;
    progress.keepsResidual = entry->vectors > 2 && RPipeResidualIsSound(&evidence);
    progress.safer         = stored.safer < RPIPE_SAFER_NONE || stored.safer > RPIPE_SAFER_PLAIN_CR ? RPIPE_SAFER_NONE : stored.safer;
    progress.saferSince    = stored.saferSince;
    if (!trial->exact) progress.floor = evidence.floor, progress.trueAt = entry->iteration;
    PetscCall(RPipeLoadedEstimates(trial->ksp, loaded));
  }
  if (trial->uptake) PetscCall(RPipeStartFrom(trial->ksp, x, &progress));
  PetscCall(VecDestroy(&x));
  PetscFunctionReturn(PETSC_SUCCESS);
}
