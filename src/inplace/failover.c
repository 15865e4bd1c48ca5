#include "comm/world.h"
#include "inplace/failover.h"
#include "inplace/reclaim.h"
#include "ksp/ending.h"
#include "ksp/report.h"
#include "ksp/restore.h"

struct RPipeFailover {
  RPipeReplicas *replicas;
  KSP            latest; /* the last KSP that took a checkpoint on this process; its predecessors lead back to the first */
  RPipeSnapshot  checkpoint, patterns, values, solve;
  RPipeRebuilt   rebuilt;
  RPipeTimes     times;
};

/* A recovery that was itself interrupted leaves replicas of several epochs. Finds the newest epoch that has them all. */
static PetscErrorCode FindCopies(RPipeFailover *failover, MPI_Comm comm)
{
  const RPipeKind      kinds[]  = {RPIPE_KIND_CHECKPOINT, RPIPE_KIND_SOLVE, RPIPE_KIND_PATTERNS, RPIPE_KIND_VALUES};
  RPipeSnapshot *const wanted[] = {&failover->checkpoint, &failover->solve, &failover->patterns, &failover->values};

  PetscFunctionBegin;
  for (int epoch = RPipeWorldLastRepair()->epoch - 1; epoch >= 0; epoch--) {
    size_t found = 0;

    for (; found < PETSC_STATIC_ARRAY_LENGTH(wanted); found++) {
      const PetscInt64 since = found < 2 ? epoch : RPipeGenerationOfLayout(failover->solve.parts).epoch;

      PetscCall(RPipeReplicasFind(failover->replicas, comm, kinds[found], since, PETSC_INT64_MAX, wanted[found]));
      if (!wanted[found]->parts) break;
    }
    if (found == PETSC_STATIC_ARRAY_LENGTH(wanted)) PetscFunctionReturn(PETSC_SUCCESS);
    while (found) PetscCall(RPipeSnapshotDestroy(wanted[--found]));
  }
  if (PetscGlobalRank) PetscCallMPI(MPI_Barrier(comm)); /* rank 0 never joins: one message is enough */
  RPipeWorldGiveUp("more ranks were lost than the copies cover (the last was rank %s); see -ksp_rpipe_copies",
                   RPipeWorldLastRepair()->ranks);
}

static PetscErrorCode RestoreSystem(RPipeFailover *failover, MPI_Comm comm, KSP *ksp)
{
  const RPipeSnapshot *layout = &failover->solve;
  RPipeParts           parts;
  RPipeSnapshot *const snapshots[] = {&failover->patterns, &failover->values, &failover->solve};
  RPipeBuffer **const  lists[]     = {&parts.patterns, &parts.values, &parts.solve};
  PetscMPIInt         *newOwner;

  PetscFunctionBegin;
  PetscCall(FindCopies(failover, comm));
  PetscCall(PetscMalloc1(layout->parts, &newOwner));
  PetscCall(PetscArraycpy(newOwner, layout->owner, layout->parts));
  RPipePlanOwners(layout->parts, layout->starts, PetscGlobalSize, newOwner);
  PetscCall(RPipeOperatorsFetch(failover->replicas, comm, &failover->patterns, newOwner, &parts.patterns));
  PetscCall(RPipeOperatorsFetch(failover->replicas, comm, &failover->values, newOwner, &parts.values));
  PetscCall(RPipeReplicasFetch(failover->replicas, comm, &failover->solve, newOwner, PETSC_TRUE, &parts.solve));
  PetscCall(RPipeRebuild(comm, &parts, ksp, &failover->rebuilt));
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(lists); k++) {
    PetscCall(RPipeBufferDestroyList(lists[k]));
    PetscCall(RPipeSnapshotDestroy(snapshots[k]));
  }
  PetscCall(PetscFree(newOwner));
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

