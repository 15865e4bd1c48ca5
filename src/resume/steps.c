#include "resume/steps.h"
#include "resume/store.h"
#include "resume/unprotected.h"

RPipeSteps RPipeOwnSteps;

void RPipeStepBegins(PetscInt64 step)
{
  if (RPipeOwnSteps.step == 0) RPipeStoresDropSolutions(0, 0); /* which leaves the set-up files of its own */
  RPipeOwnSteps.step = (double)step;
  RPipeNoteProtection();
}

void RPipeStepWasRestored(PetscInt64 step, PetscBool sameLayout)
{
  RPipeStepBegins(step);
  RPipeOwnSteps.restored    = 1;
  RPipeOwnSteps.otherLayout = !sameLayout;
  RPipeDrillDisarmKills();
}

void RPipeStepWasStored(PetscInt64 olderStep)
{
  RPipeStoresDropSolutions(RPIPE_SOLVES_IN_STEP, olderStep * RPIPE_SOLVES_IN_STEP);
}

void RPipeStepWasPassedOver(void)
{
  RPipeOwnSteps.passedOver = 1;
  RPipeFilesReleaseAdopted();
}
