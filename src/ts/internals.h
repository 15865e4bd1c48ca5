/* All that RPipe knows of the private structures of a TS, in each release of PETSc: what one step leaves for the next. */
#ifndef RPIPE_TS_INTERNALS_H
#define RPIPE_TS_INTERNALS_H

#include <petscts.h>
#include "compat.h"

/* Points hold this as it stands (share/doc/restart-points.md). */
typedef struct {
  double     time, timeStep, previousTime;
  double     firstTimeStep; /* which the launch was given; the trajectory's to fill in */
  PetscInt64 step, restarts, stepsUntilGrowth;
  PetscInt64 rejections, failures, nonlinearIterations, linearIterations;
  char       method[RPIPE_NAME_SIZE]; /* the type, and the tableau if a slope is carried */
} RPipeTSClock;

RPipeTSClock   RPipeTSGetClock(TS ts);
PetscErrorCode RPipeTSSetClock(TS ts, const RPipeTSClock *clock);

/* What has state that a point would lack, or NULL. */
PetscErrorCode RPipeTSFindObstacle(TS ts, const char **obstacle);
/* Of a TS with no obstacle: the vector, besides the solution, that the method's next step reads; or NULL. */
PetscErrorCode RPipeTSGetCarried(TS ts, Vec *carried);

typedef PetscErrorCode RPipeTSMonitor(TS, PetscInt, PetscReal, Vec, void *);
/* As TSMonitorSet(), but ahead of the other monitors. */
void      RPipeTSMonitorFirst(TS ts, RPipeTSMonitor *monitor);
PetscBool RPipeTSHasRoomForMonitor(TS ts);

/* Makes a trajectory that holds nothing, and only calls these. */
void RPipeTrajectorySetHooks(TSTrajectory trajectory, PetscErrorCode (*set)(TSTrajectory, TS, PetscInt, PetscReal, Vec),
                             PetscErrorCode (*destroy)(TSTrajectory));

#endif
