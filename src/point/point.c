#include <rpipe.h>
#include <time.h>
#include "comm/world.h"
#include "point/loop.h"
#include "point/point.h"
#include "resume/steps.h"
#include "resume/summary.h"

PetscLogEvent RPIPE_Point;

/* So points take about 0.5% of a long run at most. */
static const double SHORTEST_INTERVAL = 1, COSTS_IN_INTERVAL = 200;
/* A hiccup must not put the next point far off, so the cost is taken to grow by at most this factor a point. */
static const double GROWTH_OF_COST = 1.25;
/* The steps may slow down. */
static const double MOST_CALLS_UNSEEN = 16;

typedef struct {
  double     began, since; /* RPipeNow() at the start of the loop, and at the latest point */
  double     interval, cost, secondsPerCall;
  PetscInt64 calls, nextLook; /* since the latest point */
} Pace;

/* What is kept belongs to the process, so it has one loop. */
typedef struct {
  enum {
    UNCALLED,
    IDLE,    /* there is no state directory */
    WAITING, /* for a call that can begin the loop */
    RUNNING,
    REFUSED /* the job's point does not fit, and the program went on after the error */
  } phase;
  RPipeLoop loop;
  int       epoch;
  PetscInt  every; /* or 0, by the clock */
  Pace      pace;
  PetscBool warnedOfComm;
} Points;
static Points points;

PetscBool RPipePointsBegan(void)
{
  return (PetscBool)(points.phase > IDLE);
}

