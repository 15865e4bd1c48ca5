/* Recovery in place. To follow a death through the code, start at RPipeSurvive(), at the end. */
#include "ksp/rpipeimpl.h"

#define EPOCH_STAMPS ((PetscInt64)1 << 32)

struct RPipeRescue {
  RPipeVault  *vault;
  KSP          latest; /* the last KSP that took a checkpoint on this process; its predecessors lead back to the first */
  RPipeCover   checkpoint, matrices, solve;
  RPipeRebuilt rebuilt;
  RPipeTimes   times;
};

/* A recovery that was itself interrupted leaves parcels of several epochs. Finds the newest epoch that has them all. */
static PetscErrorCode FindCopies(RPipeRescue *rescue, MPI_Comm comm)
{
  PetscFunctionBegin;
  for (PetscInt64 epoch = PETSC_INT64_MAX;;) {
    PetscCall(RPipeVaultFind(rescue->vault, comm, RPIPE_PARCEL_CHECKPOINT, 0, epoch, &rescue->checkpoint));
    if (!rescue->checkpoint.parts) break;
    epoch = rescue->checkpoint.stamp / EPOCH_STAMPS * EPOCH_STAMPS;
    PetscCall(RPipeVaultFind(rescue->vault, comm, RPIPE_PARCEL_MATRICES, epoch, epoch + 1, &rescue->matrices));
    PetscCall(RPipeVaultFind(rescue->vault, comm, RPIPE_PARCEL_SOLVE, epoch, epoch + 1, &rescue->solve));
    if (rescue->matrices.parts && rescue->solve.parts) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(RPipeCoverDestroy(&rescue->checkpoint));
    PetscCall(RPipeCoverDestroy(&rescue->matrices));
    PetscCall(RPipeCoverDestroy(&rescue->solve));
  }
  if (PetscGlobalRank) PetscCallMPI(MPI_Barrier(comm)); /* rank 0 never joins: one message is enough */
  RPipeWorldGiveUp("more ranks were lost than the copies cover (the last was rank %s); see -ksp_rpipe_copies",
                   RPipeWorldLastRepair()->ranks);
}

static PetscErrorCode RestoreSystem(RPipeRescue *rescue, MPI_Comm comm, KSP *ksp)
{
  const RPipeCover *layout = &rescue->solve;
  RPipeParcel      *matrices, *solve;
  PetscMPIInt      *heir;

  PetscFunctionBegin;
  PetscCall(FindCopies(rescue, comm));
  PetscCall(PetscMalloc1(layout->parts, &heir));
  PetscCall(PetscArraycpy(heir, layout->owner, layout->parts));
  RPipePlanOwners(layout->parts, layout->starts, PetscGlobalSize, heir);
  PetscCall(RPipeVaultFetch(rescue->vault, comm, &rescue->matrices, heir, &matrices));
  PetscCall(RPipeVaultFetch(rescue->vault, comm, &rescue->solve, heir, &solve));
  PetscCall(RPipeRebuild(comm, matrices, solve, ksp, &rescue->rebuilt));
  PetscCall(RPipeParcelDestroyList(&matrices));
  PetscCall(RPipeParcelDestroyList(&solve));
  PetscCall(RPipeCoverDestroy(&rescue->matrices));
  PetscCall(RPipeCoverDestroy(&rescue->solve));
  PetscCall(PetscFree(heir));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The new preconditioner may have another scale, say if the old one was lagged, and the tolerance must not become easier by it. */
static void RescaleNorms(KSP ksp, PetscReal factor)
{
  RPipeProgress   *p       = &RPipeData(ksp)->progress;
  PetscReal *const norms[] = {&ksp->rnorm0,    &p->initialNorm, &p->floor,          &p->normAtFloor,
                              &p->refutedNorm, &p->bestNorm,    &p->bestNormAtProbe};

  if (PetscAbsReal(factor - 1) < 1e-8) return;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(norms); i++) *norms[i] *= factor;
  ksp->ttol = PetscMax(ksp->rtol * ksp->rnorm0, ksp->abstol);
}

