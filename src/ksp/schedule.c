/* When the residual is replaced, and whether by b - Ax; and when the test comes before the step. */
#include "ksp/solver.h"

/*
  Within this factor of the floor, b - Ax is so much rounding error that putting it in r's place would wreck convergence. From
  there on replacements keep r, and the method ends as plain CG does.
*/
static const PetscReal NEAR_FLOOR = 1e4;
/* The floor is measured again whenever the residual has fallen by this factor, and when it stalls. */
static const PetscReal FLOOR_STRIDE = 1e-3;
static const PetscInt  FIRST_PROBE  = 100;
/* Drift waits so many iterations for a replacement that is on the schedule anyway. */
static const PetscInt PATIENCE = 4;

/*
  A replacement may be put off for so many periods, unless the user has set the period or asked for reconstruction, whose check the drift
  could fail. A small system has too little to gain.
*/
static const PetscInt MOST_PERIODS = 4, FEWEST_ROWS = 50000;

PetscInt RPipeLongestPeriod(KSP ksp)
{
  const RPipeOptions *options      = &RPIPE(ksp)->options;
  const PetscBool     reconstructs = (PetscBool)(options->recoveryIsNamed && options->recovery == KSP_RPIPE_RECOVERY_RECONSTRUCT);
  PetscInt            rows         = 0;

  (void)VecGetSize(ksp->vec_sol, &rows);
  return options->period * (options->periodIsNamed || reconstructs || rows < FEWEST_ROWS ? 1 : MOST_PERIODS);
}

/* It reads only what a checkpoint or an image restores, so a solve that is taken up decides alike. */
static PetscBool MayPutOff(KSP ksp)
{
  const KSP_RPipe     *rp       = ksp->data;
  const RPipeProgress *progress = &rp->progress;
  const PetscInt       longest  = RPipeLongestPeriod(ksp);

  return (PetscBool)(rp->state->iteration / longest == progress->iteration / longest && RPipeCanStepDown(ksp) && !progress->safer &&
                     !progress->firstRefuted && RPipeUsesTolerances(ksp) && RPipeTolerance(ksp) > NEAR_FLOOR * progress->floor &&
                     RPipeDriftIsHarmless(ksp));
}

PetscBool RPipeReplacementIsDue(KSP ksp)
{
  const KSP_RPipe *rp     = ksp->data;
  const PetscInt   period = rp->options.period, now = rp->state->iteration, last = (PetscInt)rp->progress.iteration;

  if (!rp->holdsCheckpoint && RPipeWantsCheckpoints(ksp)) return PETSC_TRUE;
  return (PetscBool)(period &&
                     ((now / period > last / period && !MayPutOff(ksp)) || (period - now % period > PATIENCE && RPipeHasDrifted(ksp))));
}

/*
  The residual tends to fall faster towards the end, so the last fall counts for more than itself. A false hope costs a wait and a
  product, so that is not so while the solve is shorter than the one before.
*/
PetscBool RPipeExpectsEnd(KSP ksp)
{
  const KSP_RPipe  *rp        = ksp->data;
  const RPipeWatch *watch     = &rp->watch;
  const PetscInt    iteration = rp->state->iteration, before = rp->iterationsBefore;

  if (!RPipeCanStepDown(ksp) || RPipeFaultsArePending(&rp->faults)) return PETSC_FALSE;
  if (iteration >= ksp->max_it) return PETSC_TRUE;
  if (ksp->normtype == KSP_NORM_NONE) return PETSC_FALSE;
  if (!iteration) return (PetscBool)(!ksp->guess_zero && before <= 0);
  if (watch->normBefore == 0) return (PetscBool)(before <= iteration);
  const PetscReal fall = watch->normOfStep / watch->normBefore;

  return (PetscBool)(watch->normOfStep * fall * (iteration < before ? 1 : fall) <= RPipeTolerance(ksp) ||
                     (before == iteration && watch->normOfStep * fall <= 100 * RPipeTolerance(ksp)));
}

static PetscErrorCode WatchFloor(KSP ksp)
{
  KSP_RPipe     *rp        = ksp->data;
  RPipeProgress *progress  = &rp->progress;
  const PetscInt iteration = rp->state->iteration;
  PetscBool      stalled   = PETSC_FALSE;

  PetscFunctionBegin;
  if (iteration >= PetscMax(progress->nextProbe, FIRST_PROBE)) {
    stalled                   = (PetscBool) !(progress->bestNorm < progress->bestNormAtProbe / 2);
    progress->bestNormAtProbe = progress->bestNorm;
    progress->nextProbe       = iteration + iteration / 2;
  }
  if (stalled && rp->options.strict && RPipeUsesTolerances(ksp)) PetscCall(RPipeBlameAsymmetry(ksp));
  if (rp->watch.latestNorm < NEAR_FLOOR * progress->floor) PetscFunctionReturn(PETSC_SUCCESS);
  if (stalled || !progress->floor || rp->watch.latestNorm < FLOOR_STRIDE * progress->normAtFloor) {
    PetscCall(RPipeFloor(rp->state, rp->state->x, &progress->floor));
    progress->normAtFloor = rp->watch.latestNorm;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReview(KSP ksp, RPipeCause cause)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;

  PetscFunctionBegin;
  PetscCall(RPipeChooseMethod(ksp, cause));
  /* Plain steps go on as KSPCG would, with the r and the gamma that they have. */
  const PetscBool goesOn = (PetscBool)(RPipeIsAsPlain(ksp) && !RPipeMethodInForce(ksp)->safer);

  PetscCall(WatchFloor(ksp));
  progress->iteration = rp->state->iteration;
  progress->keepsResidual =
    cause != RPIPE_CAUSE_REFUTED && cause != RPIPE_CAUSE_STALLED && (goesOn || rp->watch.latestNorm < NEAR_FLOOR * progress->floor);
  progress->gamma = goesOn ? rp->state->gamma : 0;
  if (!progress->keepsResidual) progress->trueAt = progress->iteration;
  PetscFunctionReturn(PETSC_SUCCESS);
}
