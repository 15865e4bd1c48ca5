/*
  How restart points bear on the stored solves. A step is the count of calls of RPipeRestartPoint() in the job, over all its launches.
  The solves of step s have the serials after s * RPIPE_SOLVES_IN_STEP, so a launch that starts at a point knows their places.
  Nothing here communicates.
*/
#ifndef RPIPE_STEPS_H
#define RPIPE_STEPS_H

#include "compat.h"

#define RPIPE_SOLVES_IN_STEP ((PetscInt64)1 << 24)

/* In every call that has a state directory. */
void RPipeStepBegins(PetscInt64 step);
/* The point of this step has been restored. */
void RPipeStepWasRestored(PetscInt64 step, PetscBool sameLayout);
/* A new point is whole. The solves before the older one, or none if that is 0, are dropped; those of the set-up stay. */
void RPipeStepWasStored(PetscInt64 olderStep);
/* A rerun has left a dead job's point alone, and so must leave its solves too. */
void RPipeStepWasPassedOver(void);

/* What those calls have told. These are doubles, so that the ranks of a solve can add them up in a reduction that they need anyway. */
typedef struct {
  double step, restored, otherLayout, passedOver;
} RPipeSteps;
extern RPipeSteps RPipeOwnSteps;

#endif
