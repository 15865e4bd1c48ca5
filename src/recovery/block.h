/* Solves with the block F of the lost rows, of A and of the preconditioner P. The block is gathered on one rank, the leader. */
#ifndef RPIPE_BLOCK_H
#define RPIPE_BLOCK_H

#include <petscksp.h>
#include "compat.h"

typedef struct {
  KSP       outer;
  Vec       diagonal; /* P itself if it is diagonal, or NULL */
  KSP       local;    /* for A's block; if it has no PC type, one is chosen to fit the budget */
  PetscInt  solves;   /* how many will follow with A, and as many with P */
  PetscReal budget;   /* flops on the busiest rank */
  PetscReal applyCost;
  /* The lost rows: ranges[2 * i] up to ranges[2 * i + 1], in order. */
  PetscInt        rangeCount;
  const PetscInt *ranges;
} RPipeBlockProblem;

typedef struct RPipeBlock RPipeBlock;

/* All are collective. Once RPipeBlockTrouble() is not NULL, the same on every rank, the solves do nothing. */
PetscErrorCode RPipeBlockCreate(const RPipeBlockProblem *problem, RPipeBlock **block);
PetscErrorCode RPipeBlockDestroy(RPipeBlock **block);
const char    *RPipeBlockTrouble(const RPipeBlock *block);

/* Sets y_F from B_FF y_F = v_F - B_F,rest y_rest, for B = A or P. */
PetscErrorCode RPipeBlockSolveA(RPipeBlock *block, Vec v, Vec y);
PetscErrorCode RPipeBlockSolveP(RPipeBlock *block, Vec v, Vec y);

/* Gives a sequential KSP the default for a block: a Cholesky factorization, by CHOLMOD where PETSc has it. */
PetscErrorCode RPipeLocalSetDirect(KSP local);

/* Gives local, which has its matrix, a solver whose estimated cost fits the budget. *cost is infinite if none does. */
PetscErrorCode RPipeLocalChoose(KSP local, PetscInt solves, PetscReal budget, PetscReal *cost);

/* Flops that any solver for a block costs for each of its nonzeros, in gathering, ordering and analysing it. */
#define RPIPE_COST_PER_NONZERO 150

#endif
