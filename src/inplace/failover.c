#include "comm/world.h"
#include "inplace/failover.h"

struct RPipeFailover {
  RPipeReplicas *replicas;
  KSP            latest; /* the last KSP that took a checkpoint on this process; its predecessors lead back to the first */
  RPipeSnapshot  checkpoint, patterns, values, solve;
  RPipeRebuilt   rebuilt;
};

static PetscInt64 solves; /* that were protected; 0 on a spare */

void RPipeFailoverCountSolve(void)
{
  solves++;
}

/* A rank needs only its neighbours to begin a solve, so it can be protected again while another is still in the solve before. */
static PetscErrorCode AgreeOnSolve(MPI_Comm comm)
{
  PetscInt64 range[] = {solves, solves ? -solves : -PETSC_INT64_MAX};

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, range, 2, MPIU_INT64, MPI_MAX, comm));
  if (range[0] > -range[1]) RPipeEndLaunch("rank %s died outside a protected solve", RPipeWorldLastRepair()->ranks);
  solves = range[0];
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A recovery that was itself interrupted leaves replicas of several epochs. Finds the newest epoch that has them all. */
static PetscErrorCode FindCopies(RPipeFailover *f, MPI_Comm comm)
{
  RPipeSnapshot *const all[] = {&f->checkpoint, &f->solve, &f->patterns, &f->values};

  PetscFunctionBegin;
  for (int epoch = RPipeWorldLastRepair()->epoch - 1; epoch >= 0; epoch--) {
    for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(all); k++) PetscCall(RPipeSnapshotDestroy(all[k]));
    PetscCall(RPipeReplicasFind(f->replicas, comm, RPIPE_KIND_CHECKPOINT, epoch, PETSC_INT64_MAX, &f->checkpoint));
    if (f->checkpoint.parts) PetscCall(RPipeReplicasFind(f->replicas, comm, RPIPE_KIND_SOLVE, epoch, PETSC_INT64_MAX, &f->solve));
    if (f->solve.parts) PetscCall(RPipeReplicasFindOfLayout(f->replicas, comm, RPIPE_KIND_PATTERNS, f->solve.parts, &f->patterns));
    if (f->patterns.parts) PetscCall(RPipeReplicasFindOfLayout(f->replicas, comm, RPIPE_KIND_VALUES, f->solve.parts, &f->values));
    if (f->values.parts) PetscFunctionReturn(PETSC_SUCCESS);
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
  RPipeReplicasAbandon(failover->replicas);
  PetscCall(AgreeOnSolve(comm));
  PetscCall(FindCopies(failover, comm));
  PetscAssert(layout->parts >= PetscGlobalSize, comm, PETSC_ERR_PLIB, "A repair has added ranks");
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

PetscErrorCode RPipeFailoverRestore(KSP ksp, RPipeFailover *failover)
{
  const RPipeSignature *before   = &failover->rebuilt.signature;
  KSP                   survivor = failover->latest;
  RPipeSignature        now      = {0};

  PetscFunctionBegin;
  if (before->size != 0) PetscCall(RPipeMeasureA(ksp, &now));
  if (PetscAbsReal(now.size - before->size) > 1e-8 * before->size) RPipeWorldGiveUp("the rebuilt matrix is not the one that was lost");
  ksp->guess_zero = failover->rebuilt.zeroGuess;
  while (survivor && RPipeGetGeneration(survivor).epoch != failover->checkpoint.generation.epoch)
    survivor = RPipeInPlaceData(survivor)->predecessor;
  PetscCall(RPipeContinue(ksp, survivor, &failover->checkpoint, before->normOfB));
  PetscCall(RPipeSnapshotDestroy(&failover->checkpoint));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeFailoverAdopt(KSP ksp, RPipeInPlace *inPlace)
{
  if (inPlace->failover->latest == ksp) return;
  inPlace->predecessor      = inPlace->failover->latest;
  inPlace->failover->latest = ksp;
}

PetscErrorCode RPipeFailoverReclaim(PETSC_UNUSED KSP ksp, void *data)
{
  RPipeInPlace *inPlace = data;

  PetscFunctionBegin;
  for (KSP old = inPlace->predecessor; old; old = RPipeInPlaceData(old)->predecessor) PetscCall(RPipeReclaim(old));
  inPlace->predecessor = NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FinishSolve(RPipeFailover *failover, KSP *ksp)
{
  const RPipeRepairInfo *repair = RPipeWorldLastRepair();
  MPI_Comm               comm;

  PetscFunctionBegin;
  PETSC_COMM_WORLD = RPipeWorldWorkers();
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &PetscGlobalRank));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &PetscGlobalSize));
  PetscCall(PetscCommDuplicate(PETSC_COMM_WORLD, &comm, NULL));
  PetscCall(RestoreSystem(failover, comm, ksp));
  PetscCall(PetscCommDestroy(&comm));
  PetscCall(RPipeTakeReplicas(*ksp, failover->replicas));
  RPipeInPlaceData(*ksp)->failover = failover;
  PetscCall(RPipeMonitor(*ksp, "repair: rank %s died; %d ranks go on; idle spares: %d", repair->ranks, PetscGlobalSize, repair->spares));
  const PetscErrorCode error = KSPSolve(*ksp, NULL, NULL); /* which starts with RPipeFailoverRestore() */

  RPipeInPlaceData(*ksp)->failover = NULL;
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Nothing that was built on a broken communicator is ever destroyed: abandoned requests still point into it. */
PetscErrorCode RPipeFailOver(KSP old, KSP *live)
{
  RPipeFailover  failover = {.latest = old};
  PetscErrorCode error;

  PetscFunctionBegin;
  const int depth = RPipeStackDepth();

  PetscAssert(old || RPipeWorldIsReplacement(), PETSC_COMM_SELF, PETSC_ERR_PLIB, "Only a replacement has no solve of its own");
  if (old) PetscCall(PetscObjectReference((PetscObject)old));
  if (old) failover.replicas = RPipeGetReplicas(old);
  else PetscCall(PetscNew(&failover.replicas));
  do {
    if (RPipeWorldInterrupted()) RPipeWorldRepair();
    PetscCall(RPipeLogCloseEvents(RPIPE_Recover, old ? 1 : 0));
    error = FinishSolve(&failover, live);
    RPipeSetStackDepth(depth);
  } while (error && RPipeWorldInterrupted());
  PetscCall(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}
