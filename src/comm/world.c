/* The start and the end of a job: the choice of a back end, the split into workers and spares, and their release. */
#include <dlfcn.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include "comm/worldimpl.h"

static const double LINGER_SECONDS = 1;

#if defined(OPEN_MPI)
static const RPipeBackend *const candidate = &RPipeULFMBackend;
#else
static const RPipeBackend *const candidate = &RPipeHydraBackend;
#endif

static RPipeStatus unwatched;
RPipeWorldState    RPipeWorld = {.status = &unwatched};

int RPipeEnvironmentInt(const char name[], int fallback)
{
  const char *text = getenv(name);
  char       *end;
  long        value;

  if (!text || !*text) return fallback;
  value = strtol(text, &end, 10);
  return *end || value < 0 || value > INT_MAX ? fallback : (int)value;
}

void RPipeWorldGiveUp(const char format[], ...)
{
  char    cause[512];
  va_list arguments;

  va_start(arguments, format);
  vsnprintf(cause, sizeof cause, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  fflush(stdout);
  fprintf(stderr, "RPipe: ending the job: %s\n", cause);
  RPipeWorld.status->phase = RPIPE_PHASE_GAVE_UP;
  if (RPipeWorld.status == &unwatched) PMPI_Abort(MPI_COMM_WORLD, RPIPE_GAVE_UP_STATUS);
  _exit(RPIPE_GAVE_UP_STATUS); /* rpipe-run ends the others */
}

/* Not PetscMalloc(): this memory is needed before PetscInitialize() and after PetscFinalize(). */
void *RPipeWorldAllocate(size_t count, size_t size)
{
  void *memory = calloc(count ? count : 1, size);

  if (!memory) RPipeWorldGiveUp("no memory for %zu items of %zu bytes", count, size);
  return memory;
}

int RPipeWorldTranslate(MPI_Comm from, int rank, MPI_Comm to)
{
  MPI_Group source, target;
  int       translated;

  PMPI_Comm_group(from, &source);
  PMPI_Comm_group(to, &target);
  PMPI_Group_translate_ranks(source, 1, &rank, target, &translated);
  PMPI_Group_free(&source);
  PMPI_Group_free(&target);
  return translated;
}

/* The place of this process in a list of processes, or MPI_UNDEFINED. */
int RPipeWorldFindSelf(const int processes[], int count)
{
  for (int place = 0; place < count; place++)
    if (processes[place] == RPipeWorld.self) return place;
  return MPI_UNDEFINED;
}

static void MapStatus(void)
{
  const int   descriptor = RPipeEnvironmentInt(RPIPE_ENV_PHASE_FD, -1);
  struct stat file;

  /* A script between rpipe-run and the program may have closed the descriptor, and a file of the user's taken its number. */
  if (descriptor < 0 || fstat(descriptor, &file) || file.st_nlink || file.st_size != sizeof(RPipeStatus)) return;
  void *page = mmap(NULL, sizeof(RPipeStatus), PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);

  if (page != MAP_FAILED) RPipeWorld.status = page;
}

static bool WrappersComeFirst(void)
{
  Dl_info ours, inUse;

  return dladdr(&RPipeWorld, &ours) && dladdr(dlsym(RTLD_DEFAULT, "MPI_Waitall"), &inUse) && ours.dli_fbase == inUse.dli_fbase;
}

static void ChooseBackend(void)
{
  const char *missing;
  int         works;

  if (RPipeWorld.size == 1 || !RPipeEnvironmentInt(RPIPE_ENV_IN_PLACE, 1)) return;
  missing = WrappersComeFirst() ? candidate->start() : "link the program with -lrpipe ahead of PETSc and MPI";
  works   = !missing;
  PMPI_Allreduce(MPI_IN_PLACE, &works, 1, MPI_INT, MPI_MIN, MPI_COMM_WORLD);
  if (works && candidate->prepare) candidate->prepare();
  if (works) RPipeWorld.backend = candidate;
  else if (RPipeWorld.self == 0)
    fprintf(stderr, "RPipe: a killed process will end the job: %s\n", missing ? missing : "some ranks cannot recover");
}

static void SplitOffSpares(void)
{
  RPipeWorldState *w      = &RPipeWorld;
  const int        spares = RPipeEnvironmentInt(RPIPE_ENV_SPARES, 0);

  if (spares >= w->size) RPipeWorldGiveUp("%s=%d leaves no worker among %d processes", RPIPE_ENV_SPARES, spares, w->size);
  w->workerCount   = w->size - spares;
  w->repair.spares = spares;
  w->roster        = RPipeWorldAllocate(w->size, sizeof(int));
  w->dead          = RPipeWorldAllocate(w->size, sizeof(bool));
  for (int rank = 0; rank < w->workerCount; rank++) w->roster[rank] = rank;
  PMPI_Comm_dup(MPI_COMM_WORLD, &w->control);
  PMPI_Comm_split(MPI_COMM_WORLD, w->self < w->workerCount ? 0 : MPI_UNDEFINED, w->self, &w->workers);
}

static void ReturnErrors(void)
{
  const MPI_Comm comms[] = {MPI_COMM_WORLD, MPI_COMM_SELF, RPipeWorld.control, RPipeWorld.workers};

  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(comms); i++)
    if (comms[i] != MPI_COMM_NULL) PMPI_Comm_set_errhandler(comms[i], MPI_ERRORS_RETURN);
}

