#include <time.h>
#include <unistd.h>
#include "comm/launch.h"
#include "comm/world.h"
#include "resume/files.h"
#include "resume/series.h"

static RPipeSeries *everySeries;

static PetscErrorCode Destroy(RPipeSeries **link, RPipeFilesFate fate)
{
  RPipeSeries *series = *link;

  PetscFunctionBegin;
  *link = series->next;
  RPipeFilesDispose(&series->store, fate);
  PetscCall(RPipeDirectoryClose(&series->store.directory));
  PetscCall(RPipeLeftoversDestroy(&series->leftovers));
  PetscCall(RPipeCatalogDestroy(&series->catalog));
  PetscCall(PetscFree(series->cursor.passed));
  PetscCall(PetscFree(series->claimed));
  PetscCall(RPipeOldFilesDestroy(&series->oldFiles));
  PetscCall(PetscFree(series));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Only now is it known which files no solve had a use for. */
static void TellTheRest(RPipeSeries *series)
{
  int others = series->oldFiles && !series->usedOldFiles;

  RPipeSummaryTell(&series->summary, series->store.directory.name);
  for (PetscInt i = 0; i < series->catalog.runCount; i++) others += !series->claimed[i];
  if (others)
    RPipeSay(&series->summary, "%s holds files of %d other job%s, which no solve of this one could use; they stay until you remove them",
             series->store.directory.name, others, others == 1 ? "" : "s");
}

/* A program that goes on to fail leaves its solves for a rerun, if any is worth it. */
static PetscErrorCode Finalize(void)
{
  PetscFunctionBegin;
  while (everySeries) {
    TellTheRest(everySeries);
    PetscCall(Destroy(&everySeries, everySeries->holdsConverged || everySeries->solving ? RPIPE_FILES_REMOVE_AT_EXIT : RPIPE_FILES_REMOVE));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* 0 for all the ranks of the job, however many those are, and otherwise a hash of their numbers. */
static PetscErrorCode NameGroup(MPI_Comm comm, uint32_t *name)
{
  const MPI_Comm world = RPipeWorldStarted() ? PETSC_COMM_WORLD : MPI_COMM_WORLD;
  PetscMPIInt    size, worldSize, *ranks, *worldRanks;
  MPI_Group      group, worldGroup;

  PetscFunctionBegin;
  *name = 0;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCallMPI(MPI_Comm_size(world, &worldSize));
  if (size == worldSize) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscMalloc2(size, &ranks, size, &worldRanks));
  for (PetscMPIInt rank = 0; rank < size; rank++) ranks[rank] = rank;
  PetscCallMPI(MPI_Comm_group(comm, &group));
  PetscCallMPI(MPI_Comm_group(world, &worldGroup));
  PetscCallMPI(MPI_Group_translate_ranks(group, size, ranks, worldGroup, worldRanks));
  PetscCallMPI(MPI_Group_free(&group));
  PetscCallMPI(MPI_Group_free(&worldGroup));
  *name = (uint32_t)RPipeChecksum(0, worldRanks, size * sizeof *worldRanks) | 1;
  PetscCall(PetscFree2(ranks, worldRanks));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSeriesFind(KSP ksp, const char directory[], RPipeSeries **found)
{
  uint32_t group;

  PetscFunctionBegin;
  PetscCall(NameGroup(PetscObjectComm((PetscObject)ksp), &group));
  for (*found = everySeries; *found; *found = (*found)->next)
    if ((*found)->epoch == RPipeWorldLastRepair()->epoch && (*found)->store.group == group &&
        !strcmp((*found)->store.directory.name, directory))
      break;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSeriesConfer(RPipeSeries *series, MPI_Comm comm, RPipeReadings *readings)
{
  const RPipeDirectory *directory = &series->store.directory;
  const double          troubled  = *directory->trouble ? 1. / (1 + directory->rank) : 0;
  double                largest[] = {troubled, readings->elapsed, readings->cost, readings->imageBytes};

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, largest, 4, MPI_DOUBLE, MPI_MAX, comm));
  if (troubled > 0 && troubled == largest[0] && !series->warned) dprintf(STDERR_FILENO, "RPipe: warning: %s\n", directory->trouble);
  if (largest[0] > 0) series->warned = PETSC_TRUE;
  *readings = (RPipeReadings){largest[1], largest[2], largest[3]};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Claim(RPipeSeries *series, MPI_Comm comm, const RPipeRun *run)
{
  PetscFunctionBegin;
  if (series->claimed[run - series->catalog.runs]) PetscFunctionReturn(PETSC_SUCCESS);
  series->claimed[run - series->catalog.runs] = PETSC_TRUE;
  PetscCall(RPipeLeftoversClaim(series->leftovers, comm, run->id, (PetscBool)(run->renumbered && run->sameJob)));
  for (PetscInt i = 0; i < run->count; i++)
    if (run->entries[i].reason > 0) series->holdsConverged = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Survey(RPipeSeries *series, const RPipePartners *partners)
{
  const RPipePlacement *placement  = &partners->placement;
  PetscInt              neighbours = 0, count;
  RPipeEntry           *entries;
  glob_t                paths;

  PetscFunctionBegin;
  PetscCall(RPipeDirectoryList(&series->store.directory, partners, &paths));
  PetscCall(RPipeLeftoversSurvey(&series->store, partners->comm, &paths, &series->leftovers, &entries, &count));
  PetscCall(RPipeCatalogCreate(entries, count, series->current.job, &series->current.origin, &series->catalog));
  PetscCall(RPipeCursorCreate(&series->catalog, (PetscBool)(series->epoch > 0), &series->cursor));
  PetscCall(PetscCalloc1(series->catalog.runCount, &series->claimed));
  PetscCall(RPipeOldFilesSurvey(partners->comm, &paths, &series->oldFiles));
  globfree(&paths);
  for (PetscInt i = 0; i < series->catalog.entryCount; i++) series->current.stamp = PetscMax(series->current.stamp, entries[i].stamp);

  /* Ranks outside the communicator may share the node. */
  for (PetscInt rank = 0; rank < placement->size; rank++) neighbours += placement->node[rank] == placement->node[placement->rank];
  if (series->store.group) neighbours = PetscMax(neighbours, PetscMin(PetscGlobalSize, (PetscInt)sysconf(_SC_NPROCESSORS_ONLN)));
  series->safeLimit = RPipeDirectorySafeShare(&series->store.directory, neighbours);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &series->safeLimit, 1, MPI_DOUBLE, MPI_MIN, partners->comm));
  PetscCall(RPipeSeriesConfer(series, partners->comm, &(RPipeReadings){0}));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void Greet(RPipeSeries *series)
{
  const char     *directory  = series->store.directory.name;
  const PetscBool relaunch   = (PetscBool)(RPipeEnvironmentInt(RPIPE_ENV_RESTART, 0) > 0);
  PetscBool       renumbered = PETSC_FALSE;

  for (PetscInt i = 0; i < series->catalog.runCount && !series->cursor.run; i++)
    if (series->catalog.runs[i].renumbered) renumbered = PETSC_TRUE;
  if (renumbered)
    RPipeSay(&series->summary,
             "cannot use the solves in %s: the unknowns are numbered differently in this launch; make the partition repeatable (with "
             "SCOTCH, as in FEniCSx, set SCOTCH_PTHREAD_NUMBER=1)",
             directory);
  else if (relaunch && !series->catalog.runCount && !series->oldFiles)
    RPipeSay(&series->summary, "found nothing to take up in %s; solving from the start", directory);
  else series->summary.untold = (PetscBool)(relaunch || series->cursor.run);
}

static PetscErrorCode StartRun(KSP ksp, const RPipeIdentity *first, RPipeEntry *current)
{
  const char     *job = getenv(RPIPE_ENV_JOB);
  struct timespec now;

  PetscFunctionBegin;
  clock_gettime(CLOCK_REALTIME, &now);
  *current = (RPipeEntry){
    .run = RPipeRandomBits(), .job = job ? RPipeChecksum(0, job, strlen(job)) : 0, .stamp = now.tv_sec * 1000000000LL + now.tv_nsec};
  PetscCallMPI(MPI_Bcast(current, offsetof(RPipeEntry, serial), MPI_BYTE, 0, PetscObjectComm((PetscObject)ksp)));
  PetscCall(RPipeMeasureOrigin(ksp, first, &current->origin));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSeriesCreate(KSP ksp, const char directory[], const RPipeIdentity *first, const RPipeEntry *interrupted,
                                 RPipeSeries **result)
{
  const RPipePartners *partners = RPipeGetPartners(ksp);
  RPipeSeries         *series;

  PetscFunctionBegin;
  if (!everySeries) PetscCall(PetscRegisterFinalize(Finalize));
  PetscCall(PetscNew(&series));
  series->next           = everySeries;
  series->epoch          = RPipeWorldLastRepair()->epoch;
  series->store.capacity = INFINITY;
  series->summary.speaks = (PetscBool)(!partners->placement.rank && (partners->placement.size > 1 || !PetscGlobalRank));
  *result = everySeries = series;
  PetscCall(RPipeDirectoryOpen(directory, partners->placement.rank, &series->store.directory));
  PetscCall(NameGroup(partners->comm, &series->store.group));
  /* After a recovery in place the ranks have new numbers, so they share out their own files again as if they were a relaunch. */
  for (RPipeSeries **link = &series->next; *link;) {
    if ((*link)->epoch != series->epoch) PetscCall(Destroy(link, RPIPE_FILES_RELEASE));
    else link = &(*link)->next;
  }
  if (interrupted) series->current = *interrupted;
  else PetscCall(StartRun(ksp, first, &series->current));
  PetscCall(Survey(series, partners));
  for (const RPipeRun *run = series->catalog.runs; run < series->catalog.runs + series->catalog.runCount; run++)
    if (run->sameJob || run->id == series->current.run) PetscCall(Claim(series, partners->comm, run));
  if (!series->epoch) Greet(series);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSeriesAdvance(RPipeSeries *series, MPI_Comm comm, const RPipeIdentity *identity, RPipeMatch *match)
{
  PetscFunctionBegin;
  PetscAssert(series->epoch == RPipeWorldLastRepair()->epoch, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The series is of other ranks");
  *match              = RPipeCatalogMatch(&series->catalog, &series->cursor, identity);
  const RPipeRun *run = series->cursor.run;

  series->current.identity = *identity;
  series->current.serial   = run ? series->cursor.position : series->current.serial + 1;
  if (run) series->current.run = run->id;
  if (run) PetscCall(Claim(series, comm, run));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeSeriesHasCaughtUp(const RPipeSeries *series)
{
  const RPipeRun *run = series->cursor.run;

  return run ? (PetscBool)(series->cursor.position >= RPipeLastSerial(run)) : series->usedOldFiles;
}
