/*
  A method, as the solve loop sees it. It knows nothing of how failures are found.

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
#define RPIPE_MAX_SUMS    16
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
  PetscInt           step;        /* since the last replacement */
  PetscBool          recallable;  /* the vectors are those of a whole step, and the steps began at the latest checkpoint */
  PetscBool          hasResidual; /* the first scratch vector is b - Ax; only while a step is being tested */
  PetscReal          gamma;       /* of the iteration that p belongs to, with which plain steps go on unchanged; or 0 */
  PetscReal          local[RPIPE_MAX_SUMS], sums[RPIPE_MAX_SUMS];
  MPI_Request        reduction;
  Vec                owned[RPIPE_MAX_VECTORS];
  PetscInt           ownedCount, usedCount; /* the present method uses the first so many */
  PetscBool          madeFolded;            /* it chose them for a folded pass */
} RPipeState;

/* Of one iteration: rho = (r,Pr), and alpha = gamma / sigma. gamma is rho for CG, and (Pr,APr) for CR. */
typedef struct {
  PetscReal rho, gamma, alpha;
} RPipeCoefficients;

/* What a step's reduction tells. */
typedef struct {
  PetscReal norm[2];  /* of each iteration of the step, the oldest first; the last is state->iteration */
  PetscReal ofA, ofP; /* values of quadratic forms, which keep their signs while A and P are definite */
  PetscReal drift;    /* how far the vectors that stand for Au and Pr are from them, relative to their size */
  /* Of the iterations that advance() will take. */
  PetscInt          count;
  RPipeCoefficients coefficients[2];
} RPipeReport;

/* The methods that a solve can step down to. State files hold these values. */
typedef enum {
  RPIPE_SAFER_NONE,
  RPIPE_SAFER_PIPELINED_CG,
  RPIPE_SAFER_PLAIN_CG,
  RPIPE_SAFER_PLAIN_CR
} RPipeSafer;

struct RPipeMethod {
  const char *name;
  size_t      dataSize, scalarsOffset; /* its data holds vectors, and from this offset on only numbers */
  PetscInt    iterationsInStep;        /* a step also copies one vector for each, the newest first */
  PetscInt    chainLength;             /* 0 if it cannot be reconstructed */
  PetscInt    normSums;                /* where the squares of the next step's norms start among the local sums, if it is pipelined */
  PetscBool   minimizesResidual;       /* it is a form of CR */
  RPipeSafer  safer;                   /* what takes over if it drifts too fast */

  PetscErrorCode (*create)(RPipeState *s);
  /* Makes the whole state from x, from p if there is a direction, and from r. */
  PetscErrorCode (*replace)(RPipeState *s, PetscBool hasDirection);
  /* One reduction, in flight during the products. Changes nothing that recall() reads. */
  PetscErrorCode (*step)(RPipeState *s, RPipeReport *report);
  /* The rest of a step that has more than one reduction, once the test has asked for it. Fills all of the report but its norm. */
  PetscErrorCode (*finishStep)(RPipeState *s, RPipeReport *report);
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

extern const RPipeMethod RPipeMethodCG, RPipeMethodCR, RPipeMethodTwoCG, RPipeMethodPlainCG, RPipeMethodPlainCR;

/* state.c. All are collective but the last two. Preparing makes *state for the KSP's present system, or keeps it if it fits. */
PetscErrorCode RPipeStatePrepare(KSP ksp, const RPipeMethod *method, PetscInt history, RPipeState **state);
/* Changes to another method, which must then be given its state by a replacement. Keeps x, r and p. */
PetscErrorCode RPipeStateSetMethod(RPipeState *s, const RPipeMethod *method);
PetscErrorCode RPipeStateDestroy(RPipeState **state);
/* A replacement has two halves: the first makes r, and the second the rest. */
PetscErrorCode RPipeStateRestart(RPipeState *s, PetscInt iteration, PetscBool keepsResidual);
PetscErrorCode RPipeStateReplace(RPipeState *s, PetscBool hasDirection);
PetscErrorCode RPipeStateAdvance(RPipeState *s, PetscBool *needsReplacement);
PetscErrorCode RPipeStateNewVec(RPipeState *s, Vec *v);
PetscErrorCode RPipeStateWipe(RPipeState *s);

/* Whether x is zero at that iteration. */
static inline PetscBool RPipeIsAtZero(const RPipeState *s, PetscInt64 iteration)
{
  return (PetscBool)(!iteration && s->ksp->guess_zero);
}

/* The norms that the next step of a pipelined method will report. The reduction may hide the product that a confirmation would need. */
PetscErrorCode RPipeStatePeek(RPipeState *s, PetscBool findsResidual, RPipeReport *report);

/* The product of a step: A vectors[0], with copies of the vectors if they are wanted. */
PetscErrorCode RPipeStepMult(RPipeState *s, const Vec vectors[], Vec product);

/* The steps of copies that the scatter keeps. With one vector to a step, those of the step before are needed too. */
static inline PetscInt RPipeCopyDepth(const RPipeState *s)
{
  return s->history + (s->method->iterationsInStep == 1);
}

/* sums.c. Sets s->local[first + i] to the local part of the inner product of pairs[2 * i] and pairs[2 * i + 1]. */
PetscErrorCode RPipeLocalSums(RPipeState *s, PetscInt first, PetscInt count, const Vec pairs[]);
/* The two vectors whose inner product is the square of the solver's norm, with u = Pr. */
#define RPIPE_NORM_PAIR(s, r, u) ((s)->norm == KSP_NORM_PRECONDITIONED ? (u) : (r)), ((s)->norm == KSP_NORM_UNPRECONDITIONED ? (r) : (u))
PetscErrorCode RPipeReduceBegin(RPipeState *s, PetscInt count);
PetscErrorCode RPipeReduceEnd(RPipeState *s);
PetscErrorCode RPipeReduce(RPipeState *s, PetscInt count, const Vec pairs[]);

/* residual.c. All are collective, use the scratch vectors and give norms of the solver's type. */
PetscErrorCode RPipeResidual(const RPipeState *s, Vec x, Vec r);
PetscErrorCode RPipeNormOfScratch(const RPipeState *s, PetscReal *norm);
PetscErrorCode RPipeTrueNorm(RPipeState *s, Vec x, PetscReal *norm);
/* The 2-norm of b - Ax - r over that of r, for the state's own x. It needs no P, and leaves b - Ax for a true norm. */
PetscErrorCode RPipeMeasureGap(RPipeState *s, PetscReal *gap);
/* The rounding error of b - Ax, below which no residual can be confirmed. */
PetscErrorCode RPipeFloor(const RPipeState *s, Vec x, PetscReal *floor);
/* The same for an A that is not quite linear, as a product by differences is not. It costs three products. */
PetscErrorCode RPipeFloorOfInexact(RPipeState *s, Vec x, PetscReal *floor);
PetscErrorCode RPipeProbeLinearity(RPipeState *s, PetscBool *linearP);
/* An operator counts as symmetric if it is so in general, or on the vectors that the method would build from r. */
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
