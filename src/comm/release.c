#include "comm/process.h"
#include "comm/wait.h"

static const double LINGER_SECONDS = 1;

static int Finalize(void)
{
  RPipeWorld.polling = false;
  return RPipeWorld.backend ? RPipeWorld.backend->leave() : PMPI_Finalize();
}

void RPipeWorldExitIfReleased(void)
{
  MPI_Status status;
  int        released = 0;

  if (PMPI_Iprobe(MPI_ANY_SOURCE, RPIPE_TAG_RELEASE, RPipeWorld.control, &released, &status) || !released) return;
  PMPI_Recv(NULL, 0, MPI_BYTE, status.MPI_SOURCE, RPIPE_TAG_RELEASE, RPipeWorld.control, MPI_STATUS_IGNORE);
  Finalize();
  exit(0);
}

/* Waits briefly for a request whose peer may be gone. rpipe-run ends whatever such a peer leaves waiting. */
static void Linger(MPI_Request *request, double deadline)
{
  RPipeWait wait = {0};
  int       done = 0;

  while (!PMPI_Test(request, &done, MPI_STATUS_IGNORE) && !done && RPipeNow() < deadline) RPipePause(&wait);
}

static void ReleaseSpares(void)
{
  RPipeWorldState *w        = &RPipeWorld;
  bool            *working  = RPipeWorldAllocate(w->size, sizeof(bool));
  MPI_Request     *requests = RPipeWorldAllocate(w->size, sizeof(MPI_Request));
  const double     deadline = RPipeNow() + LINGER_SECONDS;
  int              count    = 0;

  if (w->backend) w->backend->poll(true);
  for (int rank = 0; rank < w->workerCount; rank++) working[w->processOfRank[rank]] = true;
  for (int process = 0; process < w->size; process++) {
    if (working[process] || w->dead[process]) continue;
    const int peer = RPipeWorldTranslate(MPI_COMM_WORLD, process, w->control);
    count += !PMPI_Isend(NULL, 0, MPI_BYTE, peer, RPIPE_TAG_RELEASE, w->control, &requests[count]);
  }
  for (int i = 0; i < count; i++) Linger(&requests[i], deadline);
  free(requests);
  free(working);
}

int RPipeWorldRelease(void)
{
  RPipeWorldState *w = &RPipeWorld;
  MPI_Request      request;

  if (w->self == w->processOfRank[0]) ReleaseSpares();
  /* Nobody may leave while another still needs a message from it for the barrier before this call. */
  if (!PMPI_Ibarrier(w->workers, &request)) Linger(&request, RPipeNow() + LINGER_SECONDS);
  w->status->phase = RPIPE_PHASE_FINISHED;
  return Finalize();
}
