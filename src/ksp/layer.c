/* What a layer may read, and how it starts, ends or hands over a solve. */
#include "ksp/solver.h"

#define DEFINE_GETTER(Type, Name, value) \
  Type RPipeGet##Name(KSP ksp) \
  { \
    return value; \
  }
DEFINE_GETTER(RPipeTerms, Terms, RPIPE(ksp)->terms)
DEFINE_GETTER(RPipeGeneration, Generation, RPIPE(ksp)->generation)
DEFINE_GETTER(const RPipeProgress *, Progress, &RPIPE(ksp)->progress)
DEFINE_GETTER(const RPipeState *, State, RPIPE(ksp)->state)
DEFINE_GETTER(const RPipePartners *, Partners, RPIPE(ksp)->partners)
DEFINE_GETTER(RPipeReplicas *, Replicas, RPIPE(ksp)->replicas)
DEFINE_GETTER(RPipeLanczos *, Lanczos, &RPIPE(ksp)->lanczos)
DEFINE_GETTER(KSP, CustomLocalKSP, RPIPE(ksp)->local)

void RPipeAddTerms(KSP ksp, RPipeTerms terms)
{
  KSP_RPipe *rp = ksp->data;

  if (terms.continued) rp->terms.continued = PETSC_TRUE;
  if (terms.ranksCanDie) rp->terms.ranksCanDie = PETSC_TRUE;
}

PetscBool RPipeHoldsCheckpoint(KSP ksp)
{
  return RPIPE(ksp)->holdsCheckpoint;
}

PetscErrorCode RPipeResidualSquare(KSP ksp, double *share)
{
  RPipeState     *s    = RPIPE(ksp)->state;
  const Vec       r    = RPIPE(ksp)->stage == RPIPE_STAGE_RECOVERING ? s->scratch[0] : s->r;
  const PetscReal kept = s->local[0];

  PetscFunctionBegin;
  if (r != s->r) PetscCall(RPipeResidual(s, s->x, r));
  PetscCall(RPipeLocalSums(s, 0, 1, (const Vec[]){r, r}));
  *share      = s->local[0];
  s->local[0] = kept;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTestSolution(KSP ksp, RPipeSolution solution, PetscBool mayBeAtFloor, KSPConvergedReason *reason)
{
  KSP_RPipe          *rp       = ksp->data;
  const RPipeProgress before   = rp->progress;
  const PetscBool     mayLook  = (PetscBool)(ksp->converged != KSPConvergedDefault);
  PetscBool           attained = PETSC_FALSE;

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_BEGINNING);
  rp->progress.initialNorm = solution.initialNorm < 0 ? solution.norm : solution.initialNorm;
  PetscCall(RPipeReplayFirstTest(ksp));
  if (mayLook) PetscCall(VecSwap(solution.x, ksp->vec_sol));
  ksp->its   = solution.iterations;
  ksp->rnorm = ksp->normtype == KSP_NORM_NONE ? 0 : solution.norm;
  *reason    = KSP_CONVERGED_ITERATING;
  PetscCall((*ksp->converged)(ksp, ksp->its, ksp->rnorm, reason, ksp->cnvP));
  if (mayLook) PetscCall(VecSwap(solution.x, ksp->vec_sol));
  if (!*reason && mayBeAtFloor) PetscCall(RPipeIsAtAttainableAccuracy(ksp, solution.x, solution.norm, &attained));
  if (attained) *reason = KSP_CONVERGED_HAPPY_BREAKDOWN;
  if (!*reason && ksp->its >= ksp->max_it) *reason = KSP_DIVERGED_ITS;
  ksp->its     = 0;
  rp->progress = before;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeFinishWith(KSP ksp, RPipeSolution solution, KSPConvergedReason reason)
{
  const PetscBool hasNorms = (PetscBool)(ksp->normtype != KSP_NORM_NONE);

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_BEGINNING);
  PetscCall(VecCopy(solution.x, ksp->vec_sol));
  ksp->its    = solution.iterations;
  ksp->rnorm  = hasNorms ? solution.norm : 0;
  ksp->reason = reason;
  if (reason == KSP_CONVERGED_HAPPY_BREAKDOWN) RPIPE(ksp)->remark = "the stored solution is as accurate as can be attained";
  if (solution.initialNorm >= 0) PetscCall(KSPLogResidualHistory(ksp, hasNorms ? solution.initialNorm : 0));
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStartFrom(KSP ksp, Vec x, const RPipeProgress *progress)
{
  KSP_RPipe     *rp        = ksp->data;
  const PetscInt iteration = (PetscInt)progress->iteration;

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_BEGINNING);
  PetscCall(VecCopy(x, rp->state->x));
  rp->progress = *progress;
  PetscCall(RPipeReplayFirstTest(ksp));
  PetscCall(RPipeOpenRecord(ksp, (RPipeRecord){.failedAt = iteration, .resumedAt = iteration, .strategy = KSP_RPIPE_RECOVERY_ROLLBACK}));
  rp->journal.reported = iteration - 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePackSolver(KSP ksp, RPipeBuffer *buffer)
{
  const KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscCall(RPipeBufferPut(buffer, &rp->options, sizeof rp->options));
  PetscCall(RPipeBufferPut(buffer, &rp->solves, sizeof rp->solves));
  PetscCall(RPipeBufferPutString(buffer, rp->faults.text));
  RPipeCallLayers(pack, ksp, buffer);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeUnpackSolver(KSP ksp, RPipeBuffer *list)
{
  KSP_RPipe          *rp = ksp->data;
  const RPipeOptions *options;
  const PetscInt     *solves;
  const char         *faults;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &options, NULL));
  PetscCall(RPipeBuffersGet(list, &solves, NULL));
  PetscCall(RPipeBuffersGet(list, &faults, NULL));
  rp->options = *options;
  rp->solves  = *solves;
  PetscCall(KSPRPipeSetFail(ksp, faults));
  RPipeCallLayers(unpack, ksp, list);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTakeReplicas(KSP ksp, RPipeReplicas *replicas)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscAssert(!rp->replicas->buffers, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The KSP has replicas of its own");
  PetscCall(PetscFree(rp->replicas));
  rp->replicas = replicas;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCopyOutcome(KSP finisher, KSP beginner)
{
  const KSP_RPipe *from = finisher->data;
  KSP_RPipe       *to   = beginner->data;

  PetscFunctionBegin;
  beginner->reason = finisher->reason;
  beginner->its    = finisher->its;
  beginner->rnorm  = finisher->rnorm;
  to->stage        = RPIPE_STAGE_IDLE;
  to->journal      = from->journal;
  to->objective    = from->objective;
  for (PetscInt k = 0; k < from->lanczos.count; k++) PetscCall(RPipeLanczosSet(&to->lanczos, k, from->lanczos.entries[k]));
  PetscCall(PetscRealloc(from->journal.recordCount * sizeof *to->records, &to->records));
  PetscCall(PetscArraycpy(to->records, from->records, from->journal.recordCount));
  PetscFunctionReturn(PETSC_SUCCESS);
}
