#include <unistd.h>
#include "comm/notice.h"
#include "comm/process.h"

static int FirstDeadRank(void)
{
  for (int rank = 0; rank < RPipeWorld.workerCount; rank++)
    if (RPipeWorld.dead[RPipeWorld.processOfRank[rank]]) return rank;
  return -1;
}

/* The death of an idle spare needs no repair. */
bool RPipeRepairIsDue(bool thorough)
{
  RPipeWorldState *w = &RPipeWorld;

  if (!w->backend) return false;
  if (!w->backend->poll(thorough)) {
    if (w->deadCount == w->deadCountSeen) return false;
    if (FirstDeadRank() < 0) {
      w->deadCountSeen = w->deadCount;
      return false;
    }
  }
  w->repair.noticed = RPipeNow();
  return true;
}

/* Whether the caller must fail its MPI call. */
bool RPipeInterrupt(bool thorough)
{
  RPipeWorldState *w = &RPipeWorld;

  if (w->interrupted) return true;
  if (w->masked || !RPipeRepairIsDue(thorough)) return false;
  if (w->status->phase != RPIPE_PHASE_PROTECTED) {
    w->backend->poll(true);
    if (FirstDeadRank() < 0) RPipeWorldGiveUp("a rank died while another was outside a protected solve");
    RPipeWorldGiveUp("rank %d died outside a protected solve", FirstDeadRank());
  }
  if (w->fragile) RPipeWorldGiveUp("a process died during %s", w->fragile);
  w->interrupted       = true;
  w->status->unwinding = 1;
  if (w->backend->revoke) w->backend->revoke(w->control);
  /* Pushed only now, so that every other error still reaches the application's handler. */
  w->silenced = PetscInitializeCalled && !PetscPushErrorHandler(PetscReturnErrorHandler, NULL);
  return true;
}

/* Passes on the result of an MPI call, after finding out whether a death is behind an error. */
int RPipeExplain(int error)
{
  if (error && RPipeWorld.backend) {
    const double deadline = RPipeNow() + RPipeSecondsForNews();
    int          unused;

    while (!RPipeInterrupt(true) && RPipeNow() < deadline) {
      PMPI_Iprobe(0, 0, MPI_COMM_SELF, &unused, MPI_STATUS_IGNORE); /* lets MPI hear the news */
      usleep(100);
    }
  }
  return error;
}

void RPipeEndInterruption(void)
{
  if (RPipeWorld.silenced) (void)PetscPopErrorHandler();
  RPipeWorld.silenced      = false;
  RPipeWorld.interrupted   = false;
  RPipeWorld.deadCountSeen = -1;
}

PetscBool RPipeWorldInterrupted(void)
{
  return (PetscBool)RPipeWorld.interrupted;
}

void RPipeWorldMaskDeaths(PetscBool masked)
{
  RPipeWorld.masked = masked;
}

void RPipeWorldSetFragile(const char activity[])
{
  RPipeWorld.fragile = activity;
}

/* Called between two polls of a request. Returns an MPI error once a death has made the wait pointless. */
int RPipeKeepWaiting(RPipeWait *wait)
{
  RPipePause(wait);
  return RPipeInterrupt(wait->waited > 0.001) ? MPI_ERR_OTHER : MPI_SUCCESS;
}
