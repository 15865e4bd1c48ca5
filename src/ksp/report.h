/* What the user is told about recoveries: the monitor, the view and the getters. */
#ifndef RPIPE_REPORT_H
#define RPIPE_REPORT_H

#include "ksp/solver.h"

PetscErrorCode KSPView_RPipe(KSP ksp, PetscViewer viewer);
PetscErrorCode RPipeMonitor(KSP ksp, const char format[], ...) __attribute__((format(printf, 2, 3)));
PetscErrorCode RPipeAddRecord(KSP ksp, RPipeRecord record);
PetscErrorCode RPipeCloseRecord(KSP ksp);

#endif
