/* Puts the solve back on its feet after a failure, real or wiped: by reconstruction if it can, or else from the checkpoint. */
#include "comm/world.h"
#include "ksp/signature.h"
#include "ksp/solver.h"

typedef struct {
  RPipeJournal journal;
  PetscReal    rnorm0, ttol, initialNorm;
} Scalars;

static PetscErrorCode PackJournal(KSP ksp, RPipeBuffer *buffer)
{
  const KSP_RPipe *rp      = ksp->data;
  const Scalars    scalars = {rp->journal, ksp->rnorm0, ksp->ttol, rp->progress.initialNorm};

  PetscFunctionBegin;
  PetscCall(RPipeBufferPut(buffer, &scalars, sizeof scalars));
  PetscCall(RPipeBufferPut(buffer, rp->records, rp->journal.recordCount * sizeof *rp->records));
  PetscCall(RPipeBufferPut(buffer, rp->faults.list, rp->faults.count * sizeof *rp->faults.list));
  PetscCall(RPipeLanczosPack(&rp->lanczos, buffer));
  PetscCall(RPipeBufferPut(buffer, ksp->res_hist, ksp->res_hist ? rp->journal.historyLength * sizeof *ksp->res_hist : 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackJournal(RPipeBuffer *buffer, KSP ksp)
{
  KSP_RPipe     *rp = ksp->data;
  const Scalars *scalars;
  const void    *item;
  size_t         bytes;

  PetscFunctionBegin;
  PetscCall(RPipeBufferNext(buffer, &scalars, NULL));
  rp->journal              = scalars->journal;
  rp->progress.initialNorm = scalars->initialNorm;
  ksp->rnorm0              = scalars->rnorm0;
  ksp->ttol                = scalars->ttol;
  PetscCall(RPipeBufferNext(buffer, &item, &bytes));
  PetscCall(PetscRealloc(bytes + 1, &rp->records));
  PetscCall(PetscMemcpy(rp->records, item, bytes));
  PetscCall(RPipeBufferNext(buffer, &item, &bytes));
  if (bytes == rp->faults.count * sizeof *rp->faults.list) PetscCall(PetscMemcpy(rp->faults.list, item, bytes));
  PetscCall(RPipeLanczosUnpack(&rp->lanczos, buffer));
  PetscCall(RPipeBufferNext(buffer, &item, &bytes));
  ksp->res_hist_len = rp->journal.historyLength = ksp->res_hist ? PetscMin(bytes / sizeof *ksp->res_hist, (size_t)ksp->res_hist_max) : 0;
  PetscCall(PetscMemcpy(ksp->res_hist, item, ksp->res_hist_len * sizeof *ksp->res_hist));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* All take the journal of the survivor that has reported least, so that collective monitors stay in step. */
static PetscErrorCode ShareJournal(KSP ksp, KSP survivor)
{
  const RPipePartners *b        = RPIPE(ksp)->partners;
  const KSP_RPipe     *before   = survivor ? survivor->data : NULL;
  RPipeBuffer         *buffer   = NULL;
  PetscMPIInt          least[2] = {before ? (PetscMPIInt)before->journal.reported : INT_MAX, b->placement.rank}, size;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, least, 1, MPI_2INT, MPI_MINLOC, b->comm));
  PetscCall(RPipeBufferStart((RPipeLabel){0}, &buffer));
  if (before && least[1] == b->placement.rank) PetscCall(PackJournal(survivor, buffer));
  size = (PetscMPIInt)buffer->size;
  PetscCallMPI(MPI_Bcast(&size, 1, MPI_INT, least[1], b->comm));
  PetscCall(RPipeBufferResize(buffer, size));
  PetscCallMPI(MPI_Bcast(buffer->bytes, size, MPI_BYTE, least[1], b->comm));
  PetscCall(UnpackJournal(buffer, ksp));
  PetscCall(RPipeBufferDestroyList(&buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Where the survivors stand. Each field is a maximum over them. */
typedef struct {
  PetscInt replacing, iteration, step, minusWholeStep, history;
} Position;

/* The newest step whose copies all survivors hold, or why there is none to rebuild. */
static const char *ChooseStep(KSP ksp, const Position *position, PetscInt *step)
{
  const KSP_RPipe *rp = ksp->data;

  *step = -position->minusWholeStep;
  if (!rp->state->method->chainLength) return "plain steps send no copies";
  if (!position->history) return rp->whyNoCopies ? rp->whyNoCopies : "no copies were sent";
  if (position->replacing) return "the failure interrupted a replacement";
  if (*step < 1) return "the failure fell on a checkpoint, which is exact";
  if (position->step - *step >= position->history) return "the survivors are too far apart";
  return NULL;
}

static PetscErrorCode Reconstruct(KSP ksp, const RPipeState *old, const RPipeSnapshot *checkpoint, PetscInt step, const char **trouble)
{
  KSP_RPipe        *rp      = ksp->data;
  RPipeBlockProblem problem = {.outer = ksp, .local = rp->local, .budget = RPIPE_FREE_FLOPS, .gatherBudget = RPIPE_FREE_FLOPS};
  PetscInt         *ranges;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(2 * checkpoint->parts, &ranges));
  for (PetscInt p = 0; p < checkpoint->parts; p++) {
    if (checkpoint->owner[p] >= 0 || checkpoint->starts[p] == checkpoint->starts[p + 1]) continue;
    ranges[2 * problem.rangeCount]       = (PetscInt)checkpoint->starts[p];
    ranges[2 * problem.rangeCount++ + 1] = (PetscInt)checkpoint->starts[p + 1];
  }
  problem.ranges = ranges;
  if (!rp->local) PetscCall(RPipeCreateLocalKSP(ksp, &problem.local));
  if (((PetscObject)problem.local)->type_name || rp->options.recoveryIsNamed) problem.budget = PETSC_MAX_REAL; /* the user has chosen */
  /* If this much is spent in vain, the rollback still brings the total to no more than starting again. */
  PetscCall(
    RPipeReconstruct(rp->state, old, step, problem, (RPipeLimits){(PetscReal)rp->progress.iteration, RPipeTolerance(ksp)}, trouble));
  if (!rp->local) PetscCall(KSPDestroy(&problem.local));
  PetscCall(PetscFree(ranges));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeRestore(KSP ksp, KSP survivor, const RPipeSnapshot *checkpoint, PetscInt wiped)
{
  KSP_RPipe        *rp       = ksp->data;
  RPipeState       *s        = rp->state;
  const KSP_RPipe  *before   = survivor ? survivor->data : NULL;
  const RPipeState *old      = before ? before->state : NULL;
  Position          position = {.minusWholeStep = PETSC_MIN_INT};
  RPipeRecord       record   = {.strategy = rp->options.recovery};
  const char       *why      = NULL;
  PetscInt          step     = 0;

  PetscFunctionBegin;
  PetscAssert(wiped ? checkpoint->generation.epoch == rp->generation.epoch : checkpoint->generation.epoch < rp->generation.epoch,
              PETSC_COMM_SELF, PETSC_ERR_PLIB, "A death begins an epoch, and a wipe does not");
  PetscAssert(!before || before->generation.epoch == checkpoint->generation.epoch, PETSC_COMM_SELF, PETSC_ERR_PLIB,
              "The survivor is not of the checkpoint's epoch");
  PetscCall(PetscLogEventBegin(RPIPE_Recover, ksp, 0, 0, 0));
  if (old)
    position = (Position){!old->recallable || !RPipeIsSameGeneration(before->generation, checkpoint->generation), old->iteration, old->step,
                          old->scatter ? -old->scatter->wholeStep : 0, old->scatter ? old->history : 0};
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &position, sizeof position / sizeof(PetscInt), MPIU_INT, MPI_MAX, rp->partners->comm));
  RPipeProgress saved;

  PetscCall(RPipeCheckpointLoadProgress(rp->replicas, rp->partners->comm, checkpoint, &saved));
  PetscCall(ShareJournal(ksp, survivor));
  saved.initialNorm    = rp->progress.initialNorm; /* which the first checkpoint lacks */
  rp->progress         = saved;
  rp->watch.normOfStep = rp->watch.normBefore = 0; /* all ranks must expect the end alike, and the lost ones have forgotten these */
  if (rp->terms.continued) rp->progress.gamma = 0; /* it may be of another preconditioner */
  PetscCall(RPipeStateSetMethod(s, RPipeMethodInForce(ksp)));

  if (record.strategy == KSP_RPIPE_RECOVERY_RECONSTRUCT) {
    why = ChooseStep(ksp, &position, &step);
    if (!why) PetscCall(Reconstruct(ksp, old, checkpoint, step, &why));
    if (why) record.strategy = KSP_RPIPE_RECOVERY_ROLLBACK;
  }
  if (record.strategy == KSP_RPIPE_RECOVERY_ROLLBACK && RPipeIsAtZero(s, rp->progress.iteration)) PetscCall(VecZeroEntries(s->x));
  else if (record.strategy == KSP_RPIPE_RECOVERY_ROLLBACK)
    PetscCall(RPipeCheckpointLoadVectors(rp->replicas, checkpoint, &rp->progress, (RPipeSaved){s->x, s->p, s->r}));
  else {
    /* The first checkpoint was taken before any norm was known. */
    if (!rp->progress.iteration) rp->progress.normAtFloor = rp->progress.bestNorm = rp->progress.bestNormAtProbe = rp->progress.initialNorm;
    rp->progress.iteration += step * s->method->iterationsInStep;
    rp->progress.hasDirection = PETSC_TRUE;
  }

  record.failedAt        = rp->journal.injectedAt >= 0 ? rp->journal.injectedAt : position.iteration;
  record.resumedAt       = (PetscInt)rp->progress.iteration;
  record.ranks           = wiped + RPipeWorldLastRepair()->deaths - rp->journal.deaths;
  rp->journal.deaths     = RPipeWorldLastRepair()->deaths;
  rp->journal.injectedAt = -1;
  if (why) PetscCall(PetscStrncpy(record.why, why, sizeof record.why));
  PetscCall(RPipeOpenRecord(ksp, record));
  PetscCall(PetscLogEventEnd(RPIPE_Recover, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The new preconditioner may have another scale, say if the old one was lagged, and the tolerance must not become easier by it. */
static void Rescale(KSP ksp, PetscReal factor)
{
  RPipeProgress   *p       = &RPIPE(ksp)->progress;
  PetscReal *const norms[] = {&ksp->rnorm0,    &p->initialNorm, &p->floor,          &p->normAtFloor,
                              &p->refutedNorm, &p->bestNorm,    &p->bestNormAtProbe};

  if (PetscAbsReal(factor - 1) < 1e-8) return;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(norms); i++) *norms[i] *= factor;
  ksp->ttol = PetscMax(ksp->rtol * ksp->rnorm0, ksp->abstol);
}

PetscErrorCode RPipeContinue(KSP ksp, KSP survivor, const RPipeSnapshot *checkpoint, PetscReal normOfB)
{
  const RPipeRepairInfo *repair = RPipeWorldLastRepair();
  KSP_RPipe             *rp = ksp->data, *before = survivor ? survivor->data : NULL;
  RPipeSignature         now;

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_BEGINNING);
  PetscCall(RPipeMeasureB(ksp, &now));
  rp->times =
    (RPipeTimes){.died = before ? before->times.died : 0, .noticed = repair->noticed, .repaired = repair->repaired, .restored = RPipeNow()};
  if (before) before->times.died = 0; /* a death in this recovery has its own time */
  PetscCall(RPipeRestore(ksp, survivor, checkpoint, 0));
  if (normOfB == 0) normOfB = ksp->guess_zero ? rp->progress.initialNorm : ksp->rnorm0;
  if (isnormal(now.normOfB) && isnormal(normOfB)) Rescale(ksp, now.normOfB / normOfB);
  if (ksp->converged != KSPConvergedDefault && rp->journal.reported >= 0) PetscCall(RPipeReplayFirstTest(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}