/* Leaves the description of the things. A communicator from before a death is never destroyed. */
static PetscErrorCode Close(PetscBool finished)
{
  PetscFunctionBegin;
  PetscCall(RPipeShelfClose(&points.loop.shelf, finished));
  PetscCall(RPipePartnersDestroy(&points.loop.partners));
  if (points.epoch == RPipeWorldLastRepair()->epoch) PetscCall(PetscCommDestroy(&points.loop.comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Finalize(void)
{
  PetscFunctionBegin;
  if (points.phase == RUNNING) PetscCall(Close(PETSC_TRUE));
  PetscCall(RPipeThingsDestroy(&points.loop.things));
  points = (Points){0};
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The ranks' clocks differ, so they compare them, but only at calls that they have agreed on before. */
static void PlanLook(double elapsed)
{
  Pace        *pace = &points.pace;
  const double left = pace->secondsPerCall > 0 ? (pace->interval - elapsed) / pace->secondsPerCall : 1;

  pace->nextLook = pace->calls + (PetscInt)fmax(1, fmin(ceil(left), MOST_CALLS_UNSEEN));
}

/* No interval is longer than the loop has run, so a launch with a short time limit still advances. */
static PetscErrorCode Store(void)
{
  Pace        *pace  = &points.pace;
  const double start = RPipeNow();

  PetscFunctionBegin;
  PetscCall(RPipeLoopStore(&points.loop));
  pace->since    = RPipeNow();
  double times[] = {pace->since - start, pace->since - pace->began};

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, times, 2, MPI_DOUBLE, MPI_MAX, points.loop.comm));
  pace->cost     = pace->cost > 0 ? fmin(times[0], GROWTH_OF_COST * pace->cost) : times[0];
  pace->interval = fmax(SHORTEST_INTERVAL, fmin(COSTS_IN_INTERVAL * pace->cost, times[1]));
  PetscCall(PetscInfo(NULL, "A restart point took %g s; the next is due in %g s\n", times[0], pace->interval));
  pace->calls = 0;
  PlanLook(0);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode IsDue(PetscBool *due)
{
  Pace *pace = &points.pace;

  PetscFunctionBegin;
  *due = (PetscBool)(points.every && (points.loop.step - 1) % points.every == 0);
  if (points.every || ++pace->calls < pace->nextLook) PetscFunctionReturn(PETSC_SUCCESS);
  double elapsed = RPipeNow() - pace->since;

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &elapsed, 1, MPI_DOUBLE, MPI_MAX, points.loop.comm));
  *due                 = (PetscBool)(elapsed >= pace->interval);
  pace->secondsPerCall = elapsed / (double)pace->calls;
  PlanLook(elapsed);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Open(MPI_Comm comm, const char directory[])
{
  RPipeLoop  *loop   = &points.loop;
  PetscInt    copies = 1;
  PetscMPIInt size;
  RPipePoint  newest;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-ksp_rpipe_copies", &copies, NULL));
  PetscCall(PetscCommDuplicate(comm, &loop->comm, NULL));
  PetscCall(RPipeThingsDescribe(loop->comm, &loop->things));
  PetscCall(RPipePartnersCreate(loop->comm, PetscMax(0, PetscMin(copies, size - 1)), &loop->partners));
  PetscCall(RPipeShelfOpen(directory, loop->partners, &loop->job, &loop->shelf));
  PetscCall(RPipeLoopFind(loop, PETSC_INT64_MAX, &newest));
  /* By the clock, so that the stamps are above those of files on a node that this launch does not see. */
  struct timespec now;

  clock_gettime(CLOCK_REALTIME, &now);
  loop->stamp = PetscMax(newest.stamp, now.tv_sec * 1000000000LL + now.tv_nsec);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &loop->stamp, 1, MPIU_INT64, MPI_MAX, loop->comm));
  points.phase = RUNNING;
  points.epoch = RPipeWorldLastRepair()->epoch;
  points.pace  = (Pace){.began = RPipeNow(), .since = RPipeNow(), .interval = SHORTEST_INTERVAL};
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A restored point is stored again at once, which makes up for lost copies. */
static PetscErrorCode Begin(MPI_Comm comm, const char directory[], PetscBool *restored)
{
  RPipeObjection objection = {0};

  PetscFunctionBegin;
  PetscCall(RPipeJobIdentify(comm, &points.loop.job));
  PetscCall(Open(comm, directory));
  points.loop.step = 1;
  PetscCall(RPipeLoopRestore(&points.loop, restored, &objection));
  if (*objection.text) {
    PetscCall(Close(PETSC_FALSE));
    points.phase = REFUSED;
    RPipeStepWasPassedOver();
    SETERRQ(comm, PETSC_ERR_FILE_UNEXPECTED,
            "The job %s cannot go on from its restart point %s. Submit it as it was, or start anew under another name; %s is unchanged",
            points.loop.job.job.name, objection.text, directory);
  }
  RPipeStepBegins(points.loop.step);
  if (*restored) PetscCall(Store());
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*
  After a recovery in place the ranks share out the files again as a relaunch would, but restore nothing: a replacement has the state of
  this step, and learns the rest from a survivor. The dead rank's copies are gone, so a point is due.
*/
static PetscErrorCode GoOnAfterRecovery(MPI_Comm comm, const char directory[], PetscMPIInt survivor)
{
  RPipeLoop  *loop     = &points.loop;
  RPipeThings previous = loop->things, before;

  PetscFunctionBegin;
  if (points.phase == RUNNING) PetscCall(Close(PETSC_FALSE));
  PetscCallMPI(MPI_Bcast(&loop->job, sizeof loop->job, MPI_BYTE, survivor, comm));
  loop->job.named = PETSC_TRUE; /* the files with its name are its own, though no launch has ended */
  PetscCall(Open(comm, directory));
  PetscCallMPI(MPI_Bcast(&loop->step, 1, MPIU_INT64, survivor, loop->comm));
  PetscCallMPI(MPI_Bcast(&loop->latest, sizeof loop->latest, MPI_BYTE, survivor, loop->comm));
  PetscCallMPI(MPI_Bcast(&loop->unfit, sizeof loop->unfit, MPI_BYTE, survivor, loop->comm));
  PetscCall(RPipeThingsBroadcast(loop->comm, survivor, &previous, &before));
  RPipeThingsInherit(&loop->things, &before, &loop->unfit);
  PetscCall(RPipeThingsDestroy(&before));
  PetscCall(RPipeThingsDestroy(&previous));
  RPipeStepBegins(++loop->step);
  PetscCall(Store());
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A call on a communicator that is not the loop's: the first, the first after a recovery in place, or a stray one. */
static PetscErrorCode Meet(MPI_Comm comm, PetscBool *restored)
{
  const PetscBool running = (PetscBool)(points.phase == RUNNING), current = (PetscBool)(points.epoch == RPipeWorldLastRepair()->epoch);
  char            directory[PETSC_MAX_PATH_LEN];
  PetscBool       given;
  PetscMPIInt     rank;

  PetscFunctionBegin;
  if (points.phase == UNCALLED) {
    PetscCall(PetscOptionsGetInt(NULL, NULL, "-rpipe_restart_every", &points.every, &given));
    PetscCheck(!given || points.every > 0, comm, PETSC_ERR_ARG_OUTOFRANGE, "-rpipe_restart_every must be 1 or more, not %" PetscInt_FMT,
               points.every);
    PetscCall(PetscRegisterFinalize(Finalize));
  }
  PetscCall(RPipeDefaultStateDir(directory));
  if (points.phase == UNCALLED) points.phase = *directory ? WAITING : IDLE;
  if (!*directory) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscMPIInt first[] = {(running && current) || points.phase == REFUSED ? rank : INT_MAX, running ? rank : INT_MAX};

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, first, 2, MPI_INT, MPI_MIN, comm));
  if (first[0] < INT_MAX) {
    RPipeSayIf((PetscBool)(rank == first[0] && running && !points.warnedOfComm),
               "warning: RPipeRestartPoint() does nothing on a second communicator, since what is kept belongs to the process");
    points.warnedOfComm = PETSC_TRUE;
  } else if (first[1] < INT_MAX) PetscCall(GoOnAfterRecovery(comm, directory, first[1]));
  else PetscCall(Begin(comm, directory, restored));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeRestartPoint(MPI_Comm comm, PetscBool *restored)
{
  PetscBool unwanted, due;
  int       relation = MPI_UNEQUAL;

  PetscFunctionBegin;
  if (!restored) restored = &unwanted;
  *restored = PETSC_FALSE;
  if (points.phase == IDLE) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCheck(comm != MPI_COMM_NULL, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "RPipeRestartPoint() needs a communicator, not MPI_COMM_NULL");
  if (RPIPE_Point) PetscCall(PetscLogEventBegin(RPIPE_Point, 0, 0, 0, 0));
  if (points.phase == RUNNING && points.epoch == RPipeWorldLastRepair()->epoch)
    PetscCallMPI(MPI_Comm_compare(comm, points.loop.comm, &relation));
  if (relation == MPI_IDENT || relation == MPI_CONGRUENT) {
    RPipeStepBegins(++points.loop.step);
    PetscCall(IsDue(&due));
    if (due) PetscCall(Store());
  } else PetscCall(Meet(comm, restored));
  if (RPIPE_Point) PetscCall(PetscLogEventEnd(RPIPE_Point, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}
