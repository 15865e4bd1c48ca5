/* The solvers for the lost block of A, and what they cost in the flops of a sparse product. */
#ifndef RPIPE_LOCAL_H
#define RPIPE_LOCAL_H

#include "compat.h"

/* What any solver on one rank costs for each nonzero of the block, in gathering, ordering and analysing it. */
#define RPIPE_COST_PER_NONZERO 150

/* Of a sequential block. Either may stop counting beyond the limit. */
PetscErrorCode RPipeLocalEstimate(Mat block, PetscInt solves, PetscReal limit, PetscReal *cost);
PetscErrorCode RPipeLocalFactorCost(Mat block, PetscReal limit, PetscReal *cost);

/* Gives a sequential KSP the default for a block: a Cholesky factorization, by CHOLMOD where PETSc has it. */
PetscErrorCode RPipeLocalSetDirect(KSP local);

/* Gives a parallel KSP the solver for a block that is spread over all ranks. */
PetscErrorCode RPipeLocalSetSpread(KSP spread, PetscReal iterations);

#endif
