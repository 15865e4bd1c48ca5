/* Solves with the block of P on some rows, though PETSc offers only P's action. */
#ifndef RPIPE_INVERSE_H
#define RPIPE_INVERSE_H

#include "compat.h"

typedef struct RPipeInverse RPipeInverse;

/* All are collective. rows are this rank's own among them, in the global numbering. */
PetscErrorCode RPipeInverseCreate(KSP outer, IS rows, RPipeInverse **inverse);
PetscErrorCode RPipeInverseDestroy(RPipeInverse **inverse);

/* As RPipeBlockSolveP(), in at most so many applications of P. y is 0 on those rows when it comes in. */
PetscErrorCode RPipeInverseSolve(RPipeInverse *inverse, PetscInt applications, Vec v, Vec y, KSPConvergedReason *reason);

#endif
