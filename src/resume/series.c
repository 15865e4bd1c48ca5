#include <time.h>
#include <unistd.h>
#include "comm/world.h"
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
  PetscCall(PetscFree(series->claims));
  PetscCall(RPipeOldFilesDestroy(&series->oldFiles));
  PetscCall(PetscFree(series));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A program that goes on to fail leaves its solves for a rerun, if any is worth it. */
static PetscErrorCode Finalize(void)
{
  PetscFunctionBegin;
  while (everySeries) {
    RPipeTellEnd(everySeries);
    PetscCall(Destroy(&everySeries, everySeries->holdsConverged || everySeries->solving ? RPIPE_FILES_REMOVE_AT_EXIT : RPIPE_FILES_REMOVE));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSeriesFind(KSP ksp, const char directory[], RPipeSeries **found)
{
  uint32_t group;

  PetscFunctionBegin;
  PetscCall(RPipeNameGroup(PetscObjectComm((PetscObject)ksp), &group));
  for (*found = everySeries; *found; *found = (*found)->next)
    if ((*found)->epoch == RPipeWorldLastRepair()->epoch && (*found)->store.group == group &&
        !strcmp((*found)->store.directory.name, directory))
      break;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static double Troubled(const RPipeDirectory *directory)
{
  return *directory->trouble ? 1. / (1 + directory->rank) : 0;
}

PetscErrorCode RPipeConferenceBegin(const RPipeSeries *series, MPI_Comm comm, RPipeReadings own, RPipeConference *conference)
{
  PetscFunctionBegin;
  PetscAssert(!conference->isOpen, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A conference is under way");
  own.overflowed = series->store.overflowed;
  own.troubled   = Troubled(&series->store.directory);
  *conference    = (RPipeConference){.own = own, .isOpen = PETSC_TRUE};
  PetscCallMPI(
    MPI_Iallreduce(&conference->own, &conference->largest, sizeof own / (sizeof(double)), MPI_DOUBLE, MPI_MAX, comm, &conference->request));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeConferenceEnd(RPipeSeries *series, RPipeConference *conference)
{
  PetscFunctionBegin;
  if (!conference->isOpen) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Wait(&conference->request, MPI_STATUS_IGNORE));
  conference->isOpen = PETSC_FALSE;
  if (!series || series->warned || conference->largest.troubled == 0) PetscFunctionReturn(PETSC_SUCCESS);
  if (conference->own.troubled == conference->largest.troubled)
    dprintf(STDERR_FILENO, "RPipe: warning: %s\n", series->store.directory.trouble);
  series->warned = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The first claim on a run holds. */
static PetscErrorCode Claim(RPipeSeries *series, MPI_Comm comm, const RPipeRun *run, RPipeClaim claim)
{
  RPipeClaim *held = &series->claims[run - series->catalog.runs];

  PetscFunctionBegin;
  if (*held) PetscFunctionReturn(PETSC_SUCCESS);
  *held = claim;
  PetscCall(RPipeLeftoversClaim(series->leftovers, comm, run->id, claim));
  for (PetscInt i = 0; i < run->count && claim != RPIPE_CLAIM_READ; i++)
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
  PetscCall(RPipeCatalogCreate(entries, count, &series->job, &series->current.origin, &series->catalog));
  PetscCall(RPipeCursorCreate(&series->catalog, (PetscBool)(series->epoch > 0), &series->cursor));
  PetscCall(PetscCalloc1(series->catalog.runCount, &series->claims));
  PetscCall(RPipeOldFilesSurvey(partners->comm, &paths, &series->oldFiles));
  globfree(&paths);
  for (PetscInt i = 0; i < series->catalog.entryCount; i++) series->current.stamp = PetscMax(series->current.stamp, entries[i].stamp);

  /* Ranks outside the communicator may share the node. */
  for (PetscInt rank = 0; rank < placement->size; rank++) neighbours += placement->node[rank] == placement->node[placement->rank];
  if (series->store.group) neighbours = PetscMax(neighbours, PetscMin(PetscGlobalSize, (PetscInt)sysconf(_SC_NPROCESSORS_ONLN)));
  series->safeLimit = RPipeDirectorySafeShare(&series->store.directory, neighbours);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &series->safeLimit, 1, MPI_DOUBLE, MPI_MIN, partners->comm));
  PetscCall(RPipeConferenceBegin(series, partners->comm, (RPipeReadings){0}, &series->opening));
  PetscCall(RPipeConferenceEnd(series, &series->opening));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode StartRun(KSP ksp, const RPipeIdentity *first, RPipeEntry *current)
{
  struct timespec now;

  PetscFunctionBegin;
  clock_gettime(CLOCK_REALTIME, &now);
  *current = (RPipeEntry){.run = RPipeRandomBits(), .stamp = now.tv_sec * 1000000000LL + now.tv_nsec};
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
  series->next                 = everySeries;
  series->epoch                = RPipeWorldLastRepair()->epoch;
  series->store.capacity       = INFINITY;
  series->speaks               = (PetscBool)(!partners->placement.rank && (partners->placement.size > 1 || !PetscGlobalRank));
  series->borrowed.ofOtherJobs = PETSC_TRUE;
  *result = everySeries = series;
  PetscCall(RPipeDirectoryOpen(directory, partners->placement.rank, &series->store.directory));
  PetscCall(RPipeNameGroup(partners->comm, &series->store.group));
  /* After a recovery in place the ranks have new numbers, so they share out their own files again as if they were a relaunch. */
  for (RPipeSeries **link = &series->next; *link;) {
    if ((*link)->epoch != series->epoch) PetscCall(Destroy(link, RPIPE_FILES_RELEASE));
    else link = &(*link)->next;
  }
  PetscCall(RPipeJobIdentify(partners->comm, &series->job));
  if (series->epoch) series->job.relaunched = PETSC_TRUE;
  if (interrupted) series->current = *interrupted;
  else PetscCall(StartRun(ksp, first, &series->current));
  series->current.job = series->job.job;
  series->ownRun      = series->current.run;
  PetscCall(Survey(series, partners));
  for (const RPipeRun *run = series->catalog.runs; run < series->catalog.runs + series->catalog.runCount; run++)
    if (run->kinship == RPIPE_SAME_JOB || run->id == series->ownRun)
      PetscCall(Claim(series, partners->comm, run, run->renumbered ? RPIPE_CLAIM_REMOVE : RPIPE_CLAIM_OWN));
  if (!series->epoch) RPipeTellStart(series, partners->placement.size);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The solver may have been changed on purpose, and on other ranks the unknowns may be in another order, which leaves only a norm. */
static PetscBool ContinuesAsStored(RPipeMatch stored, const RPipeIdentity *today, PetscBool otherLayout)
{
  for (const RPipeEntry *entry = stored.entries; entry < stored.entries + stored.count; entry++) {
    const RPipeIdentity *then     = &entry->identity;
    const double         distance = otherLayout
                                      ? RPipeSketchDistance(&(RPipeSketch){.norm = today->rhs.norm}, &(RPipeSketch){.norm = then->rhs.norm})
                                      : fmax(RPipeSketchDistance(&today->rhs, &then->rhs), RPipeSketchDistance(&today->action, &then->action));

    if (distance <= RPIPE_ROUNDING) return PETSC_TRUE;
  }
  return PETSC_FALSE;
}

/* Solves of no iteration are not stored, so the check waits for one that is. */
static void CheckRestoredPoint(RPipeSeries *series, const RPipeIdentity *today, const RPipeSteps *steps)
{
  const RPipeMatch stored = RPipeCatalogNext(&series->cursor);

  if (!stored.count) return;
  series->point = RPIPE_POINT_CHECKED;
  if (ContinuesAsStored(stored, today, (PetscBool)(steps->otherLayout > 0))) return;
  RPipeSayIf(series->speaks,
             "warning: the first solve after the restart point is not the one that was stored after it; unless the input has changed, "
             "some of the program's state was not kept, and the results will differ: see RPipeKeepVec() and RPipeKeepData()");
  for (PetscInt i = 0; i < series->catalog.runCount; i++) series->cursor.passed[i] = PETSC_INT64_MAX;
  series->cursor.run = NULL;
}

PetscErrorCode RPipeSeriesAdvance(RPipeSeries *series, MPI_Comm comm, const RPipeIdentity *identity, const RPipeSteps *steps,
                                  RPipeMatch *match)
{
  const PetscInt64 before = (PetscInt64)steps->step * RPIPE_SOLVES_IN_STEP;
  const PetscBool  jumped = (PetscBool)(steps->restored > 0 && series->point == RPIPE_POINT_NONE);

  PetscFunctionBegin;
  PetscAssert(series->epoch == RPipeWorldLastRepair()->epoch, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The series is of other ranks");
  RPipeCursorSeek(&series->catalog, &series->cursor, before, jumped);
  if (jumped) series->point = RPIPE_POINT_UNCHECKED;
  if (series->point == RPIPE_POINT_UNCHECKED) CheckRestoredPoint(series, identity, steps);
  *match                      = RPipeCatalogMatch(&series->catalog, &series->cursor, identity);
  const RPipeRun *run         = series->cursor.run;
  const PetscBool mayOnlyRead = (PetscBool)(run && run->kinship != RPIPE_SAME_JOB && steps->passedOver > 0);

  series->current.identity = *identity;
  series->current.serial   = run ? series->cursor.position : PetscMax(series->current.serial, before) + 1;
  series->current.run      = run && !mayOnlyRead ? run->id : series->ownRun;
  if (run) PetscCall(Claim(series, comm, run, mayOnlyRead ? RPIPE_CLAIM_READ : RPIPE_CLAIM_ADOPT));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeSeriesMayMatch(const RPipeSeries *series)
{
  for (PetscInt i = 0; i < series->catalog.runCount; i++)
    if (series->catalog.runs[i].kinship == RPIPE_OTHER_JOB) return PETSC_TRUE;
  return (PetscBool)(series->oldFiles || RPipeCatalogHasPending(&series->catalog, &series->cursor));
}

PetscErrorCode RPipeSeriesBorrow(RPipeSeries *series, MPI_Comm comm, RPipeMatch *match)
{
  PetscFunctionBegin;
  *match = RPipeCatalogMatchOtherJobs(&series->catalog, &series->current);
  if (match->count) PetscCall(Claim(series, comm, match->run, RPIPE_CLAIM_READ));
  PetscFunctionReturn(PETSC_SUCCESS);
}
