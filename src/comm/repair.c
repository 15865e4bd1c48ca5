/* The repair of the workers' communicator, on whichever back end. */
#include <signal.h>
#include "comm/call.h"
#include "comm/notice.h"
#include "comm/process.h"

/* A process's vote. The entries after the processes' own carry what an idle spare may not know. */
enum {
  VOTE_DEAD,
  VOTE_SPARE,
  VOTE_RANK_0
};
#define VOTE_WORKERS (RPipeWorld.size)
#define VOTE_EPOCH   (RPipeWorld.size + 1)
#define VOTE_DEATHS  (RPipeWorld.size + 2)
#define VOTE_COUNT   (RPipeWorld.size + 3)

static void CastVote(int votes[])
{
  const RPipeWorldState *w = &RPipeWorld;
  int                    rank;

  memset(votes, 0, VOTE_COUNT * sizeof(int));
  votes[w->self] = VOTE_SPARE;
  if (w->workers == MPI_COMM_NULL) return;
  PMPI_Comm_rank(w->workers, &rank);
  votes[w->self]      = VOTE_RANK_0 + rank;
  votes[VOTE_WORKERS] = w->workerCount;
  votes[VOTE_EPOCH]   = w->repair.epoch;
  votes[VOTE_DEATHS]  = w->repair.deaths;
}

/* A function of the votes alone, so all processes assign the same ranks. Returns their number. */
static int AssignRanks(const int votes[], int processOfRank[], RPipeRepairInfo *info)
{
  const int size  = RPipeWorld.size;
  int       count = 0, spare = 0;

  info->epoch    = votes[VOTE_EPOCH] + 1;
  info->deaths   = votes[VOTE_DEATHS];
  info->spares   = 0;
  info->ranks[0] = '\0';
  for (int rank = 0; rank < votes[VOTE_WORKERS]; rank++) processOfRank[rank] = -1;
  for (int process = 0; process < size; process++) {
    if (votes[process] >= VOTE_RANK_0) processOfRank[votes[process] - VOTE_RANK_0] = process;
    info->spares += votes[process] == VOTE_SPARE;
  }
  for (int rank = 0; rank < votes[VOTE_WORKERS]; rank++) {
    const size_t used = strlen(info->ranks);

    if (processOfRank[rank] >= 0) {
      processOfRank[count++] = processOfRank[rank];
      continue;
    }
    snprintf(info->ranks + used, sizeof info->ranks - used, used ? "+%d" : "%d", rank);
    info->deaths++;
    if (!info->spares) continue;
    while (votes[spare] != VOTE_SPARE) spare++;
    processOfRank[count++] = spare++;
    info->spares--;
  }
  return count;
}

void RPipeWorldRepair(void)
{
  RPipeWorldState *w             = &RPipeWorld;
  RPipeRepairInfo  info          = w->repair;
  int             *votes         = RPipeWorldAllocate(VOTE_COUNT, sizeof(int));
  int             *processOfRank = RPipeWorldAllocate(w->size, sizeof(int));
  int              count         = 0;
  MPI_Comm         workers;
  struct sigaction onCrash;
  RPIPE_IN_CALL(false);

  /* A further death can crash Open MPI 5.0's agreement. That is one more death, and no fault for PETSc's handler to report. */
  sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, &onCrash);
  w->status->unwinding = 0;
  fflush(stdout); /* the next rank 0 may be another process */
  for (bool formed = false; !formed;) {
    CastVote(votes);
    if (!w->backend->agree(votes, VOTE_COUNT)) continue;
    if (!votes[VOTE_WORKERS]) RPipeWorldGiveUp("every worker has died");
    count  = AssignRanks(votes, processOfRank, &info);
    formed = w->backend->form(processOfRank, count, &workers);
  }
  sigaction(SIGSEGV, &onCrash, NULL);
  for (int process = 0; process < w->size; process++)
    if (votes[process] == VOTE_DEAD) RPipeMarkDead(process);
  /* The old communicator is never freed: abandoned requests still refer to it. */
  if (workers != MPI_COMM_NULL) PMPI_Comm_set_errhandler(workers, MPI_ERRORS_RETURN);
  free(w->processOfRank);
  w->processOfRank   = processOfRank;
  w->workers         = workers;
  w->workerCount     = count;
  w->repair          = info;
  w->repair.repaired = RPipeNow();
  free(votes);
  RPipeShowWorkers();
  RPipeEndInterruption();
}
