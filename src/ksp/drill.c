/* Carries out the failures of -ksp_rpipe_fail. */
#include <signal.h>
#include "comm/launch.h"
#include "comm/world.h"
#include "ksp/solver.h"

static PetscBool killsDisarmed;

void RPipeDrillDisarmKills(void)
{
  killsDisarmed = PETSC_TRUE;
}

static PetscErrorCode Kill(KSP ksp, PetscBool victim)
{
  KSP_RPipe *rp = ksp->data;
  int        error;

  PetscFunctionBegin;
  /* All ranks know of the failure before it happens, and victims die together even if one hears of the other first. */
  error = MPI_Barrier(rp->partners->comm);
  if (victim) raise(SIGKILL);
  rp->times.died = RPipeNow();
  PetscCallMPI(error);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The matrix, b and the copies of them stay: a drill stands for a replacement that has them already. */
static PetscErrorCode Forget(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscCall(RPipeStateWipe(rp->state));
  PetscCall(RPipeReplicasDropAll(rp->replicas, RPIPE_KIND_CHECKPOINT));
  for (RPipeBuffer *dropped; (dropped = RPipeReplicasReuse(rp->replicas, RPIPE_KIND_CHECKPOINT));)
    PetscCall(RPipeBufferDestroyList(&dropped));
  PetscCall(RPipeLanczosDestroy(&rp->lanczos));
  memset(&rp->progress, 0xff, sizeof rp->progress);
  memset(&rp->journal, 0xff, sizeof rp->journal);
  rp->watch   = (RPipeWatch){.latestNorm = NAN, .drift = NAN, .signOfA = rp->watch.signOfA, .signOfP = rp->watch.signOfP};
  ksp->rnorm0 = ksp->ttol = NAN;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Wipe(KSP ksp, PetscBool victim, PetscInt victims, const char names[])
{
  KSP_RPipe          *rp        = ksp->data;
  const MPI_Comm      comm      = rp->partners->comm;
  const PetscInt      iteration = rp->state->iteration;
  const RPipeJournal  journal   = rp->journal;
  const RPipeProgress progress  = rp->progress;
  RPipeSnapshot       checkpoint;

  PetscFunctionBegin;
  PetscCall(RPipeReplicasAwait(rp->replicas));
  if (victim) PetscCall(Forget(ksp));
  rp->times.noticed = rp->times.repaired = rp->times.restored = RPipeNow();
  PetscCall(RPipeReplicasFind(rp->replicas, comm, RPIPE_KIND_CHECKPOINT, rp->generation.epoch, PETSC_INT64_MAX, &checkpoint));
  if (checkpoint.parts) {
    PetscCall(RPipeRestore(ksp, victim ? NULL : ksp, &checkpoint, victims));
    PetscCall(RPipeSnapshotDestroy(&checkpoint));
    PetscCall(RPipeReplace(ksp));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  rp->journal  = journal;
  rp->progress = progress;
  rp->remark   = "more ranks were lost than the copies cover";
  ksp->reason  = KSP_DIVERGED_BREAKDOWN;
  ksp->its     = iteration;
  ksp->rnorm   = NAN;
  PetscCall(PetscFPrintf(comm, stderr,
                         "RPipe: cannot recover from the loss of rank %s at iteration %" PetscInt_FMT
                         ": %s (-ksp_rpipe_copies %" PetscInt_FMT ")\n",
                         names, iteration, rp->remark, RPipeCopies(ksp)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDrill(KSP ksp, PetscBool *struck)
{
  KSP_RPipe            *rp        = ksp->data;
  const RPipePlacement *placement = &rp->partners->placement;
  const PetscBool       kills     = (PetscBool)(rp->options.failMode == KSP_RPIPE_FAIL_KILL);
  char                  names[128];
  PetscBool             victim;
  PetscInt              victims = 0;

  PetscFunctionBegin;
  if (rp->holdsCheckpoint || !RPipeWantsCheckpoints(ksp)) /* or else the drill was set in this solve, and waits for one */
    victims =
      RPipeFaultsFire(&rp->faults, rp->solves, rp->state->iteration, placement->rank, placement->size, &victim, names, sizeof names);
  *struck = (PetscBool)(victims && !kills);
  if (!victims) PetscFunctionReturn(PETSC_SUCCESS);
  /* A relaunch, by rpipe-run or by hand, would otherwise die in the same place for ever. */
  if (kills && (RPipeEnvironmentInt(RPIPE_ENV_RESTART, 0) || killsDisarmed)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(
    RPipeMonitor(ksp, "failure: %s rank %s at iteration %" PetscInt_FMT, kills ? "killing" : "wiping", names, rp->state->iteration));
  rp->journal.injectedAt = rp->state->iteration;
  if (kills) PetscCall(Kill(ksp, victim));
  else PetscCall(Wipe(ksp, victim, victims, names));
  PetscFunctionReturn(PETSC_SUCCESS);
}
