#include <petsc/private/tsimpl.h>
#include "ts/internals.h"

/* The starts of TS_RK and TS_ARKIMEX, which no header has. The stages are public, and so confirm the rest. */
typedef struct {
  struct {
    char *name;
  } * tableau;
#if PETSC_VERSION_GE(3, 20, 0)
  PetscBool newTableau;
#endif
  Vec  start;
  Vec *stages, *slopes;
} RungeKutta;

typedef struct {
  struct {
    char    *name;
    PetscInt order, stages;
  } * tableau; /* after the name only up to PETSc 3.18, whose TSARKIMEX does not give its stages */
  Vec *stages, *slopes;
} Additive;

static PetscBool IsOneOf(void *object, const char *const types[])
{
  const char *type = ((PetscObject)object)->type_name;

  for (; type && *types; types++)
    if (!strcmp(type, *types)) return PETSC_TRUE;
  return PETSC_FALSE;
}
#define IS(object, ...) IsOneOf(object, (const char *const[]){__VA_ARGS__, NULL})

#define THETA    TSTHETA, TSBEULER, TSCN
#define ADDITIVE TSARKIMEX, "dirk"

/* That of the last stage, which some methods take for the first of the next step. NULL if the structure is not the known one. */
static PetscErrorCode GetLastSlope(TS ts, Vec *slope)
{
  const RungeKutta *plain    = ts->data;
  const Additive   *additive = ts->data;
  PetscInt          count;
  Vec              *stages;

  PetscFunctionBegin;
  PetscCall(TSGetStages(ts, &count, &stages));
#if PETSC_VERSION_LT(3, 19, 0)
  if (!IS(ts, TSRK)) {
    count  = additive->tableau->stages;
    stages = additive->stages;
  }
#endif
  if (IS(ts, TSRK)) *slope = plain->stages == stages ? plain->slopes[count - 1] : NULL;
  else *slope = additive->stages == stages ? additive->slopes[count - 1] : NULL;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The error estimate needs the solution before the last. It is a stage only in the endpoint form. */
static PetscErrorCode GetPreviousSolution(TS ts, Vec *previous)
{
  PetscBool endpoint;
  PetscInt  count;
  Vec      *stages;

  PetscFunctionBegin;
  PetscCall(TSThetaGetEndpoint(ts, &endpoint));
  PetscCall(TSThetaSetEndpoint(ts, PETSC_TRUE));
  PetscCall(TSGetStages(ts, &count, &stages));
  PetscCall(TSThetaSetEndpoint(ts, endpoint));
  *previous = stages[0];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTSGetCarried(TS ts, Vec *carried)
{
  PetscFunctionBegin;
  *carried = NULL;
  if (IS(ts, TSRK, ADDITIVE)) PetscCall(GetLastSlope(ts, carried));
  if (IS(ts, THETA) && ts->adapt && !IS(ts->adapt, TSADAPTNONE)) PetscCall(GetPreviousSolution(ts, carried));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeTSFindObstacle(TS ts, const char **obstacle)
{
  const PetscObject object       = (PetscObject)ts;
  PetscBool         extrapolates = PETSC_FALSE;
  Vec               slope        = ts->vec_sol;

  PetscFunctionBegin;
  *obstacle = NULL;
  PetscCall(PetscOptionsGetBool(object->options, object->prefix,
                                IS(ts, THETA) ? "-ts_theta_initial_guess_extrapolate" : "-ts_arkimex_initial_guess_extrapolate",
                                &extrapolates, NULL));
  if (IS(ts, TSRK, ADDITIVE) && !ts->num_rhs_splits) PetscCall(GetLastSlope(ts, &slope));
  if (!slope) *obstacle = "the method's stages are not known for this release of PETSc";
  if (extrapolates) *obstacle = "it extrapolates its initial guesses from earlier steps";
  if (ts->adapt && !IS(ts->adapt, TSADAPTNONE, TSADAPTBASIC, TSADAPTCFL)) *obstacle = "its adaptor has a history of steps";
  if (ts->num_rhs_splits && !IS(ts, TSBASICSYMPLECTIC)) *obstacle = "it has a split right-hand side";
  if (ts->forward_solve || ts->adjoint_solve || ts->quadraturets) *obstacle = "it has sensitivities or a cost integral";
  if (ts->event) *obstacle = "it has events";
#if PETSC_VERSION_LT(3, 23, 0)
  if (ts->tspan) *obstacle = "it collects solutions at given times";
#else
  if (ts->eval_times) *obstacle = "it collects solutions at given times";
#endif
#if PETSC_VERSION_GE(3, 24, 0)
  if (ts->run_steps != PETSC_INT_MAX) *obstacle = "it counts its steps from the start of each TSSolve()";
#endif
  if (!IS(ts, TSEULER, TSSSP, TSRK, TSROSW, TSBASICSYMPLECTIC, THETA, ADDITIVE))
    *obstacle = "its method is not one of the one-step methods that RPipe knows, and may have a history";
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipeTSClock RPipeTSGetClock(TS ts)
{
  RPipeTSClock clock   = {.time                = ts->ptime,
                          .timeStep            = ts->time_step,
                          .previousTime        = ts->ptime_prev,
                          .step                = ts->steps,
                          .restarts            = ts->steprestart,
                          .stepsUntilGrowth    = ts->adapt ? ts->adapt->timestepjustdecreased : 0,
                          .rejections          = ts->reject,
                          .failures            = ts->num_snes_failures,
                          .nonlinearIterations = ts->snes_its,
                          .linearIterations    = ts->ksp_its};
  const char  *tableau = IS(ts, TSRK) ? ((RungeKutta *)ts->data)->tableau->name : "";

  if (IS(ts, ADDITIVE)) tableau = ((Additive *)ts->data)->tableau->name;
  snprintf(clock.method, sizeof clock.method, "%s %s", ((PetscObject)ts)->type_name, tableau);
  return clock;
}

PetscErrorCode RPipeTSSetClock(TS ts, const RPipeTSClock *clock)
{
  const RPipeTSClock today = RPipeTSGetClock(ts);

  PetscFunctionBegin;
  PetscCheck(clock->step < ts->max_steps && clock->time < ts->max_time, PetscObjectComm((PetscObject)ts), PETSC_ERR_FILE_UNEXPECTED,
             "The job's restart point, after step %lld and at time %g, is not before the end of this TSSolve()", (long long)clock->step,
             clock->time);
  ts->ptime       = clock->time;
  ts->time_step   = clock->timeStep;
  ts->ptime_prev  = clock->previousTime;
  ts->steps       = (PetscInt)clock->step;
  ts->steprestart = (PetscBool)(clock->restarts || strcmp(clock->method, today.method) != 0); /* what another method carried is void */
  ts->reject      = (PetscInt)clock->rejections;
  ts->num_snes_failures = (PetscInt)clock->failures;
  ts->snes_its          = (PetscInt)clock->nonlinearIterations;
  ts->ksp_its           = (PetscInt)clock->linearIterations;
  if (ts->adapt) ts->adapt->timestepjustdecreased = (PetscInt)clock->stepsUntilGrowth;
  /* The end may be nearer than it was. */
  if (ts->exact_final_time == TS_EXACTFINALTIME_MATCHSTEP && ts->ptime + ts->time_step > ts->max_time)
    ts->time_step = PetscMin(ts->time_step, ts->max_time - ts->ptime);
#if PETSC_VERSION_GE(3, 20, 0)
  if (IS(ts, TSRK)) ((RungeKutta *)ts->data)->newTableau = PETSC_FALSE; /* or it would not use the carried slope */
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeTSHasRoomForMonitor(TS ts)
{
  return (PetscBool)(ts->numbermonitors < MAXTSMONITORS);
}

void RPipeTSMonitorFirst(TS ts, RPipeTSMonitor *monitor)
{
  for (PetscInt i = ts->numbermonitors++; i > 0; i--) {
    ts->monitor[i]        = ts->monitor[i - 1];
    ts->monitordestroy[i] = ts->monitordestroy[i - 1];
    ts->monitorcontext[i] = ts->monitorcontext[i - 1];
  }
  ts->monitor[0]        = monitor;
  ts->monitordestroy[0] = NULL;
  ts->monitorcontext[0] = NULL;
}

void RPipeTrajectorySetHooks(TSTrajectory trajectory, PetscErrorCode (*set)(TSTrajectory, TS, PetscInt, PetscReal, Vec),
                             PetscErrorCode (*destroy)(TSTrajectory))
{
  trajectory->ops->set     = set;
  trajectory->ops->destroy = destroy;
  trajectory->usehistory   = PETSC_FALSE; /* which would grow with each step */
}
