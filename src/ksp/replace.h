/* A residual replacement, which is also the checkpoint. */
#ifndef RPIPE_REPLACE_H
#define RPIPE_REPLACE_H

#include "ksp/solver.h"

/* Takes a checkpoint of x, p and the progress, and makes the method's state from it. */
PetscErrorCode RPipeReplace(KSP ksp);

/* For after each reduction. The first after a checkpoint shows that every rank has it, so what is older can go. */
PetscErrorCode RPipeCommit(KSP ksp);

#endif
