/* The one solve loop: step, test, replace. */
#include "comm/world.h"
#include "ksp/solver.h"

static const char citation[] = "@inproceedings{LevonyakPacherGansterer2020,\n"
                               "  author    = {Markus Levonyak and Christina Pacher and Wilfried N. Gansterer},\n"
                               "  title     = {Scalable Resilience Against Node Failures for Communication-Hiding Preconditioned\n"
                               "               Conjugate Gradient and Conjugate Residual Methods},\n"
                               "  booktitle = {SIAM Conference on Parallel Processing for Scientific Computing},\n"
                               "  year      = {2020}\n"
                               "}\n";

static PetscInt nesting; /* RPipe solves under way in this process, one inside the other */

static PetscErrorCode Prepare(KSP ksp)
{
  KSP_RPipe     *rp     = ksp->data;
  const PetscInt copies = RPipeCopies(ksp);
  PetscBool      reconstructs;
  Mat            A;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  rp->terms = (RPipeTerms){.outermost = (PetscBool)(nesting == 1)};
  RPipeCallLayers(prepare, ksp);
  PetscCall(RPipeChooseStrategy(ksp, &reconstructs));
  const PetscInt history = reconstructs && rp->terms.ranksCanDie ? RPIPE_MAX_HISTORY : 1;

  PetscCall(RPipeStatePrepare(ksp, rp->method, history, &rp->state));
  if (rp->partners && rp->partners->placement.copies != copies) {
    PetscCall(RPipeScatterDestroy(&rp->state->scatter));
    PetscCall(RPipePartnersDestroy(&rp->partners));
    PetscCall(RPipeReplicasEmpty(rp->replicas));
  }
  if (!rp->partners) PetscCall(RPipePartnersCreate(PetscObjectComm((PetscObject)ksp), copies, &rp->partners));
  if (reconstructs)
    PetscCall(RPipeScatterSetUp(A, rp->partners, RPipeCopyDepth(rp->state), rp->method->iterationsInStep, &rp->state->scatter));
  else PetscCall(RPipeScatterDestroy(&rp->state->scatter));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What a solve starts from unless it continues another's. */
static PetscErrorCode StartAfresh(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  const double now = RPipeNow();

  rp->solves++;
  rp->lanczos.count = 0;
  rp->progress      = (RPipeProgress){.safer = RPipeHasRegion(ksp) ? RPIPE_SAFER_PLAIN_CG : RPIPE_SAFER_NONE};
  rp->times         = (RPipeTimes){.noticed = now, .repaired = now, .restored = now}; /* in case a layer takes it up */
  rp->journal =
    (RPipeJournal){.reported = -1, .injectedAt = -1, .historyLength = ksp->res_hist_len, .deaths = RPipeWorldLastRepair()->deaths};
  PetscCall(RPipeReplicasDropAll(rp->replicas, RPIPE_KIND_CHECKPOINT));
  PetscCall(RPipeReplicasDropAll(rp->replicas, RPIPE_KIND_SOLVE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Begin(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  /* A failed PCSetUp() sets a reason on some ranks only. The NaN from its action will tell them all. */
  ksp->reason    = KSP_CONVERGED_ITERATING;
  ksp->its       = 0;
  rp->generation = (RPipeGeneration){.epoch = RPipeWorldLastRepair()->epoch};
  rp->watch      = (RPipeWatch){0};
  rp->stage      = RPIPE_STAGE_BEGINNING;
  rp->remark     = NULL;
  PetscCall(RPipeReplicasAwait(rp->replicas)); /* an error may have unwound the solve before */
  PetscCall(Prepare(ksp));
  if (!rp->terms.continued) PetscCall(StartAfresh(ksp));
  for (int layer = 0; layer < RPIPE_LAYER_COUNT && !ksp->reason; layer++) RPipeCallLayer(layer, begin, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Takes a step, but for its update if there is a reason to end or a cause to replace. */
static PetscErrorCode Step(KSP ksp, RPipeCause *cause)
{
  KSP_RPipe  *rp = ksp->data;
  RPipeState *s  = rp->state;
  RPipeReport report;
  PetscBool   struck, spent;

  PetscFunctionBegin;
  if (RPipeExpectsEnd(ksp)) { /* which then needs no products */
    PetscCall(RPipeStatePeek(s, (PetscBool)(ksp->normtype != KSP_NORM_NONE && s->iteration && s->iteration < ksp->max_it), &report));
    PetscCall(RPipeCommit(ksp));
    PetscCall(RPipeTestNorms(ksp, &report, cause));
    s->hasResidual = PETSC_FALSE;
    if (ksp->reason) PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(s->method->step(s, &report));
  PetscCall(RPipeCommit(ksp));
  PetscCall(RPipeDrill(ksp, &struck));
  if (struck) PetscFunctionReturn(PETSC_SUCCESS);

  rp->watch.normBefore = rp->watch.normOfStep;
  rp->watch.normOfStep = report.norm[s->method->iterationsInStep - 1];
  if (!*cause) PetscCall(RPipeTestNorms(ksp, &report, cause));
  if (!ksp->reason && !*cause) {
    if (s->method->finishStep) PetscCall(s->method->finishStep(s, &report));
    PetscCall(RPipeTestForms(ksp, &report, cause));
    if (RPipeHasRegion(ksp) && !RPipeCanStepDown(ksp)) PetscCall(RPipeKeepInRegion(ksp, &report));
  }
  if (!ksp->reason) RPipeObserve(ksp, &report, cause);
  if (ksp->reason || *cause) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(RPipeRecordCoefficients(ksp, &report));
  PetscCall(PetscLogEventBegin(RPIPE_Update, ksp, 0, 0, 0));
  PetscCall(RPipeStateAdvance(s, &spent));
  PetscCall(PetscLogEventEnd(RPIPE_Update, ksp, 0, 0, 0));
  if (spent || RPipeReplacementIsDue(ksp)) *cause = RPIPE_CAUSE_ROUTINE;
  else PetscCall(RPipeCheckpointInPassing(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Iterate(KSP ksp)
{
  PetscFunctionBegin;
  if (!ksp->reason) PetscCall(RPipeReplace(ksp));
  while (!ksp->reason) {
    RPipeCause cause = RPIPE_CAUSE_NONE;

    RPipeCallLayers(step, ksp);
    PetscCall(Step(ksp, &cause));
    RPipeWorldShowProgress(PETSC_TRUE);
    if (cause && !ksp->reason) PetscCall(RPipeReview(ksp, cause));
    if (cause && !ksp->reason) PetscCall(RPipeReplace(ksp));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool WasConfirmed(KSP ksp)
{
  return (PetscBool)(RPipeUsesTolerances(ksp) && (ksp->reason == KSP_CONVERGED_RTOL || ksp->reason == KSP_CONVERGED_ATOL));
}

static PetscErrorCode End(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;
  Vec        x;

  PetscFunctionBegin;
  if (RPipeHasRegion(ksp)) PetscCall(RPipeMeasureObjective(ksp));
  RPipeCallLayers(finish, ksp);
  PetscCall(RPipeReplicasAwait(rp->replicas));
  PetscCall(RPipeIterate(ksp, &x));
  /* Once a rank has left, a death ends the job. So they leave together, as they do anyway after a confirmation's reduction. */
  if (rp->terms.ranksCanDie && (rp->terms.continued || !WasConfirmed(ksp))) PetscCallMPI(MPI_Barrier(rp->partners->comm));
  PetscCall(VecCopy(x, ksp->vec_sol));
  rp->stage            = RPIPE_STAGE_IDLE;
  rp->iterationsBefore = ksp->its;
  if (rp->remark) PetscCall(RPipeMonitor(ksp, "stop: %s", rp->remark));
  RPipeCallLayers(end, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Solve(KSP ksp)
{
  static PetscBool cited;

  PetscFunctionBegin;
  PetscCall(PetscCitationsRegister(citation, &cited));
  PetscCall(Begin(ksp));
  const double start = RPipeNow();

  PetscCall(Iterate(ksp));
  PetscCall(End(ksp));
  RPIPE(ksp)->seconds = RPipeNow() - start;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSolve_RPipe(KSP ksp)
{
  PetscErrorCode error;

  PetscFunctionBegin;
  const int depth = RPipeStackDepth();

  nesting++;
  error = Solve(ksp);
  nesting--;
  RPipeWorldShowProgress(PETSC_FALSE);
  RPipeSetStackDepth(depth);
  for (int layer = 0; layer < RPIPE_LAYER_COUNT && error; layer++) RPipeCallLayer(layer, unwind, ksp, &error);
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}