PetscErrorCode RPipeRescueState(KSP ksp, const RPipeAction *action)
{
  KSP_RPipe         *rp       = ksp->data;
  RPipeRescue       *rescue   = rp->rescue;
  const RPipeAction *before   = &rescue->rebuilt.action;
  KSP                survivor = rescue->latest;

  PetscFunctionBegin;
  if (PetscAbsReal(action->size - before->size) > 1e-8 * before->size) RPipeWorldGiveUp("the rebuilt matrix is not the one that was lost");
  ksp->guess_zero    = rescue->rebuilt.zeroGuess;
  rp->times          = rescue->times;
  rp->times.restored = RPipeNow();
  while (survivor && RPipeData(survivor)->stamp / EPOCH_STAMPS != rescue->checkpoint.stamp / EPOCH_STAMPS)
    survivor = RPipeData(survivor)->predecessor;
  PetscCall(RPipeRestore(ksp, survivor, &rescue->checkpoint, 0));
  PetscCall(RPipeCoverDestroy(&rescue->checkpoint));
  if (isnormal(action->normOfB) && isnormal(before->normOfB)) RescaleNorms(ksp, action->normOfB / before->normOfB);
  if (ksp->converged != KSPConvergedDefault && rp->ledger.reported >= 0) PetscCall(RPipeReplayFirstTest(ksp));
  if (rp->stateDirectory) PetscCall(RPipeStoreOpen(rp->backups, rp->stateDirectory, rp->fingerprint, NULL, &rp->store));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeRescueAdopt(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  if (rp->rescue->latest == ksp) return;
  rp->predecessor    = rp->rescue->latest;
  rp->rescue->latest = ksp;
}

static PetscErrorCode FinishSolve(RPipeRescue *rescue, KSP *ksp)
{
  const RPipeRepairInfo *repair = RPipeWorldLastRepair();
  MPI_Comm               comm;
  KSP_RPipe             *rp;

  PetscFunctionBegin;
  PETSC_COMM_WORLD = RPipeWorldWorkers();
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &PetscGlobalRank));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &PetscGlobalSize));
  PetscCall(PetscCommDuplicate(PETSC_COMM_WORLD, &comm, NULL));
  PetscCall(RestoreSystem(rescue, comm, ksp));
  PetscCall(PetscCommDestroy(&comm));
  rp = RPipeData(*ksp);
  PetscCall(PetscFree(rp->vault));
  rp->vault  = rescue->vault;
  rp->rescue = rescue;
  PetscCall(RPipeMonitor(*ksp, "repair: rank %s died; %d ranks go on; idle spares: %d", repair->ranks, PetscGlobalSize, repair->spares));
  const PetscErrorCode error = KSPSolve(*ksp, NULL, NULL); /* which starts with RPipeRescueState() */

  rp->rescue = NULL;
  PetscCall(RPipeStoreClose(&rp->store, PETSC_FALSE));
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Nothing that was built on a broken communicator is ever destroyed: abandoned requests still point into it. */
PetscErrorCode RPipeSurvive(KSP old, KSP *live)
{
  RPipeRescue    rescue = {.latest = old};
  PetscErrorCode error;

  PetscFunctionBegin;
  if (old) PetscCall(PetscObjectReference((PetscObject)old));
  if (old) PetscCall(RPipeStoreClose(&RPipeData(old)->store, PETSC_FALSE));
  if (old) rescue.vault = RPipeData(old)->vault;
  else PetscCall(PetscNew(&rescue.vault));
  do {
    const RPipeTimes before = rescue.latest ? RPipeData(rescue.latest)->times : (RPipeTimes){0};

    if (RPipeWorldInterrupted()) RPipeWorldRepair();
    rescue.times = (RPipeTimes){
      .died = before.pending ? 0 : before.died, .noticed = RPipeWorldLastRepair()->noticed, .repaired = RPipeWorldLastRepair()->repaired};
    PetscCall(RPipeCloseLogEvents(old ? 1 : 0));
    error = FinishSolve(&rescue, live);
  } while (error && RPipeWorldInterrupted());
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}
