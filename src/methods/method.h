/*
  A pipelined method, as the solve loop sees it. It knows nothing of how failures are found.

  A Hermitian system is a real symmetric one of twice the size, so all coefficients and inner products here are real.
*/
#ifndef RPIPE_METHOD_H
#define RPIPE_METHOD_H

#include <petsc/private/kspimpl.h>
#include "recovery/block.h"
#include "redundancy/scatter.h"

/*
  When a rank dies the others may be two steps past the last step whose copies are whole. To go back so far a method keeps
  the products of three steps, and the scatter the copies of four.
*/
#define RPIPE_MAX_LAG     2
#define RPIPE_MAX_HISTORY (RPIPE_MAX_LAG + 1)
#define RPIPE_MAX_CHAIN   6
#define RPIPE_MAX_SUMS    12
#define RPIPE_MAX_VECTORS 32

typedef struct RPipeMethod RPipeMethod;

typedef struct {
  const RPipeMethod *method;
  void              *data; /* the method's own */
  KSP                ksp;
  Mat                A;
  Vec                b, x;     /* the KSP's */
  Vec                r, p;     /* with x, what a replacement starts from */
  Vec                diagonal; /* P, if it is diagonal */
  Vec                scratch[2];
  KSPNormType        norm;    /* never KSP_NORM_NONE */
  PetscBool          fused;   /* the vectors are plain arrays, so one pass can do all updates and inner products */
  PetscBool          folded;  /* and that pass applies P too */
  RPipeScatter      *scatter; /* NULL unless the product carries copies */
  PetscInt           history; /* 1, or RPIPE_MAX_HISTORY if ranks can really die */
  PetscInt           iteration;
  PetscInt           step;       /* since the last replacement */
  PetscBool          steady;     /* the vectors are those of this step, not halfway to the next */
  PetscBool          unanchored; /* the steps did not start from the latest checkpoint, so they cannot be reconstructed */
  PetscReal          local[RPIPE_MAX_SUMS], sums[RPIPE_MAX_SUMS];
  MPI_Request        reduction;
  Vec                owned[RPIPE_MAX_VECTORS];
  PetscInt           ownedCount;
} RPipeState;

/* What a step's reduction tells. */
typedef struct {
  PetscReal norm[2];  /* of each iteration of the step, the oldest first; the last is state->iteration */
  PetscReal ofA, ofP; /* values of quadratic forms, which keep their signs while A and P are definite */
} RPipeReport;

struct RPipeMethod {
  size_t    dataSize, scalarsOffset; /* its data holds vectors, and from this offset on only numbers */
  PetscInt  iterationsInStep;        /* a step also copies one vector for each, the newest first */
  PetscInt  chainLength;
  PetscReal drift; /* of r from b - Ax in 50 iterations, relative to r; 0 if that is too small to slow convergence */

  PetscErrorCode (*create)(RPipeState *s);
  /* Makes the whole state from x, from p if there is a direction, and from r. */
  PetscErrorCode (*replace)(RPipeState *s, PetscBool hasDirection);
  /* One reduction, in flight during the products. Changes nothing that recall() reads. */
  PetscErrorCode (*step)(RPipeState *s, RPipeReport *report);
  /* The updates, and the local part of the next reduction. Adds to s->iteration. */
  PetscErrorCode (*advance)(RPipeState *s, PetscBool *needsReplacement);
  /* The x of the iteration before, if a step takes two. */
  PetscErrorCode (*olderIterate)(RPipeState *s, Vec *x);
  /*
    Writes this rank's rows of two chains as they were at an earlier step, with no message. In a chain, P maps the first
    vector to what was copied, A the second to the first, P the third to the second, and so on. level ends with r and x.
    direction is the level before less this one, and ends with Av and the step v that x took.
  */
  PetscErrorCode (*recall)(const RPipeState *s, PetscInt step, PetscReal *const level[], PetscReal *const direction[]);
};

extern const RPipeMethod RPipeMethodCG, RPipeMethodCR, RPipeMethodTwoCG;

/* state.c. All are collective but the last two. Preparing makes *state for the KSP's present system, or keeps it if it fits. */
PetscErrorCode RPipeStatePrepare(KSP ksp, const RPipeMethod *method, PetscInt history, RPipeState **state);
PetscErrorCode RPipeStateDestroy(RPipeState **state);
PetscErrorCode RPipeStateReplace(RPipeState *s, PetscInt iteration, PetscBool hasDirection, PetscBool keepsResidual);
PetscErrorCode RPipeStateAdvance(RPipeState *s, PetscBool *needsReplacement);
PetscErrorCode RPipeStateNewVec(RPipeState *s, Vec *v);
PetscErrorCode RPipeStateWipe(RPipeState *s);

/* The product of a step: A vectors[0], with copies of the vectors if they are wanted. */
PetscErrorCode RPipeStepMult(RPipeState *s, const Vec vectors[], Vec product);

/* sums.c. Sets s->local[first + i] to the local part of the inner product of pairs[2 * i] and pairs[2 * i + 1]. */
PetscErrorCode RPipeLocalSums(RPipeState *s, PetscInt first, PetscInt count, const Vec pairs[]);
PetscErrorCode RPipeReduceBegin(RPipeState *s, PetscInt count);
PetscErrorCode RPipeReduceEnd(RPipeState *s);
PetscErrorCode RPipeReduce(RPipeState *s, PetscInt count, const Vec pairs[]);

/* residual.c. All are collective, use the scratch vectors and give norms of the solver's type. */
PetscErrorCode RPipeResidual(RPipeState *s, Vec x, Vec r);
PetscErrorCode RPipeNormOfScratch(RPipeState *s, PetscReal *norm);
PetscErrorCode RPipeTrueNorm(RPipeState *s, Vec x, PetscReal *norm);
/* The rounding error of b - Ax, below which no residual can be confirmed. */
PetscErrorCode RPipeFloor(RPipeState *s, Vec x, PetscReal *floor);
/* Whether A and P act as symmetric operators on the vectors that the method would build from r. */
PetscErrorCode RPipeProbeSymmetry(RPipeState *s, PetscBool *symmetricA, PetscBool *symmetricP);

/* reconstruct.c */
typedef struct {
  PetscReal iterations; /* it may cost so many, or problem.budget if that is more */
  PetscReal tolerance;  /* the residual norm that the solve aims at, or 0 */
} RPipeLimits;

/*
  Collective. Sets x, p and r of s to what they were at a step, from the survivors' old states (NULL on the other ranks) and
  their copies. Otherwise s is unchanged and *trouble says why.
*/
PetscErrorCode RPipeReconstruct(RPipeState *s, const RPipeState *old, PetscInt step, RPipeBlockProblem problem, RPipeLimits limits,
                                const char **trouble);

#endif
