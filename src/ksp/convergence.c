/* Shows each step to the monitors and the convergence test, and gives the solve its reason. */
#include "ksp/solver.h"

/* A solve that runs out after so many iterations is worth the search for a cause. */
static const PetscInt WORTH_EXPLAINING = 100;

PetscErrorCode RPipeReplayFirstTest(KSP ksp)
{
  KSPConvergedReason ignored = KSP_CONVERGED_ITERATING;

  PetscFunctionBegin;
  PetscCall((*ksp->converged)(ksp, 0, ksp->normtype == KSP_NORM_NONE ? 0 : RPIPE(ksp)->progress.initialNorm, &ignored, ksp->cnvP));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlameAsymmetry(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;
  PetscBool  symmetricA, symmetricP;

  PetscFunctionBegin;
  PetscCall(RPipeProbeSymmetry(rp->state, &symmetricA, &symmetricP));
  if (symmetricA && symmetricP) PetscFunctionReturn(PETSC_SUCCESS);
  ksp->reason = KSP_DIVERGED_NONSYMMETRIC;
  rp->remark =
    symmetricA ? "the preconditioner is not symmetric" : "the matrix is not symmetric; if rows were zeroed, use MatZeroRowsColumns()";
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CarryOut(KSP ksp, RPipeDecision decision, RPipeCause *cause)
{
  PetscFunctionBegin;
  *cause = decision.cause;
  if (decision.reason) ksp->reason = decision.reason;
  if (decision.remark) RPIPE(ksp)->remark = decision.remark;
  if (decision.mayBeAsymmetry) PetscCall(RPipeBlameAsymmetry(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Test(KSP ksp, PetscInt iteration, PetscReal norm, RPipeCause *cause)
{
  RPipeDecision decision;

  PetscFunctionBegin;
  ksp->its   = iteration;
  ksp->rnorm = ksp->normtype == KSP_NORM_NONE ? 0 : norm;
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));
  PetscCall(KSPMonitor(ksp, iteration, ksp->rnorm));
  PetscCall((*ksp->converged)(ksp, iteration, ksp->rnorm, &ksp->reason, ksp->cnvP));
  PetscCall(RPipeConfirm(ksp, norm, &decision));
  PetscCall(CarryOut(ksp, decision, cause));
  if (!ksp->reason && iteration >= ksp->max_it) {
    if (iteration >= WORTH_EXPLAINING && RPipeUsesTolerances(ksp)) PetscCall(RPipeBlameAsymmetry(ksp));
    ksp->reason = KSP_DIVERGED_ITS; /* as KSPCG has it, on which an outer solver may count */
  }
  if (ksp->reason == KSP_DIVERGED_DTOL) PetscCall(RPipeBlameAsymmetry(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTestNorms(KSP ksp, const RPipeReport *report, RPipeCause *cause)
{
  KSP_RPipe     *rp       = ksp->data;
  RPipeProgress *progress = &rp->progress;
  const PetscInt count    = rp->state->method->iterationsInStep;

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_STEPPING);
  rp->watch.latestNorm = report->norm[count - 1];
  if (!rp->state->iteration)
    progress->initialNorm = progress->normAtFloor = progress->bestNorm = progress->bestNormAtProbe = rp->watch.latestNorm;
  progress->bestNorm = PetscMin(progress->bestNorm, rp->watch.latestNorm);
  /* The iterations that a recovery repeats are not shown twice. */
  for (PetscInt k = 0; k < count && !*cause; k++) {
    const PetscInt iteration = rp->state->iteration - (count - 1 - k);

    if (iteration <= rp->journal.reported) continue;
    if (k < count - 1) rp->stage = RPIPE_STAGE_AT_OLDER;
    PetscCall(Test(ksp, iteration, report->norm[k], cause));
    if (ksp->reason) PetscFunctionReturn(PETSC_SUCCESS);
    rp->stage                 = RPIPE_STAGE_STEPPING;
    rp->journal.reported      = iteration;
    rp->journal.historyLength = ksp->res_hist_len;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTestForms(KSP ksp, const RPipeReport *report, RPipeCause *cause)
{
  RPipeWatch *watch = &RPIPE(ksp)->watch;

  PetscFunctionBegin;
  if (watch->signOfA == 0) {
    watch->signOfA = report->ofA < 0 ? -1 : 1;
    watch->signOfP = report->ofP < 0 ? -1 : 1;
  }
  const RPipeDecision decision = RPipeDecideOnForms(
    (RPipeForms){.ofA            = report->ofA,
                 .ofP            = report->ofP,
                 .signOfA        = watch->signOfA,
                 .signOfP        = watch->signOfP,
                 .norm           = watch->latestNorm,
                 .canStepDown    = RPipeCanStepDown(ksp),
                 .justReplaced   = (PetscBool)!RPIPE(ksp)->state->step,
                 .hasNoTolerance = (PetscBool)(ksp->normtype == KSP_NORM_NONE || (ksp->its && !RPipeUsesTolerances(ksp)))});

  /* This knows whether the preconditioner has failed, and returns. */
  if (decision.reason == KSP_DIVERGED_NANORINF) KSPCheckDot(ksp, watch->latestNorm + report->ofA + report->ofP);
  PetscCall(CarryOut(ksp, decision, cause));
  PetscFunctionReturn(PETSC_SUCCESS);
}
