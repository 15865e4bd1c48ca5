/* Carries the settings of a KSP to a new one, with those of the solvers inside its preconditioner. */
#ifndef RPIPE_KSPSETTINGS_H
#define RPIPE_KSPSETTINGS_H

#include "redundancy/buffer.h"

typedef struct RPipeSettings RPipeSettings;

PetscErrorCode RPipeSettingsPack(KSP ksp, RPipeBuffer *buffer);

/* Applying them takes two calls, around the application's own. */
PetscErrorCode RPipeSettingsApply(RPipeBuffer *list, KSP ksp, RPipeSettings **pending);
PetscErrorCode RPipeSettingsFinish(KSP ksp, RPipeSettings **pending);

/* Collective. Whether a block or a level of the preconditioner is a shell. */
PetscErrorCode RPipeSettingsFindInnerShell(KSP ksp, PetscBool *found);

#endif