static int Finalize(void)
{
  RPipeWorld.polling = false;
  return candidate->leave();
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

static void IdleUntilNeeded(void)
{
  RPipeWorldSetProtected(PETSC_TRUE);
  while (RPipeWorld.workers == MPI_COMM_NULL) {
    RPipeWorldExitIfReleased();
    if (RPipeRepairIsDue(true)) RPipeWorldRepair();
    else usleep(10000);
  }
}

void RPipeWorldStart(int *argc, char ***argv, PetscBool *replacement)
{
  RPipeWorldState *w = &RPipeWorld;
  int              initialized, provided;

  PMPI_Initialized(&initialized);
  if (!initialized)
    PMPI_Init_thread(argc, argv, PETSC_MPI_THREAD_REQUIRED < 0 ? MPI_THREAD_FUNNELED : PETSC_MPI_THREAD_REQUIRED, &provided);
  w->ownsMPI = !initialized;
  w->timeout = RPipeEnvironmentInt(RPIPE_ENV_TIMEOUT, RPIPE_DEFAULT_TIMEOUT);
  PMPI_Comm_size(MPI_COMM_WORLD, &w->size);
  PMPI_Comm_rank(MPI_COMM_WORLD, &w->self);
  MapStatus();
  w->crowded = RPipeIsCrowded();
  RPipeGuardBegin(NULL);
  SplitOffSpares();
  ChooseBackend();
  RPipeGuardEnd();
  if (w->backend) {
    ReturnErrors();
    signal(SIGPIPE, SIG_IGN);
  }
  w->started         = true;
  w->polling         = w->backend || w->crowded;
  w->status->workers = w->workerCount;
  *replacement       = (PetscBool)(w->workers == MPI_COMM_NULL);
  if (*replacement) IdleUntilNeeded();
  else RPipeWorldSetProtected(PETSC_FALSE);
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
  for (int rank = 0; rank < w->workerCount; rank++) working[w->roster[rank]] = true;
  for (int process = 0; process < w->size; process++) {
    if (working[process] || w->dead[process]) continue;
    const int peer = RPipeWorldTranslate(MPI_COMM_WORLD, process, w->control);
    count += !PMPI_Isend(NULL, 0, MPI_BYTE, peer, RPIPE_TAG_RELEASE, w->control, &requests[count]);
  }
  for (int i = 0; i < count; i++) Linger(&requests[i], deadline);
  free(requests);
  free(working);
}

/* MPI_Finalize() on a worker. */
int RPipeWorldLeave(void)
{
  RPipeWorldState *w = &RPipeWorld;
  MPI_Request      request;

  (MPI_Barrier)(w->workers); /* a death up to here is noticed */
  if (w->self == w->roster[0]) ReleaseSpares();
  /* Nobody may leave while another still needs a message from it for the barrier above. */
  if (!PMPI_Ibarrier(w->workers, &request)) Linger(&request, RPipeNow() + LINGER_SECONDS);
  w->status->phase = RPIPE_PHASE_FINISHED;
  return Finalize();
}

void RPipeWorldStop(void)
{
  if (RPipeWorld.ownsMPI) RPipeWorldLeave();
}

PetscBool RPipeWorldStarted(void)
{
  return (PetscBool)RPipeWorld.started;
}

MPI_Comm RPipeWorldWorkers(void)
{
  return RPipeWorld.workers;
}

const char *RPipeWorldBackend(void)
{
  return RPipeWorld.backend ? RPipeWorld.backend->name : NULL;
}

void RPipeWorldSetProtected(PetscBool isProtected)
{
  if (RPipeWorld.backend) RPipeWorld.status->phase = isProtected ? RPIPE_PHASE_PROTECTED : RPIPE_PHASE_OUTSIDE;
}

void RPipeWorldSetInPetsc(PetscBool inPetsc)
{
  if (!RPipeWorld.started && RPipeWorld.status == &unwatched) MapStatus();
  if (!RPipeWorld.backend) RPipeWorld.status->phase = inPetsc ? RPIPE_PHASE_IN_PETSC : RPIPE_PHASE_UNPROTECTED;
}
