/* Recognises a solve that an earlier launch began, and takes it up from the state files. */
#include "ksp/rpipeimpl.h"
#include "recovery/statefile.h"

RPipeLaunchState RPipeLaunch;

static PetscErrorCode HashVec(Vec v, uint64_t *hash)
{
  const PetscScalar *values;
  PetscInt           n;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &n));
  PetscCall(VecGetArrayRead(v, &values));
  *hash = RPipeHash(*hash, values, n * sizeof *values);
  PetscCall(VecRestoreArrayRead(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A's action on one vector tells matrices apart, shells too, for the cost of a product. */
PetscErrorCode RPipeMeasureAction(RPipeState *s, RPipeAction *action)
{
  PetscScalar *values;
  PetscInt     first, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(s->scratch[0], &first, &end));
  PetscCall(VecGetArrayWrite(s->scratch[0], &values));
  for (PetscInt row = first; row < end; row++) {
    const uint64_t mixed = ((uint64_t)row + 1) * 0x9e3779b97f4a7c15U;

    values[row - first] = (PetscReal)(1 + ((mixed ^ mixed >> 32) * 0x9e3779b97f4a7c15U >> 54));
  }
  PetscCall(VecRestoreArrayWrite(s->scratch[0], &values));
  PetscCall(KSP_MatMult(s->ksp, s->A, s->scratch[0], s->scratch[1]));
  action->hash = 0;
  PetscCall(HashVec(s->scratch[1], &action->hash));
  PetscCall(VecNorm(s->scratch[1], NORM_1, &action->size));
  PetscCall(KSP_PCApply(s->ksp, s->b, s->scratch[1]));
  PetscCall(RPipeReduce(s, 3, (const Vec[]){s->scratch[1], s->scratch[1], s->b, s->scratch[1], s->b, s->b}));
  action->sizeOfPb = PetscSqrtReal(s->sums[0]);
  action->normOfB  = PetscSqrtReal(PetscAbsReal(s->sums[s->norm == KSP_NORM_PRECONDITIONED ? 0 : (s->norm == KSP_NORM_NATURAL ? 1 : 2)]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Part of the stored format: a change here would orphan the files of earlier releases. */
static PetscErrorCode Fingerprint(KSP ksp, const RPipeAction *action, uint64_t *fingerprint)
{
  const RPipeBackups *b        = ((KSP_RPipe *)ksp->data)->backups;
  int                 exponent = 0;
  const double        fraction = isfinite(action->sizeOfPb) ? frexp(action->sizeOfPb, &exponent) : 0;
  /* Only the leading bits of Pb's size, since a preconditioner's set-up may sum in another order in each run. */
  const PetscInt64 numbers[] = {++RPipeLaunch.storedSolves,       b->placement.rank, b->placement.size, ksp->normtype, sizeof(PetscScalar),
                                (PetscInt64)(fraction * 1000003), exponent};
  const double     tolerances[] = {ksp->rtol, ksp->abstol};
  const char      *names[]      = {((PetscObject)ksp)->type_name, ((PetscObject)ksp->pc)->type_name};
  uint64_t         hash         = RPipeHash(RPipeHash(action->hash, numbers, sizeof numbers), tolerances, sizeof tolerances);

  PetscFunctionBegin;
  for (int i = 0; i < 2; i++) hash = RPipeHash(hash, names[i], strlen(names[i]));
  PetscCall(HashVec(ksp->vec_rhs, &hash));
  PetscCall(HashVec(ksp->vec_sol, &hash));
  PetscCallMPI(MPI_Allreduce(&hash, fingerprint, 1, MPI_UINT64_T, MPI_BXOR, b->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeResumeFromFiles(KSP ksp, const RPipeAction *action)
{
  KSP_RPipe  *rp    = ksp->data;
  RPipeState *s     = rp->state;
  RPipeVault  found = {0};
  RPipeCover  checkpoint;

  PetscFunctionBegin;
  rp->times.noticed = rp->times.repaired = rp->times.restored = RPipeNow();
  PetscCall(Fingerprint(ksp, action, &rp->fingerprint));
  PetscCall(RPipeStoreOpen(rp->backups, rp->stateDirectory, rp->fingerprint, &found, &rp->store));
  PetscCall(RPipeVaultFind(&found, rp->backups->comm, RPIPE_PARCEL_CHECKPOINT, 0,
                           RPipeStoreStamp((PetscInt64)PetscMin(ksp->max_it, INT_MAX) + 1, PETSC_FALSE, 0), &checkpoint));
  if (checkpoint.parts) {
    PetscCall(RPipeCheckpointLoadProgress(&found, rp->backups->comm, &checkpoint, &rp->progress));
    PetscCall(RPipeReplayFirstTest(ksp));
    PetscCall(RPipeCheckpointLoadVectors(&found, &checkpoint, &rp->progress, (RPipeSaved){s->x, s->p, s->r}));
    const PetscInt iteration = (PetscInt)rp->progress.iteration;

    PetscCall(RPipeAddRecord(ksp, (RPipeRecord){.failedAt = iteration, .resumedAt = iteration, .strategy = KSP_RPIPE_RECOVERY_ROLLBACK}));
    PetscCall(RPipeCoverDestroy(&checkpoint));
    rp->ledger.reported = iteration - 1;
    RPipeLaunch.resumed = PETSC_TRUE;
  }
  PetscCall(RPipeVaultEmpty(&found));
  PetscFunctionReturn(PETSC_SUCCESS);
}
