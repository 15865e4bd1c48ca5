/*
  Solves with the block F of the lost rows, of A and of the preconditioner P. A's block is factored on one rank, the leader, if it
  is small, and otherwise spread over all ranks. P's block stays with the owners of its rows.
*/
#ifndef RPIPE_BLOCK_H
#define RPIPE_BLOCK_H

#include "recovery/local.h"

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

#endif
