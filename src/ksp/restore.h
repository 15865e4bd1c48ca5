/* Puts the solve back on its feet after a failure, real or wiped: by reconstruction if it can, or else from the checkpoint. */
#ifndef RPIPE_RESTORE_H
#define RPIPE_RESTORE_H

#include "ksp/solver.h"

/* Sets x, p and the progress after a failure. survivor is the KSP whose state this rank still has, if any. */
PetscErrorCode RPipeRestore(KSP ksp, KSP survivor, const RPipeSnapshot *checkpoint, PetscInt wiped);

#endif
