/*
  Solves with the block F of the lost rows, of A and of the preconditioner P. A's block is factored on one rank, the leader, if it
  is small, and otherwise spread over all ranks. P's block stays with the owners of its rows.
*/
#ifndef RPIPE_BLOCK_H
#define RPIPE_BLOCK_H

#include "compat.h"

typedef struct {
  KSP       outer;
  Vec       diagonal;             /* P itself if it is diagonal, or NULL */
  KSP       local;                /* sequential, for A's block; if it has no type, a solver is chosen */
  PetscInt  solves;               /* how many will follow with A, and as many with P */
  PetscReal budget, gatherBudget; /* flops on the busiest rank: in all, and for a factorization */
  PetscReal applyCost;
  /* The lost rows: ranges[2 * i] up to ranges[2 * i + 1], in order. */
  PetscInt        rangeCount;
  const PetscInt *ranges;
} RPipeBlockProblem;

typedef struct RPipeBlock RPipeBlock;

extern const char RPipeTooCostly[];

/* All are collective. Once RPipeBlockTrouble() is not NULL, the same on every rank, the solves do nothing. */
PetscErrorCode RPipeBlockCreate(const RPipeBlockProblem *problem, RPipeBlock **block);
PetscErrorCode RPipeBlockDestroy(RPipeBlock **block);
const char    *RPipeBlockTrouble(const RPipeBlock *block);

/* Sets y_F from B_FF y_F = v_F - B_F,rest y_rest, for B = A or P. With A it solves two systems together. */
PetscErrorCode RPipeBlockSolveA(RPipeBlock *block, const Vec v[2], const Vec y[2]);
PetscErrorCode RPipeBlockSolveP(RPipeBlock *block, Vec v, Vec y);

/* local.c. Costs are in the flops of a sparse product. Any solver on one rank has this one for each nonzero, to gather and order it. */
#define RPIPE_COST_PER_NONZERO 150

/* Of a sequential block. Either may stop counting beyond the limit. */
PetscErrorCode RPipeLocalEstimate(Mat block, PetscInt solves, PetscReal limit, PetscReal *cost);
PetscErrorCode RPipeLocalFactorCost(Mat block, PetscReal limit, PetscReal *cost);

/* Gives a sequential KSP the default for a block: a Cholesky factorization, by CHOLMOD where PETSc has it. */
PetscErrorCode RPipeLocalSetDirect(KSP local);

/* Gives a parallel KSP the solver for a block that is spread over all ranks. */
PetscErrorCode RPipeLocalSetSpread(KSP spread, PetscReal iterations);

/* inverse.c. Solves with the block of P, though PETSc offers only its action. */
typedef struct RPipeInverse RPipeInverse;

/* All are collective. rows are this rank's own among them, in the global numbering. */
PetscErrorCode RPipeInverseCreate(KSP outer, IS rows, RPipeInverse **inverse);
PetscErrorCode RPipeInverseDestroy(RPipeInverse **inverse);

/* As RPipeBlockSolveP(), in at most so many applications of P. y is 0 on those rows when it comes in. */
PetscErrorCode RPipeInverseSolve(RPipeInverse *inverse, PetscInt applications, Vec v, Vec y, KSPConvergedReason *reason);

#endif
