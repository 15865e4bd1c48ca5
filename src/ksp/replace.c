/* A residual replacement, which is also the checkpoint. The copies travel while its products are made. */
#include "comm/wait.h"
#include "comm/world.h"
#include "ksp/solver.h"

/* No death can be recovered until a solve's first copies have landed. So they are waited for, for this share of a solve's time. */
static const double PATIENCE = 0.01;
/* A long message crosses the network four times, and a step at least once. */
static const PetscInt STEPS_IN_FLIGHT = 5;

PetscBool RPipeWantsCheckpoints(KSP ksp)
{
  const KSP_RPipe *rp = ksp->data;

  return (PetscBool)(rp->partners->placement.copies && (rp->terms.ranksCanDie || rp->faults.count || rp->options.recoveryIsNamed));
}

static PetscErrorCode SendCheckpoint(KSP ksp, const RPipeProgress *progress)
{
  KSP_RPipe        *rp = ksp->data;
  const RPipeState *s  = rp->state;
  RPipeBuffer      *buffer;

  PetscFunctionBegin;
  rp->generation.count++;
  rp->checkpointAt = (PetscInt)progress->iteration;
  rp->stepsToLand  = 0;
  /* Only a death while it is in flight needs the checkpoint before, so otherwise this one takes its memory. */
  if (!rp->terms.ranksCanDie) PetscCall(RPipeReplicasDropOlder(rp->replicas, RPIPE_KIND_CHECKPOINT, rp->generation));
  rp->holdsCheckpoint = RPipeWantsCheckpoints(ksp);
  if (!rp->holdsCheckpoint) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscLogEventBegin(RPIPE_Protect, 0, 0, 0, 0));
  PetscCall(RPipeReplicasStart(rp->replicas, RPIPE_KIND_CHECKPOINT, rp->generation, s->x, &buffer));
  PetscCall(RPipeCheckpointPack(progress, (RPipeSaved){RPipeIsAtZero(s, progress->iteration) ? NULL : s->x, s->p, s->r}, buffer));
  PetscCall(RPipeReplicasSend(rp->replicas, rp->partners, RPIPE_KIND_CHECKPOINT, rp->generation, buffer));
  PetscCall(PetscLogEventEnd(RPIPE_Protect, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives what is in flight so many seconds. All ranks must agree on whether that is INFINITY. The layers hear of it once. */
static PetscErrorCode Land(KSP ksp, double seconds, PetscBool *landed)
{
  RPipeReplicas *replicas = RPIPE(ksp)->replicas;
  RPipeWait      wait     = {0};

  PetscFunctionBegin;
  if (replicas->flights) {
    PetscCall(PetscLogEventBegin(RPIPE_Protect, 0, 0, 0, 0));
    PetscCall(isinf(seconds) ? RPipeReplicasAwait(replicas) : RPipeReplicasPoll(replicas));
    for (const double end = RPipeNow() + seconds; replicas->flights && RPipeNow() < end; RPipePause(&wait))
      PetscCall(RPipeReplicasPoll(replicas));
    PetscCall(PetscLogEventEnd(RPIPE_Protect, 0, 0, 0, 0));
  }
  if (*landed || replicas->flights) PetscFunctionReturn(PETSC_SUCCESS);
  *landed = PETSC_TRUE;
  RPipeCallLayers(landed, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* For how long the copies may hold up the replacement. A recovery and a KSP's first solve cost more than any wait. */
static double Patience(const KSP_RPipe *rp)
{
  if (!rp->terms.ranksCanDie || (rp->generation.count > 1 && rp->stage != RPIPE_STAGE_RECOVERING)) return 0;
  return rp->stage == RPIPE_STAGE_RECOVERING || rp->seconds == 0 ? INFINITY : PATIENCE * rp->seconds;
}

PetscErrorCode RPipeReplace(KSP ksp)
{
  KSP_RPipe           *rp       = ksp->data;
  RPipeState          *s        = rp->state;
  const RPipeProgress *progress = &rp->progress;
  PetscBool            landed   = PETSC_FALSE;

  PetscFunctionBegin;
  PetscAssert(rp->generation.epoch == RPipeWorldLastRepair()->epoch, PETSC_COMM_SELF, PETSC_ERR_PLIB,
              "The solve has outlived its communicator");
  s->recallable = PETSC_FALSE;
  if (rp->stage != RPIPE_STAGE_RECOVERING) rp->stage = RPIPE_STAGE_UNCOMMITTED;
  PetscCall(SendCheckpoint(ksp, progress));
  PetscCall(Land(ksp, Patience(rp), &landed));
  RPipeCallLayers(replace, ksp);
  PetscCall(PetscLogEventBegin(RPIPE_Replace, ksp, 0, 0, 0));
  if (s->method != RPipeMethodInForce(ksp) && progress->saferSince == progress->iteration && !RPipeHasRegion(ksp))
    PetscCall(RPipeMonitor(ksp, "drift: going on by %s from iteration %d", RPipeMethodInForce(ksp)->name, (int)progress->iteration));
  PetscCall(RPipeStateSetMethod(s, RPipeMethodInForce(ksp)));
  s->gamma = progress->keepsResidual ? progress->gamma : 0;
  PetscCall(RPipeStateRestart(s, (PetscInt)progress->iteration, (PetscBool)progress->keepsResidual));
  PetscCall(Land(ksp, 0, &landed)); /* which answers a long message's handshake in time */
  PetscCall(RPipeStateReplace(s, (PetscBool)progress->hasDirection));
  PetscCall(PetscLogEventEnd(RPIPE_Replace, ksp, 0, 0, 0));
  PetscCall(Land(ksp, INFINITY, &landed));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*
  A replacement that is put off must not make a death dearer. A rollback to such a checkpoint changes the last bits, which a wipe may not.
  A reconstruction counts its steps from the checkpoint, and hardly needs one.
*/
PetscErrorCode RPipeCheckpointInPassing(KSP ksp)
{
  KSP_RPipe     *rp     = ksp->data;
  const PetscInt period = rp->options.period, now = rp->state->iteration;
  PetscBool      landed = PETSC_TRUE;

  PetscFunctionBegin;
  if (rp->stepsToLand) {
    PetscCall(Land(ksp, --rp->stepsToLand ? 0 : INFINITY, &landed));
    if (!rp->stepsToLand) rp->stage = RPIPE_STAGE_UNCOMMITTED;
  }
  if (!rp->terms.ranksCanDie || rp->state->scatter || (rp->faults.count && rp->options.failMode == KSP_RPIPE_FAIL_WIPE) || !period ||
      now / period <= PetscMax(rp->checkpointAt, rp->progress.iteration) / period)
    PetscFunctionReturn(PETSC_SUCCESS);
  RPipeProgress progress = rp->progress;

  progress.iteration = progress.trueAt = now;
  progress.hasDirection                = PETSC_TRUE;
  progress.keepsResidual               = PETSC_FALSE;
  PetscCall(SendCheckpoint(ksp, &progress));
  rp->stepsToLand = STEPS_IN_FLIGHT;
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
  for (PetscMPIInt k = 0; rp->holdsCheckpoint && k < rp->partners->clientCount; k++)
    PetscAssert(RPipeReplicasLookUp(rp->replicas, RPIPE_KIND_CHECKPOINT, rp->generation, rp->partners->clients[k]), PETSC_COMM_SELF,
                PETSC_ERR_PLIB, "The checkpoint of rank %d has no copy here", rp->partners->clients[k]);
  if (rp->stage != RPIPE_STAGE_UNCOMMITTED) PetscCall(RPipeCloseRecord(ksp));
  rp->stage = RPIPE_STAGE_STEPPING;
  RPipeCallLayers(commit, ksp);
  PetscFunctionReturn(PETSC_SUCCESS);
}
