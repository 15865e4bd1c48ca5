#include "ksp/ending.h"
#include "ksp/schedule.h"

/* The recurrences err in proportion to the largest residual since the last replacement, so a fall by this factor calls for the next. */
static const PetscReal STEEPEST_FALL = 1e-9;
/* A method's drift grows as this power of the iterations. Beyond so many tolerances it has delayed convergence by up to 80%. */
static const PetscReal DRIFT_ORDER = 5, HARMLESS_DRIFT = 5;
static const PetscInt  SHORTEST_PERIOD = 10;
/*
  Within this factor of the floor, b - Ax is so much rounding error that putting it in r's place would wreck convergence. From
  there on replacements keep r, and the method ends as plain CG does.
*/
static const PetscReal NEAR_FLOOR = 1e3;
/* The floor is measured again whenever the residual has fallen by this factor, and when it stalls. */
static const PetscReal FLOOR_STRIDE = 1e-3;
static const PetscInt  FIRST_PROBE  = 100;

/* The period, or the equal share of it in which the method's drift stays harmless. */
static PetscInt SafePeriod(KSP ksp)
{
  const KSP_RPipe *rp        = ksp->data;
  const PetscInt   period    = rp->options.period;
  const PetscReal  tolerance = RPipeTolerance(ksp);

  if (rp->method->drift == 0 || tolerance == 0) return period;
  const PetscReal excess = rp->method->drift * rp->watch.peakNorm / (HARMLESS_DRIFT * tolerance);

  if (excess <= 1 && period <= 50) return period;
  const PetscReal safe = PetscMax(50 / PetscPowReal(excess, 1 / DRIFT_ORDER), SHORTEST_PERIOD);

  return period > safe ? (PetscInt)PetscCeilReal(period / PetscCeilReal(period / safe)) : period;
}

PetscBool RPipeReplacementIsDue(KSP ksp)
{
  const KSP_RPipe *rp     = ksp->data;
  const PetscInt   period = rp->options.period, now = rp->state->iteration, last = (PetscInt)rp->progress.iteration;

  return (PetscBool)(period && (now / period > last / period || now - last >= SafePeriod(ksp) ||
                                rp->watch.latestNorm < STEEPEST_FALL * rp->watch.peakNorm));
}

PetscErrorCode RPipeReview(KSP ksp)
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
  if (stalled && RPipeUsesTolerances(ksp)) PetscCall(RPipeBlameAsymmetry(ksp));
  if (!progress->keepsResidual && (stalled || !progress->floor || rp->watch.latestNorm < FLOOR_STRIDE * progress->normAtFloor)) {
    PetscCall(RPipeFloor(rp->state, rp->state->x, &progress->floor));
    progress->normAtFloor = rp->watch.latestNorm;
  }
  progress->keepsResidual = !rp->watch.refuted && rp->watch.latestNorm < NEAR_FLOOR * progress->floor;
  rp->watch.refuted       = PETSC_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}