PetscErrorCode RPipeFailoverRestore(KSP ksp, RPipeFailover *failover)
{
  KSP_RPipe            *rp       = ksp->data;
  const RPipeSignature *before   = &failover->rebuilt.signature;
  KSP                   survivor = failover->latest;
  RPipeSignature        now      = {0};

  PetscFunctionBegin;
  if (before->size != 0) PetscCall(RPipeMeasureA(ksp, &now));
  PetscCall(RPipeMeasureB(ksp, &now));
  if (PetscAbsReal(now.size - before->size) > 1e-8 * before->size) RPipeWorldGiveUp("the rebuilt matrix is not the one that was lost");
  ksp->guess_zero    = failover->rebuilt.zeroGuess;
  rp->times          = failover->times;
  rp->times.restored = RPipeNow();
  while (survivor && RPipeData(survivor)->generation.epoch != failover->checkpoint.generation.epoch)
    survivor = RPipeInPlaceData(survivor)->predecessor;
  PetscCall(RPipeRestore(ksp, survivor, &failover->checkpoint, 0));
  PetscCall(RPipeSnapshotDestroy(&failover->checkpoint));
  const PetscReal normOfB = before->normOfB != 0 ? before->normOfB : (ksp->guess_zero ? rp->progress.initialNorm : ksp->rnorm0);

  if (isnormal(now.normOfB) && isnormal(normOfB)) RescaleNorms(ksp, now.normOfB / normOfB);
  if (ksp->converged != KSPConvergedDefault && rp->journal.reported >= 0) PetscCall(RPipeReplayFirstTest(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeFailoverAdopt(KSP ksp, RPipeInPlace *inPlace)
{
  if (inPlace->failover->latest == ksp) return;
  inPlace->predecessor      = inPlace->failover->latest;
  inPlace->failover->latest = ksp;
}

PetscErrorCode RPipeFailoverReclaim(RPipeInPlace *inPlace)
{
  PetscFunctionBegin;
  for (KSP old = inPlace->predecessor; old; old = RPipeInPlaceData(old)->predecessor) PetscCall(RPipeReclaim(old));
  inPlace->predecessor = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FinishSolve(RPipeFailover *failover, KSP *ksp)
{
  const RPipeRepairInfo *repair = RPipeWorldLastRepair();
  MPI_Comm               comm;
  KSP_RPipe             *rp;

  PetscFunctionBegin;
  PETSC_COMM_WORLD = RPipeWorldWorkers();
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &PetscGlobalRank));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &PetscGlobalSize));
  PetscCall(PetscCommDuplicate(PETSC_COMM_WORLD, &comm, NULL));
  PetscCall(RestoreSystem(failover, comm, ksp));
  PetscCall(PetscCommDestroy(&comm));
  rp = RPipeData(*ksp);
  PetscCall(PetscFree(rp->replicas));
  rp->replicas                     = failover->replicas;
  RPipeInPlaceData(*ksp)->failover = failover;
  PetscCall(RPipeMonitor(*ksp, "repair: rank %s died; %d ranks go on; idle spares: %d", repair->ranks, PetscGlobalSize, repair->spares));
  const PetscErrorCode error = KSPSolve(*ksp, NULL, NULL); /* which starts with RPipeFailoverRestore() */

  RPipeInPlaceData(*ksp)->failover = NULL;
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Nothing that was built on a broken communicator is ever destroyed: abandoned requests still point into it. See reclaim.h. */
PetscErrorCode RPipeFailOver(KSP old, KSP *live)
{
  RPipeFailover  failover = {.latest = old};
  PetscErrorCode error;

  PetscFunctionBegin;
  const int depth = RPipeStackDepth();

  if (old) PetscCall(PetscObjectReference((PetscObject)old));
  if (old) failover.replicas = RPipeData(old)->replicas;
  else PetscCall(PetscNew(&failover.replicas));
  do {
    const RPipeTimes before = failover.latest ? RPipeData(failover.latest)->times : (RPipeTimes){0};

    if (RPipeWorldInterrupted()) RPipeWorldRepair();
    failover.times = (RPipeTimes){
      .died = before.pending ? 0 : before.died, .noticed = RPipeWorldLastRepair()->noticed, .repaired = RPipeWorldLastRepair()->repaired};
    PetscCall(RPipeLogCloseEvents(RPIPE_Recover, old ? 1 : 0));
    error = FinishSolve(&failover, live);
    RPipeSetStackDepth(depth);
  } while (error && RPipeWorldInterrupted());
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}
