#include "ksp/drift.h"
#include "ksp/ending.h"
#include "ksp/schedule.h"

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

PetscErrorCode RPipeReview(KSP ksp)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;

  PetscFunctionBegin;
  PetscCall(RPipeChooseMethod(ksp));
  /* Plain steps go on as KSPCG would, with the r and the gamma that they have. */
  const PetscBool goesOn = (PetscBool)(RPipeIsAsPlain(ksp) && !RPipeMethodInForce(ksp)->safer);

  PetscCall(WatchFloor(ksp));
  progress->iteration     = rp->state->iteration;
  progress->keepsResidual = !rp->watch.refuted && (goesOn || rp->watch.latestNorm < NEAR_FLOOR * progress->floor);
  progress->gamma         = goesOn ? rp->state->gamma : 0;
  if (!progress->keepsResidual) progress->trueAt = progress->iteration;
  rp->watch.refuted = rp->watch.unsound = PETSC_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}
