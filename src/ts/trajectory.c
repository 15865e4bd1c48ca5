/*
  PETSc calls a trajectory before the first step, which is the place to restore. Later it calls it before the program's post-step
  function, so a monitor stores the points. That one comes first, so that the program's monitors are all after the point.
*/
#include <rpipe.h>
#include <stdbool.h>
#include "point/point.h"
#include "resume/job.h"
#include "resume/summary.h"
#include "ts/internals.h"
#include "ts/trajectory.h"

/* A relaunch restores in its first TSSolve(), so only that one may have points. */
typedef struct {
  enum {
    UNSOLVED,
    STARTING, /* the first monitor is still to come */
    STEPPING,
    OVER
  } phase;
  TSTrajectory  trajectory;
  RPipeTSClock  clock;
  Vec           solution, carried;
  PetscObjectId solutionId;
  PetscReal     timeStep; /* at step 0 */
  PetscBool     declinedLater;
} FirstSolve;
static FirstSolve first;

static PetscErrorCode Finalize(void)
{
  first = (FirstSolve){0};
  return PETSC_SUCCESS;
}

static PetscErrorCode Decline(void *object, const char why[])
{
  char        directory[PETSC_MAX_PATH_LEN];
  PetscMPIInt rank, size;

  PetscFunctionBegin;
  PetscCall(RPipeDefaultStateDir(directory));
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm(object), &rank));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object), &size));
  RPipeSayIf((PetscBool)(*directory && !rank && (size > 1 || !PetscGlobalRank)), "taking no restart points of this TS: %s", why);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Keep(PetscBool keeps)
{
  PetscFunctionBegin;
  PetscCall(RPipeKeepData("TS clock", keeps ? &first.clock : NULL, sizeof first.clock));
  PetscCall(RPipeKeepVec("TS solution", keeps ? &first.solution : NULL));
  PetscCall(RPipeKeepVec("TS vector of the last step", keeps ? &first.carried : NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode End(void)
{
  PetscFunctionBegin;
  if (first.phase == STARTING || first.phase == STEPPING) PetscCall(Keep(PETSC_FALSE));
  first.phase = OVER;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GiveUp(TS ts, const char obstacle[])
{
  PetscFunctionBegin;
  PetscCall(Decline(ts, obstacle));
  PetscCall(End());
  first.declinedLater = PETSC_TRUE; /* one line is enough */
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Point(TS ts, PetscBool *restored)
{
  PetscFunctionBegin;
  first.clock               = RPipeTSGetClock(ts);
  first.clock.firstTimeStep = first.timeStep;
  PetscCall(RPipeRestartPoint(PetscObjectComm((PetscObject)ts), restored));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Monitor(TS ts, PETSC_UNUSED PetscInt step, PETSC_UNUSED PetscReal time, Vec u, PETSC_UNUSED void *context)
{
  TSConvergedReason reason;
  const char       *obstacle;
  Vec               carried = NULL;
  PetscBool         same;

  PetscFunctionBegin;
  if (first.phase == OVER) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(TSGetConvergedReason(ts, &reason));
  if (reason) PetscFunctionReturn(End());
  /* The program may change the TS between two steps. */
  PetscCall(RPipeTSFindObstacle(ts, &obstacle));
  if (!obstacle) PetscCall(RPipeTSGetCarried(ts, &carried));
  if (!obstacle && carried != first.carried) obstacle = "its method has changed";
  PetscCall(PetscObjectCompareId((PetscObject)u, first.solutionId, &same));
  if (!same) obstacle = "its solution vector was replaced, as by a resize";
  if (obstacle) PetscFunctionReturn(GiveUp(ts, obstacle));
  if (first.phase == STEPPING) PetscCall(Point(ts, NULL));
  first.phase = STEPPING;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A relaunch would empty such a file as it opens it, and never write the skipped steps again. A viewer is TYPE:FILE:FORMAT:MODE. */
static PetscErrorCode FindOverwrittenOutput(TS ts, const char **obstacle)
{
  static const char *const monitors[] = {"-ts_monitor",       "-ts_monitor_solution",        "-ts_monitor_extreme",
                                         "-ts_monitor_error", "-ts_monitor_wall_clock_time", "-ts_dmswarm_monitor_moments"};
  const char              *prefix;
  PetscOptions             options;

  PetscFunctionBegin;
  PetscCall(TSGetOptionsPrefix(ts, &prefix));
  PetscCall(PetscObjectGetOptions((PetscObject)ts, &options));
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(monitors); i++) {
    char viewer[PETSC_MAX_PATH_LEN] = "";

    PetscCall(PetscOptionsGetString(options, prefix, monitors[i], viewer, sizeof viewer, NULL));
    const char *file    = strchr(viewer, ':') ? strchr(viewer, ':') + 1 : "";
    const bool  isNamed = *file && *file != ':' && strncmp(file, "stdout", 6) != 0 && strncmp(file, "stderr", 6) != 0;

    if ((isNamed || !strncmp(viewer, "binary", 6)) && !strstr(viewer, ":append") && !strchr(file, '%'))
      *obstacle = "a relaunch would empty the file of a -ts_monitor option; give its viewer as TYPE:FILE::append";
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Begin(TS ts, PetscInt step)
{
  TSConvergedReason reason;
  const char       *obstacle;
  PetscBool         restored;

  PetscFunctionBegin;
  PetscCall(TSGetConvergedReason(ts, &reason));
  PetscCall(RPipeTSFindObstacle(ts, &obstacle));
  if (!obstacle && !RPipeTSHasRoomForMonitor(ts)) obstacle = "it has no room for another monitor";
  if (!obstacle) PetscCall(FindOverwrittenOutput(ts, &obstacle));
  if (step) obstacle = "it does not start at step 0";
  if (RPipePointsBegan()) obstacle = "the program has restart points of its own";
  if (obstacle) PetscFunctionReturn(GiveUp(ts, obstacle));
  if (reason) PetscFunctionReturn(PETSC_SUCCESS);
  first.phase = STARTING;
  PetscCall(TSGetSolution(ts, &first.solution));
  PetscCall(PetscObjectGetId((PetscObject)first.solution, &first.solutionId));
  PetscCall(RPipeTSGetCarried(ts, &first.carried));
  PetscCall(TSGetTimeStep(ts, &first.timeStep));
  PetscCall(Keep(PETSC_TRUE));
  PetscCall(Point(ts, &restored));
  /* A user who submits the job with another -ts_dt means it. */
  if (restored && first.clock.firstTimeStep != first.timeStep) first.clock.timeStep = first.timeStep;
  if (restored) PetscCall(RPipeTSSetClock(ts, &first.clock));
  RPipeTSMonitorFirst(ts, Monitor);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Destroy(TSTrajectory trajectory)
{
  PetscFunctionBegin;
  if (trajectory == first.trajectory) PetscCall(End());
  if (first.phase == UNSOLVED) PetscCall(Decline(trajectory, "the program does not take its steps through TSSolve()"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DeclineLater(TS ts)
{
  PetscFunctionBegin;
  if (!first.declinedLater) PetscCall(Decline(ts, "only the program's first TSSolve() can have them"));
  first.declinedLater = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetAgain(PETSC_UNUSED TSTrajectory trajectory, TS ts, PETSC_UNUSED PetscInt step, PETSC_UNUSED PetscReal time,
                               PETSC_UNUSED Vec u)
{
  return first.phase == OVER ? DeclineLater(ts) : PETSC_SUCCESS;
}

static PetscErrorCode SetFirst(TSTrajectory trajectory, TS ts, PetscInt step, PETSC_UNUSED PetscReal time, PETSC_UNUSED Vec u)
{
  int isLater = first.phase != UNSOLVED;

  PetscFunctionBegin;
  RPipeTrajectorySetHooks(trajectory, SetAgain, Destroy);
  if (!isLater) {
    PetscCall(PetscRegisterFinalize(Finalize));
    first = (FirstSolve){.phase = OVER, .trajectory = trajectory};
  }
  /* Some of these ranks may have had another TS to themselves. */
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &isLater, 1, MPI_INT, MPI_MAX, PetscObjectComm((PetscObject)ts)));
  if (isLater) PetscCall(DeclineLater(ts));
  else PetscCall(Begin(ts, step));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTrajectoryCreate(TSTrajectory trajectory, PETSC_UNUSED TS ts)
{
  RPipeTrajectorySetHooks(trajectory, SetFirst, Destroy);
  return PETSC_SUCCESS;
}
