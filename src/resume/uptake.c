#include "resume/uptake.h"

/* A stored norm that is so many times off is not of this system, and a stored r not its residual. */
static const double IMPLAUSIBLE = 30;

static PetscBool ResidualAgrees(const RPipeEvidence *e)
{
  return (PetscBool)(fabs(e->twoNorm - e->storedTwoNorm) <= e->storedTwoNorm / 10 + 100 * PETSC_MACHINE_EPSILON * e->twoNormOfB);
}

/* Whether today's solve would have come to this very x. No tolerance vouches for one that ended after a fixed count, say. */
static PetscBool WouldRepeat(const RPipeEvidence *e)
{
  return (PetscBool)(e->alike && !e->ofOtherPreconditioner && ResidualAgrees(e));
}

static PetscBool IsSameSolve(const RPipeEvidence *e)
{
  return (PetscBool)(e->identical && fabs(e->storedInitialNorm - e->initialNorm) <= 1e-10 * e->initialNorm);
}

/*
  Starting from x alone is for solves that end at a tolerance, have iterations to spare, and need not see the whole spectrum.
  It gives another answer than the job gets alone, so no other job's x will do.
*/
static RPipeUptake RestartIfBetter(const RPipeEvidence *e)
{
  if (e->ofOtherJob) return RPIPE_REFUSED;
  return e->usesTolerances && !e->wantsEstimates && e->iteration <= e->mostIterations / 2 && e->norm < e->initialNorm ? RPIPE_RESTARTED
                                                                                                                      : RPIPE_REFUSED;
}

PetscBool RPipeIsWorthTesting(const RPipeEvidence *e)
{
  if (e->ofOtherPreconditioner && e->wantsEstimates) return PETSC_FALSE;
  return (PetscBool)(isfinite(e->norm) && (e->usesTolerances || WouldRepeat(e)));
}

RPipeUptake RPipeDecideSolution(const RPipeEvidence *e)
{
  if (!RPipeIsWorthTesting(e)) return RPIPE_REFUSED;
  if (e->reason > 0 || (e->reason == KSP_DIVERGED_ITS && e->reason == e->storedReason && WouldRepeat(e))) return RPIPE_FINISHED;
  return RestartIfBetter(e);
}

/* A direction that was made for another residual or preconditioner would slow the rest of the solve. */
RPipeUptake RPipeDecideCheckpoint(const RPipeEvidence *e)
{
  if (!isfinite(e->norm)) return RPIPE_REFUSED;
  if (e->ofOtherPreconditioner) return RestartIfBetter(e);
  if (e->usesTolerances ? ResidualAgrees(e) : WouldRepeat(e)) return RPIPE_RESUMED;
  if (IsSameSolve(e) && (e->norm <= e->initialNorm || e->ofVersion1)) return RPIPE_RESUMED;
  return e->ofVersion1 && !(e->norm <= IMPLAUSIBLE * e->storedBestNorm) ? RPIPE_REFUSED : RestartIfBetter(e);
}

PetscBool RPipeResidualIsSound(const RPipeEvidence *e)
{
  return (PetscBool)(e->gap <= IMPLAUSIBLE * (IsSameSolve(e) ? fmax(e->floor, e->norm) : e->floor));
}

PetscBool RPipeProgressHolds(const RPipeEvidence *e)
{
  return (PetscBool)(IsSameSolve(e) && RPipeResidualIsSound(e));
}
