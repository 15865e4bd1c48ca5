#include "comm/world.h"
#include "resume/pace.h"

/* The time at risk is so many seconds, or so many times the cost of a checkpoint if that is more. */
static const double SECONDS_AT_RISK = 1, COSTS_AT_RISK = 50;
/* The pace may change. */
static const double MOST_STEPS_UNSEEN = 64;

static void PlanLook(RPipePace *pace)
{
  const double left = fmax(SECONDS_AT_RISK, COSTS_AT_RISK * pace->cost) - pace->elapsed;

  pace->nextLook =
    pace->steps + (pace->secondsPerStep > 0 ? (PetscInt)fmax(1, fmin(ceil(left / pace->secondsPerStep), MOST_STEPS_UNSEEN)) : 1);
}

void RPipePaceRestart(RPipePace *pace)
{
  pace->since   = RPipeNow();
  pace->steps   = 0;
  pace->elapsed = 0;
  PlanLook(pace);
}

PetscBool RPipePaceUpdate(RPipePace *pace, double elapsed)
{
  pace->elapsed = elapsed;
  if (pace->steps) pace->secondsPerStep = elapsed / (double)pace->steps;
  PlanLook(pace);
  return (PetscBool)(elapsed >= fmax(SECONDS_AT_RISK, COSTS_AT_RISK * pace->cost));
}
