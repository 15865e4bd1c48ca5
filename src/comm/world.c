/* The start and the end of a job: the choice of a back end, and the split into workers and spares. */
#include <dlfcn.h>
#include <signal.h>
#include <unistd.h>
#include "comm/call.h"
#include "comm/nodes.h"
#include "comm/notice.h"
#include "comm/process.h"
#include "comm/signals.h"

#if defined(OPEN_MPI)
static const RPipeBackend *const candidate = &RPipeULFMBackend;
#else
static const RPipeBackend *const candidate = &RPipeHydraBackend;
#endif

static bool WrappersComeFirst(void)
{
  Dl_info ours, inUse;

  return dladdr(&RPipeWorld, &ours) && dladdr(dlsym(RTLD_DEFAULT, "MPI_Waitall"), &inUse) && ours.dli_fbase == inUse.dli_fbase;
}

static void ChooseBackend(void)
{
  const char *missing, *doubt = NULL;
  int         works;

  if (RPipeWorld.size == 1 || !RPipeEnvironmentInt(RPIPE_ENV_IN_PLACE, 1)) return;
  missing = WrappersComeFirst() ? candidate->start(&doubt) : "link the program with -lrpipe ahead of PETSc and MPI";
  works   = !missing;
  PMPI_Allreduce(MPI_IN_PLACE, &works, 1, MPI_INT, MPI_MIN, MPI_COMM_WORLD);
  if (works && candidate->prepare) candidate->prepare();
  if (works) RPipeWorld.backend = candidate;
  else if (RPipeWorld.self == 0)
    dprintf(STDERR_FILENO, "RPipe: a killed process will end the job: %s\n", missing ? missing : "some ranks cannot recover");
  if (works && doubt && RPipeWorld.self == 0)
    dprintf(STDERR_FILENO, "RPipe: warning: recovery in place is untried on %s; give rpipe-run --restarts too\n", doubt);
}

static void SplitOffSpares(void)
{
  RPipeWorldState *w      = &RPipeWorld;
  const int        spares = RPipeEnvironmentInt(RPIPE_ENV_SPARES, 0);

  if (spares >= w->size) RPipeWorldGiveUp("%s=%d leaves no worker among %d processes", RPIPE_ENV_SPARES, spares, w->size);
  w->workerCount   = w->size - spares;
  w->repair.spares = spares;
  w->processOfRank = RPipeWorldAllocate(w->size, sizeof(int));
  w->dead          = RPipeWorldAllocate(w->size, sizeof(bool));
  for (int rank = 0; rank < w->workerCount; rank++) w->processOfRank[rank] = rank;
  PMPI_Comm_dup(MPI_COMM_WORLD, &w->control);
  PMPI_Comm_split(MPI_COMM_WORLD, w->self < w->workerCount ? 0 : MPI_UNDEFINED, w->self, &w->workers);
}

static void ReturnErrors(void)
{
  const MPI_Comm comms[] = {MPI_COMM_WORLD, MPI_COMM_SELF, RPipeWorld.control, RPipeWorld.workers};

  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(comms); i++)
    if (comms[i] != MPI_COMM_NULL) PMPI_Comm_set_errhandler(comms[i], MPI_ERRORS_RETURN);
}

static void IdleUntilNeeded(void)
{
  RPIPE_IN_CALL(false);

  RPipeSpareSignals(RPIPE_SPARE_ALL);
  RPipeWorldSetProtected(PETSC_TRUE);
  RPipeWakeWatcher();
  while (RPipeWorld.workers == MPI_COMM_NULL) {
    RPipeWorldExitIfReleased();
    if (RPipeRepairIsDue(true)) RPipeWorldRepair();
    else usleep(10000);
  }
  RPipeWakeWatcher();
  RPipeSpareSignals(RPIPE_SPARE_WARNINGS);
}

void RPipeWorldEndReplacement(void)
{
  RPipeWorld.replacement = false;
  RPipeSpareSignals(RPIPE_SPARE_NONE);
}

void RPipeWorldStart(int *argc, char ***argv)
{
  RPipeWorldState *w = &RPipeWorld;
  int              initialized, provided;
  struct sigaction own;

  /* MPICH would call the program's handler from its own, which hears of deaths. */
  sigaction(SIGUSR1, NULL, &own);
  const bool handled = own.sa_handler != SIG_DFL && own.sa_handler != SIG_IGN;

  if (handled) signal(SIGUSR1, SIG_IGN);
  RPipeShareStatus();
  PMPI_Initialized(&initialized);
  if (!initialized)
    PMPI_Init_thread(argc, argv, PETSC_MPI_THREAD_REQUIRED < 0 ? MPI_THREAD_FUNNELED : PETSC_MPI_THREAD_REQUIRED, &provided);
  w->ownsMPI = !initialized;
  w->timeout = RPipeEnvironmentInt(RPIPE_ENV_TIMEOUT, RPIPE_DEFAULT_TIMEOUT);
  PMPI_Comm_size(MPI_COMM_WORLD, &w->size);
  PMPI_Comm_rank(MPI_COMM_WORLD, &w->self);
  w->oversubscribed = RPipeIsOversubscribed();
  RPipeGuardBegin(NULL);
  SplitOffSpares();
  ChooseBackend();
  RPipeGuardEnd();
  if (handled) sigaction(SIGUSR1, &own, NULL);
  if (w->backend) {
    ReturnErrors();
    signal(SIGPIPE, SIG_IGN);
  }
  w->started     = true;
  w->polling     = w->backend || w->oversubscribed;
  w->replacement = w->workers == MPI_COMM_NULL;
  RPipeShowWorkers();
  if (w->replacement) IdleUntilNeeded();
  else RPipeWorldSetProtected(PETSC_FALSE);
}

static int Leave(void)
{
  RPIPE_IN_CALL(false);

  (MPI_Barrier)(RPipeWorld.workers); /* a death up to here is noticed */
  return RPipeWorldRelease();
}

void RPipeWorldStop(void)
{
  if (RPipeWorld.ownsMPI) Leave();
}

__attribute__((visibility("default"))) int(MPI_Finalize)(void)
{
  return RPipeWorld.started ? Leave() : PMPI_Finalize();
}
