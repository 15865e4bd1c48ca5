/* -ts_trajectory_type rpipe: a restart point in each step of an unchanged program's TSSolve(). */
#ifndef RPIPE_TRAJECTORY_H
#define RPIPE_TRAJECTORY_H

#include <petscts.h>

PetscErrorCode RPipeTrajectoryCreate(TSTrajectory trajectory, TS ts);

#endif
