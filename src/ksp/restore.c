/* Puts the solve back on its feet after a failure, real or wiped: by reconstruction if it can, or else from the checkpoint. */
#include "ksp/rpipeimpl.h"

/* A reconstruction of so few flops, some hundredths of a second, is allowed however early in the solve. */
static const PetscReal FREE_FLOPS = 3e8;

typedef struct {
  RPipeLedger ledger;
  PetscReal   rnorm0, ttol, initialNorm;
} Scalars;

static PetscErrorCode PackLedger(KSP ksp, RPipeParcel *parcel)
{
  const KSP_RPipe *rp      = ksp->data;
  const Scalars    scalars = {rp->ledger, ksp->rnorm0, ksp->ttol, rp->progress.initialNorm};

  PetscFunctionBegin;
  PetscCall(RPipeParcelPut(parcel, &scalars, sizeof scalars));
  PetscCall(RPipeParcelPut(parcel, rp->records, rp->ledger.recordCount * sizeof *rp->records));
  PetscCall(RPipeParcelPut(parcel, rp->faults.list, rp->faults.count * sizeof *rp->faults.list));
  PetscCall(RPipeParcelPut(parcel, ksp->res_hist, ksp->res_hist ? rp->ledger.historyLength * sizeof *ksp->res_hist : 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackLedger(RPipeParcel *parcel, KSP ksp)
{
  KSP_RPipe     *rp = ksp->data;
  const Scalars *scalars;
  const void    *item;
  size_t         bytes;

  PetscFunctionBegin;
  PetscCall(RPipeParcelNext(parcel, &scalars, NULL));
  rp->ledger               = scalars->ledger;
  rp->progress.initialNorm = scalars->initialNorm;
  ksp->rnorm0              = scalars->rnorm0;
  ksp->ttol                = scalars->ttol;
  PetscCall(RPipeParcelNext(parcel, &item, &bytes));
  PetscCall(PetscRealloc(bytes + 1, &rp->records));
  PetscCall(PetscMemcpy(rp->records, item, bytes));
  PetscCall(RPipeParcelNext(parcel, &item, &bytes));
  if (bytes == rp->faults.count * sizeof *rp->faults.list) PetscCall(PetscMemcpy(rp->faults.list, item, bytes));
  PetscCall(RPipeParcelNext(parcel, &item, &bytes));
  ksp->res_hist_len = rp->ledger.historyLength = ksp->res_hist ? PetscMin(bytes / sizeof *ksp->res_hist, (size_t)ksp->res_hist_max) : 0;
  PetscCall(PetscMemcpy(ksp->res_hist, item, ksp->res_hist_len * sizeof *ksp->res_hist));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* All take the ledger of the survivor that has reported least, so that collective monitors stay in step. */
static PetscErrorCode ShareLedger(KSP ksp, KSP survivor)
{
  const RPipeBackups *b        = ((KSP_RPipe *)ksp->data)->backups;
  const KSP_RPipe    *before   = survivor ? survivor->data : NULL;
  RPipeParcel        *parcel   = NULL;
  PetscMPIInt         least[2] = {before ? (PetscMPIInt)before->ledger.reported : INT_MAX, b->placement.rank}, size;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, least, 1, MPI_2INT, MPI_MINLOC, b->comm));
  PetscCall(RPipeParcelStart((RPipeLabel){0}, &parcel));
  if (before && least[1] == b->placement.rank) PetscCall(PackLedger(survivor, parcel));
  size = (PetscMPIInt)parcel->size;
  PetscCallMPI(MPI_Bcast(&size, 1, MPI_INT, least[1], b->comm));
  PetscCall(RPipeParcelResize(parcel, size));
  PetscCallMPI(MPI_Bcast(parcel->bytes, size, MPI_BYTE, least[1], b->comm));
  PetscCall(UnpackLedger(parcel, ksp));
  PetscCall(RPipeParcelDestroyList(&parcel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Where the survivors stand. Each field is a maximum over them. */
typedef struct {
  PetscInt unsteady, iteration, step, minusWholeStep, history;
} Standing;

/* The newest step whose copies all survivors hold, or why there is none to rebuild. */
static const char *ChooseStep(KSP ksp, const Standing *standing, PetscInt *step)
{
  *step = -standing->minusWholeStep;
  if (!standing->history) return ksp->transpose_solve ? "the solve is transposed" : "the matrix does not store its entries";
  if (standing->unsteady) return "the failure interrupted a replacement";
  if (*step < 1) return "the failure fell on a checkpoint, which is exact";
  if (standing->step - *step >= standing->history) return "the survivors are too far apart";
  return NULL;
}

static PetscErrorCode Reconstruct(KSP ksp, const RPipeState *old, const RPipeCover *checkpoint, PetscInt step, const char **trouble)
{
  KSP_RPipe        *rp      = ksp->data;
  RPipeBlockProblem problem = {.outer = ksp, .local = rp->local, .budget = FREE_FLOPS};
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
  if (((PetscObject)problem.local)->type_name) problem.budget = PETSC_MAX_REAL; /* the user has chosen */
  /* If this much is spent in vain, the rollback still brings the total to no more than starting again. */
  PetscCall(
    RPipeReconstruct(rp->state, old, step, problem, (RPipeLimits){(PetscReal)rp->progress.iteration, RPipeTolerance(ksp)}, trouble));
  if (!rp->local) PetscCall(KSPDestroy(&problem.local));
  PetscCall(PetscFree(ranges));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeRestore(KSP ksp, KSP survivor, const RPipeCover *checkpoint, PetscInt wiped)
{
  KSP_RPipe        *rp       = ksp->data;
  RPipeState       *s        = rp->state;
  const KSP_RPipe  *before   = survivor ? survivor->data : NULL;
  const RPipeState *old      = before ? before->state : NULL;
  Standing          standing = {.minusWholeStep = PETSC_MIN_INT};
  RPipeRecord       record   = {.strategy = rp->options.recovery};
  const char       *why      = NULL;
  PetscInt          step     = 0;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(RPIPE_Recover, ksp, 0, 0, 0));
  if (old)
    standing = (Standing){!old->steady || before->stamp != checkpoint->stamp, old->iteration, old->step,
                          old->scatter ? -old->scatter->wholeStep : 0, old->scatter ? old->history : 0};
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &standing, sizeof standing / sizeof(PetscInt), MPIU_INT, MPI_MAX, rp->backups->comm));
  RPipeProgress saved;

  PetscCall(RPipeCheckpointLoadProgress(rp->vault, rp->backups->comm, checkpoint, &saved));
  PetscCall(ShareLedger(ksp, survivor));
  saved.initialNorm = rp->progress.initialNorm; /* which the first checkpoint lacks */
  rp->progress      = saved;

  if (record.strategy == KSP_RPIPE_RECOVERY_RECONSTRUCT) {
    why = ChooseStep(ksp, &standing, &step);
    if (!why) PetscCall(Reconstruct(ksp, old, checkpoint, step, &why));
    if (why) record.strategy = KSP_RPIPE_RECOVERY_ROLLBACK;
  }
  if (record.strategy == KSP_RPIPE_RECOVERY_ROLLBACK)
    PetscCall(RPipeCheckpointLoadVectors(rp->vault, checkpoint, &rp->progress, (RPipeSaved){s->x, s->p, s->r}));
  else {
    /* The first checkpoint was taken before any norm was known. */
    if (!rp->progress.iteration) rp->progress.normAtFloor = rp->progress.bestNorm = rp->progress.bestNormAtProbe = rp->progress.initialNorm;
    rp->progress.iteration += step * rp->method->iterationsInStep;
    rp->progress.hasDirection = PETSC_TRUE;
  }

  record.failedAt       = rp->ledger.injectedAt >= 0 ? rp->ledger.injectedAt : standing.iteration;
  record.resumedAt      = (PetscInt)rp->progress.iteration;
  record.ranks          = wiped + RPipeWorldLastRepair()->deaths - rp->ledger.deaths;
  rp->ledger.deaths     = RPipeWorldLastRepair()->deaths;
  rp->ledger.injectedAt = -1;
  if (why) PetscCall(PetscStrncpy(record.why, why, sizeof record.why));
  PetscCall(RPipeAddRecord(ksp, record));
  PetscCall(PetscLogEventEnd(RPIPE_Recover, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}
