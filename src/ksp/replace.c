/* A residual replacement, which is also the checkpoint. */
#include "comm/world.h"
#include "ksp/solver.h"

PetscErrorCode RPipeReplace(KSP ksp)
{
  KSP_RPipe            *rp       = ksp->data;
  RPipeState           *s        = rp->state;
  const RPipeProgress  *progress = &rp->progress;
  const RPipeGeneration next     = {.epoch = rp->generation.epoch, .count = rp->generation.count + 1};

  PetscFunctionBegin;
  PetscAssert(next.epoch == RPipeWorldLastRepair()->epoch, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The solve has outlived its communicator");
  /* Only a death inside the exchange needs the checkpoint before, so otherwise the next takes its memory. */
  if (!rp->terms.ranksCanDie) PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_CHECKPOINT, next));
  if (rp->partners->placement.copies || rp->terms.usesCheckpoints) {
    PetscCall(PetscLogEventBegin(RPIPE_Protect, ksp, 0, 0, 0));
    PetscCall(RPipeCheckpointSave(rp->replicas, rp->partners, next, progress, (RPipeSaved){s->x, s->p, s->r}));
    PetscCall(PetscLogEventEnd(RPIPE_Protect, ksp, 0, 0, 0));
  }
  s->recallable  = PETSC_FALSE;
  rp->generation = next;
  if (rp->stage != RPIPE_STAGE_RECOVERING) rp->stage = RPIPE_STAGE_UNCOMMITTED;
  for (int layer = RPIPE_LAYER_COUNT - 1; layer >= 0; layer--) RPipeCallLayer(layer, checkpoint, ksp);
  PetscCall(PetscLogEventBegin(RPIPE_Replace, ksp, 0, 0, 0));
  if (s->method != RPipeMethodInForce(ksp) && progress->saferSince == progress->iteration && !RPipeHasRegion(ksp))
    PetscCall(RPipeMonitor(ksp, "drift: going on by %s from iteration %d", RPipeMethodInForce(ksp)->name, (int)progress->iteration));
  PetscCall(RPipeStateSetMethod(s, RPipeMethodInForce(ksp)));
  s->gamma = progress->keepsResidual ? progress->gamma : 0;
  PetscCall(RPipeStateReplace(s, (PetscInt)progress->iteration, (PetscBool)progress->hasDirection, (PetscBool)progress->keepsResidual));
  PetscCall(PetscLogEventEnd(RPIPE_Replace, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCommit(KSP ksp)
{
  KSP_RPipe            *rp    = ksp->data;
  const RPipeGeneration epoch = {.epoch = rp->generation.epoch}, layout = RPipeGenerationOfLayout(rp->partners->placement.size);

  PetscFunctionBegin;
  if (rp->stage == RPIPE_STAGE_STEPPING) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_CHECKPOINT, rp->generation));
  PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_PATTERNS, layout));
  PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_VALUES, layout));
  PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_SOLVE, epoch));
  for (PetscMPIInt k = 0; k < rp->partners->clientCount; k++)
    PetscAssert(RPipeReplicasLookUp(rp->replicas, RPIPE_KIND_CHECKPOINT, rp->generation, rp->partners->clients[k]), PETSC_COMM_SELF,
                PETSC_ERR_PLIB, "The checkpoint of rank %d has no copy here", rp->partners->clients[k]);
  if (rp->stage != RPIPE_STAGE_UNCOMMITTED) PetscCall(RPipeCloseRecord(ksp));
  rp->stage = RPIPE_STAGE_STEPPING;
  RPipeCallLayers(commit, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}
