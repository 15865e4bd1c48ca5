#include <time.h>
#include "keep/output.h"
#include "point/loop.h"
#include "point/values.h"
#include "resume/steps.h"
#include "resume/summary.h"

#define Say(loop, ...) RPipeSayIf((PetscBool) !(loop)->partners->placement.rank, __VA_ARGS__)

static double WallClock(void)
{
  struct timespec now;

  clock_gettime(CLOCK_REALTIME, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* Makes each rank's marks those of all. Gives the first part without one, or -1, and the number of such parts. */
static PetscErrorCode FindGaps(MPI_Comm comm, PetscInt parts, int marks[], PetscInt *first, PetscInt *count)
{
  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, marks, (PetscMPIInt)parts, MPI_INT, MPI_MAX, comm));
  *first = -1;
  *count = 0;
  for (PetscInt part = 0; part < parts; part++)
    if (!marks[part] && !(*count)++) *first = part;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Once the ranks have conferred, each has written what it could. A point is whole if each part is somewhere. */
static PetscErrorCode Confer(RPipeLoop *loop, int written[], PetscBool *whole)
{
  RPipeObjection trouble = {0};
  PetscInt       first, lacking = 0;

  PetscFunctionBegin;
  if (!written[loop->partners->placement.rank] || *loop->shelf.directory.trouble)
    RPipeObject(&trouble, "%s", *loop->shelf.directory.trouble ? loop->shelf.directory.trouble : "cannot make a file for a restart point");
  PetscCall(RPipeObjectionShare(loop->comm, &trouble));
  if (*trouble.text) {
    if (!loop->warnedOfFiles) Say(loop, "warning: %s", trouble.text);
    loop->warnedOfFiles = PETSC_TRUE;
    PetscCall(FindGaps(loop->comm, loop->partners->placement.size, written, &first, &lacking));
  }
  *whole = (PetscBool)!lacking;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoopStore(RPipeLoop *loop)
{
  const RPipePlacement *placement = &loop->partners->placement;
  RPipeObjection        objection = loop->unfit;
  RPipeReplicas         replicas  = {0};
  RPipeBuffer          *own       = NULL;
  PetscBool             whole     = PETSC_FALSE;
  int                  *written;

  PetscFunctionBegin;
  /* A relaunch meets a point at its first call. One that it would refuse must not displace one that it would take. */
  PetscCall(RPipeThingsCheck(loop->comm, &loop->things, &objection));
  PetscCall(RPipeObjectionShare(loop->comm, &objection));
  if (*objection.text) {
    if (!loop->warnedOfThings) Say(loop, "warning: storing no restart point while %s, since a relaunch could not take it", objection.text);
    loop->warnedOfThings = PETSC_TRUE;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  const RPipePoint point = {loop->job.job, ++loop->stamp, loop->step, placement->size, PetscGlobalSize, WallClock()};

  RPipeFlushStreams();
  RPipeFlushUnits();
  RPipeFlushPython();
  PetscCall(RPipeBufferStart((RPipeLabel){.kind = RPIPE_KIND_CHECKPOINT, .part = placement->rank, .parts = placement->size}, &own));
  PetscCall(RPipeValuesPack(&loop->things, own));
  PetscCall(RPipeReplicasSpread(&replicas, loop->partners, own));
  PetscCall(PetscCalloc1(placement->size, &written));
  PetscCall(RPipeShelfWrite(&loop->shelf, &point, replicas.buffers, loop->latest.stamp, written));
  PetscCall(RPipeReplicasEmpty(&replicas));
  PetscCall(Confer(loop, written, &whole));
  PetscCall(PetscFree(written));
  if (!whole) PetscFunctionReturn(PETSC_SUCCESS);
  RPipeStepWasStored(loop->latest.step);
  loop->latest = point;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives all ranks the newest of their points. */
static PetscErrorCode ShareNewest(const RPipeLoop *loop, RPipePoint *point)
{
  PetscInt64  newest = point->stamp;
  PetscMPIInt holder;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &newest, 1, MPIU_INT64, MPI_MAX, loop->comm));
  holder = point->stamp == newest ? loop->partners->placement.rank : INT_MAX;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &holder, 1, MPI_INT, MPI_MIN, loop->comm));
  PetscCallMPI(MPI_Bcast(point, sizeof *point, MPI_BYTE, holder, loop->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoopFind(const RPipeLoop *loop, PetscInt64 below, RPipePoint *point)
{
  *point = RPipeShelfNewest(&loop->shelf, below);
  return ShareNewest(loop, point);
}

/* Brings the parts to the ranks in their order, if all are there. */
static PetscErrorCode Load(const RPipeLoop *loop, const RPipePoint *point, PetscBool *whole, RPipeBuffer **list)
{
  const PetscInt  parts    = (PetscInt)point->parts;
  const long long steps    = point->step - 1;
  RPipeReplicas   replicas = {0};
  RPipeSnapshot   snapshot;
  PetscInt        firstLost, lost, firstLacking, lacking;
  PetscMPIInt    *newOwner;
  int            *found;

  PetscFunctionBegin;
  *list = NULL;
  PetscCall(PetscCalloc2(parts, &found, parts, &newOwner));
  PetscCall(RPipeShelfRead(&loop->shelf, point, PETSC_FALSE, found, &replicas));
  PetscCall(FindGaps(loop->comm, parts, found, &firstLost, &lost));
  PetscCall(RPipeShelfRead(&loop->shelf, point, PETSC_TRUE, found, &replicas));
  PetscCall(FindGaps(loop->comm, parts, found, &firstLacking, &lacking));
  *whole = (PetscBool)!lacking;
  if (lacking)
    Say(loop, "passing over the restart point after step %lld: no sound copy is left of %d of its %d parts (the first is rank %d's)", steps,
        (int)lacking, (int)parts, (int)firstLacking);
  else {
    if (lost)
      Say(loop, "using copies for %d of the %d parts of the restart point after step %lld (the first is rank %d's)", (int)lost, (int)parts,
          steps, (int)firstLost);
    for (PetscInt part = 0; part < parts; part++) newOwner[part] = (PetscMPIInt)((PetscInt64)part * loop->partners->placement.size / parts);
    PetscCall(RPipeReplicasFind(&replicas, loop->comm, RPIPE_KIND_CHECKPOINT, 0, 1, &snapshot));
    PetscCall(RPipeReplicasFetch(&replicas, loop->comm, &snapshot, newOwner, PETSC_FALSE, list));
    PetscCall(RPipeSnapshotDestroy(&snapshot));
  }
  PetscCall(RPipeReplicasEmpty(&replicas));
  PetscCall(PetscFree2(found, newOwner));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void Announce(const RPipeLoop *loop, const RPipePoint *point)
{
  char ranks[48] = "";

  if (point->parts != loop->partners->placement.size)
    snprintf(ranks, sizeof ranks, " by %lld rank%s", (long long)point->parts, point->parts == 1 ? "" : "s");
  Say(loop, "going on from the restart point after step %lld, stored in %s %.1f s ago%s%s", (long long)point->step - 1,
      loop->shelf.directory.name, fmax(0, WallClock() - point->time), ranks,
      point->job.command == loop->job.job.command ? "" : " under another command");
}

static PetscErrorCode AnnounceNone(const RPipeLoop *loop, PetscBool triedOne)
{
  RPipePoint passedOver = loop->shelf.passedOver;
  int        expected   = triedOne || loop->shelf.sawUnusable || loop->job.relaunched || loop->job.requeued;

  PetscFunctionBegin;
  PetscCall(ShareNewest(loop, &passedOver));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &expected, 1, MPI_INT, MPI_MAX, loop->comm));
  if (passedOver.stamp) {
    RPipeStepWasPassedOver();
    Say(loop, "not taking the restart point after step %lld in %s, which is an earlier job's; --job %.63s would take it",
        (long long)passedOver.step - 1, loop->shelf.directory.name, passedOver.job.name);
  }
  if (expected) Say(loop, "%s has no restart point that this job can take; going on from the start", loop->shelf.directory.name);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoopRestore(RPipeLoop *loop, PetscBool *restored, RPipeObjection *objection)
{
  RPipePoint    point    = {.stamp = PETSC_INT64_MAX};
  PetscBool     triedOne = PETSC_FALSE, whole = PETSC_FALSE;
  RPipeFindings findings = {0};
  RPipeBuffer  *list;

  PetscFunctionBegin;
  for (*restored = PETSC_FALSE; !*restored; triedOne = PETSC_TRUE) {
    RPipeObjection misfit = {0};

    PetscCall(RPipeLoopFind(loop, point.stamp, &point));
    if (!point.stamp) PetscFunctionReturn(AnnounceNone(loop, triedOne));
    PetscCall(Load(loop, &point, &whole, &list));
    if (!whole) continue;
    /* In a job of another size the same ranks may have been given another share of the work. */
    if (loop->shelf.group && point.ranksOfJob != PetscGlobalSize)
      RPipeObject(&misfit, "it is of a sub-communicator in a job of %lld ranks, and this launch has %d", (long long)point.ranksOfJob,
                  PetscGlobalSize);
    else PetscCall(RPipeValuesRestore(loop->comm, &loop->things, list, (PetscInt)point.parts, &findings, &misfit));
    PetscCall(RPipeBufferDestroyList(&list));
    *restored = (PetscBool) !*misfit.text;
    if (*restored) continue;
    if (!loop->job.relaunched) {
      RPipeObject(objection, "after step %lld, stored by %lld rank%s: %s", (long long)point.step - 1, (long long)point.parts,
                  point.parts == 1 ? "" : "s", misfit.text);
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    Say(loop, "passing over the restart point after step %lld: %s", (long long)point.step - 1, misfit.text);
  }
  Announce(loop, &point);
  if (findings.otherStart)
    Say(loop, "warning: \"%s\" had other initial values when the point was stored; if this is another simulation, give it another --job",
        findings.otherStart->name);
  loop->step   = point.step;
  loop->latest = point;
  RPipeStepWasRestored(loop->step, findings.sameLayout);
  PetscFunctionReturn(PETSC_SUCCESS);
}
