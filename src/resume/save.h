/* Sends a solve's data to the partners, and writes it with theirs. All of this is collective. */
#ifndef RPIPE_SAVE_H
#define RPIPE_SAVE_H

#include "resume/series.h"

/* Each uses the scratch replicas and leaves them empty. A limit is in bytes. */
PetscErrorCode RPipeSaveCheckpoint(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch);
PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool wholeState);
PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit);
/* Writes the parts of a stored solution, which the KSP has taken up, that went with a lost node. */
PetscErrorCode RPipeSaveLostCopies(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit, const RPipeEntry *entry);

#endif
