/* The one solve loop: step, test, recover. */
#include "ksp/rpipeimpl.h"
#include "redundancy/matrixcopy.h"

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
  PetscCall(RPipeMatHasEntries(A, &reconstructs));
  if (!copies || ksp->transpose_solve || rp->options.recovery != KSP_RPIPE_RECOVERY_RECONSTRUCT) reconstructs = PETSC_FALSE;
  rp->inPlace = PETSC_FALSE;
  if (nesting == 1) PetscCall(RPipeCanRecoverInPlace(ksp, &rp->inPlace));
  const PetscInt history = reconstructs && rp->inPlace ? RPIPE_MAX_HISTORY : 1;

  PetscCall(RPipeStatePrepare(ksp, rp->method, history, &rp->state));
  if (rp->backups && rp->backups->placement.copies != copies) {
    PetscCall(RPipeScatterDestroy(&rp->state->scatter));
    PetscCall(RPipeBackupsDestroy(&rp->backups));
    PetscCall(RPipeVaultEmpty(rp->vault));
  }
  if (!rp->backups) PetscCall(RPipeBackupsCreate(PetscObjectComm((PetscObject)ksp), copies, &rp->backups));
  /* With one vector to a step, the copies of the step before are needed too. */
  const PetscInt depth = history + (rp->method->iterationsInStep == 1);

  if (reconstructs) PetscCall(RPipeScatterSetUp(A, rp->backups, depth, rp->method->iterationsInStep, &rp->state->scatter));
  else PetscCall(RPipeScatterDestroy(&rp->state->scatter));
  rp->stamp   = (PetscInt64)RPipeWorldLastRepair()->epoch << 32;
  rp->signOfA = rp->signOfP = 0;
  rp->refuted               = PETSC_FALSE;
  rp->remark                = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Begin(KSP ksp, const RPipeAction *action)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  rp->solves++;
  rp->progress = (RPipeProgress){0};
  rp->times    = (RPipeTimes){0};
  rp->ledger =
    (RPipeLedger){.reported = -1, .injectedAt = -1, .historyLength = ksp->res_hist_len, .deaths = RPipeWorldLastRepair()->deaths};
  PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_CHECKPOINT, PETSC_INT64_MAX));
  PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_SOLVE, PETSC_INT64_MAX));
  PetscCall(RPipeStoreClose(&rp->store, PETSC_FALSE));
  if (rp->stateDirectory && nesting == 1) PetscCall(RPipeResumeFromFiles(ksp, action));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplace(KSP ksp)
{
  KSP_RPipe           *rp       = ksp->data;
  RPipeState          *s        = rp->state;
  const RPipeProgress *progress = &rp->progress;

  PetscFunctionBegin;
  if (rp->backups->placement.copies || rp->store) {
    PetscCall(PetscLogEventBegin(RPIPE_Protect, ksp, 0, 0, 0));
    PetscCall(RPipeCheckpointSave(rp->vault, rp->backups, rp->stamp + 1, progress, (RPipeSaved){s->x, s->p, s->r}));
    PetscCall(PetscLogEventEnd(RPIPE_Protect, ksp, 0, 0, 0));
  }
  s->steady = PETSC_FALSE;
  rp->stamp++;
  if (rp->rescue) RPipeRescueAdopt(ksp);
  if (rp->inPlace) RPipeWorldSetProtected(PETSC_TRUE);
  if (rp->store && progress->iteration) {
    PetscCall(PetscLogEventBegin(RPIPE_Store, ksp, 0, 0, 0));
    PetscCall(RPipeStoreWrite(rp->store, rp->vault, rp->stamp, progress));
    PetscCall(PetscLogEventEnd(RPIPE_Store, ksp, 0, 0, 0));
  }
  PetscCall(PetscLogEventBegin(RPIPE_Replace, ksp, 0, 0, 0));
  PetscCall(RPipeStateReplace(s, (PetscInt)progress->iteration, (PetscBool)progress->hasDirection, (PetscBool)progress->keepsResidual));
  PetscCall(PetscLogEventEnd(RPIPE_Replace, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The first reduction after a checkpoint shows that every rank has it, so what is older can go. */
static PetscErrorCode Commit(KSP ksp)
{
  KSP_RPipe       *rp    = ksp->data;
  const PetscInt64 epoch = rp->stamp >> 32 << 32;

  PetscFunctionBegin;
  PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_CHECKPOINT, rp->stamp));
  PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_MATRICES, epoch));
  PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_SOLVE, epoch));
  PetscCall(RPipeCloseRecord(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Iterate(KSP ksp)
{
  KSP_RPipe  *rp = ksp->data;
  RPipeState *s  = rp->state;
  RPipeReport report;
  PetscBool   struck, replace;

  PetscFunctionBegin;
  while (!ksp->reason) {
    PetscCall(rp->method->step(s, &report));
    if (!s->step) PetscCall(Commit(ksp));
    PetscCall(RPipeInject(ksp, &struck));
    if (struck) continue;

    PetscCall(RPipeJudge(ksp, &report, &replace));
    if (ksp->reason) break;
    if (!replace) {
      PetscCall(PetscLogEventBegin(RPIPE_Update, ksp, 0, 0, 0));
      PetscCall(RPipeStateAdvance(s, &replace));
      PetscCall(PetscLogEventEnd(RPIPE_Update, ksp, 0, 0, 0));
      if (!replace && !RPipeReplacementIsDue(ksp)) continue;
    }

    PetscCall(RPipeReview(ksp));
    if (ksp->reason) break;
    rp->progress.iteration    = s->iteration;
    rp->progress.hasDirection = PETSC_TRUE;
    PetscCall(RPipeReplace(ksp));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode End(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;
  Vec        x;

  PetscFunctionBegin;
  /* No rank may give up its protection, or remove its files, while another could still need them. */
  if (rp->inPlace || rp->store) PetscCallMPI(MPI_Barrier(rp->backups->comm));
  if (rp->inPlace) RPipeWorldSetProtected(PETSC_FALSE);
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(VecCopy(x, ksp->vec_sol));
  rp->showsOlder = PETSC_FALSE;
  /* A solve that ran out of iterations can be taken further. */
  PetscCall(RPipeStoreClose(&rp->store, (PetscBool)(ksp->reason != KSP_DIVERGED_ITS)));
  if (rp->remark) PetscCall(RPipeMonitor(ksp, "stop: %s", rp->remark));
  /* KSPSolve() raises this only at its outermost level, and each solve that a death has unwound still counts as a level. */
  PetscCheck(!(rp->inPlace || rp->rescue) || !RPipeWorldLastRepair()->epoch || !ksp->errorifnotconverged || ksp->reason != KSP_DIVERGED_ITS,
             rp->backups->comm, PETSC_ERR_NOT_CONVERGED, "KSPSolve has not converged, reason DIVERGED_ITS");
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Solve(KSP ksp)
{
  static PetscBool cited;
  KSP_RPipe       *rp     = ksp->data;
  RPipeAction      action = {0};

  PetscFunctionBegin;
  PetscCall(PetscCitationsRegister(citation, &cited));
  /* A failed PCSetUp() sets a reason on some ranks only. The NaN from its action will tell them all. */
  ksp->reason    = KSP_CONVERGED_ITERATING;
  ksp->its       = 0;
  rp->showsOlder = PETSC_FALSE;
  PetscCall(Prepare(ksp));
  if (rp->inPlace || rp->stateDirectory || rp->rescue) PetscCall(RPipeMeasureAction(rp->state, &action));
  if (rp->rescue) PetscCall(RPipeRescueState(ksp, &action));
  else PetscCall(Begin(ksp, &action));
  if (rp->inPlace) PetscCall(RPipeProtect(ksp, &action));
  PetscCall(RPipeReplace(ksp));
  if (rp->rescue && !rp->inPlace) RPipeWorldSetProtected(PETSC_FALSE); /* one rank is left */
  PetscCall(Iterate(ksp));
  PetscCall(End(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSolve_RPipe(KSP ksp)
{
  KSP_RPipe     *rp = ksp->data;
  PetscErrorCode error;

  PetscFunctionBegin;
  nesting++;
  error = Solve(ksp);
  nesting--;
  /* A death unwinds everything up to the outermost solve. One during a recovery goes on up to the loop that began it. */
  if (error && RPipeWorldInterrupted() && !nesting && !rp->rescue) {
    error = RPipeSurvive(ksp, &rp->successor);
    if (rp->successor && rp->successor->reason) PetscCall(RPipeRetire(ksp, rp->successor));
  }
  if (error && !nesting && !RPipeWorldInterrupted()) RPipeWorldSetProtected(PETSC_FALSE);
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}
