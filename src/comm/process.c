#include <time.h>
#include <unistd.h>
#include "comm/process.h"

static RPipeStatus unwatched;
RPipeWorldState    RPipeWorld = {.status = &unwatched};

double RPipeNow(void)
{
  struct timespec now;

  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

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
  dprintf(STDERR_FILENO, "RPipe: ending the job: %s\n", cause);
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

void RPipeWorldShowProgress(PetscBool solving)
{
  static unsigned steps;

  RPipeWorld.status->steps = solving ? ++steps : 0;
}

PetscBool RPipeJobWasToldToStop(void)
{
  return (PetscBool)RPipeWorld.status->toldToStop;
}

PetscBool RPipeWorldStarted(void)
{
  return (PetscBool)RPipeWorld.started;
}

PetscBool RPipeWorldIsReplacement(void)
{
  return (PetscBool)RPipeWorld.replacement;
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
  if (!RPipeWorld.backend) return;
  RPipeWorld.status->phase = isProtected ? RPIPE_PHASE_PROTECTED : RPIPE_PHASE_OUTSIDE;
  if (!isProtected) RPipeWorld.status->outlived = RPipeWorld.repair.deaths;
}

void RPipeShowWorkers(void)
{
  RPipeWorldState *w = &RPipeWorld;

  w->status->workers = w->workerCount;
  w->status->idle    = w->workers == MPI_COMM_NULL;
  for (int process = 0; process < PetscMin(w->size, RPIPE_MOST_PROCESSES); process++) w->status->isWorker[process] = false;
  for (int rank = 0; rank < w->workerCount; rank++)
    if (w->processOfRank[rank] < RPIPE_MOST_PROCESSES) w->status->isWorker[w->processOfRank[rank]] = true;
}

double RPipeSecondsForNews(void)
{
  return 2 + RPipeEnvironmentInt(RPIPE_ENV_NODE_TIMEOUT, 0);
}

void RPipeMarkDead(int process)
{
  if (process < 0 || process >= RPipeWorld.size || RPipeWorld.dead[process]) return;
  RPipeWorld.dead[process] = true;
  RPipeWorld.deadCount++;
}

const RPipeRepairInfo *RPipeWorldLastRepair(void)
{
  return &RPipeWorld.repair;
}
