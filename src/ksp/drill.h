/* Carries out the failures of -ksp_rpipe_fail. */
#ifndef RPIPE_DRILL_H
#define RPIPE_DRILL_H

#include "ksp/solver.h"

/* Fires the failure that is due, if any. A wipe is recovered before this returns, and has struck the step. */
PetscErrorCode RPipeDrill(KSP ksp, PetscBool *struck);

/* No kill fires in this process from now on. */
void RPipeDrillDisarmKills(void);

#endif
