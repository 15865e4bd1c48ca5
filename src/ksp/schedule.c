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

PetscBool RPipeReplacementIsDue(KSP ksp)
{
  const KSP_RPipe *rp     = ksp->data;
  const PetscInt   period = rp->options.period, now = rp->state->iteration, last = (PetscInt)rp->progress.iteration;

  return (PetscBool)(period && (now / period > last / period || (period - now % period > PATIENCE && RPipeHasDrifted(ksp))));
}

/* The residual tends to fall faster towards the end, so the last fall counts for more than itself. */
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

  return (PetscBool)(watch->normOfStep * fall * fall <= RPipeTolerance(ksp) ||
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
