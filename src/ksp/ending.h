/* How a solve ends when its numbers disagree. These decisions read nothing but their arguments. */
#ifndef RPIPE_ENDING_H
#define RPIPE_ENDING_H

#include "compat.h"

/* Why the residual is to be replaced. */
typedef enum {
  RPIPE_CAUSE_NONE,
  RPIPE_CAUSE_ROUTINE,   /* the schedule, the drift or the method's own wish */
  RPIPE_CAUSE_REFUTED,   /* r has drifted from b - Ax, so it must not be kept */
  RPIPE_CAUSE_STALLED,   /* and the last such replacement did not help, so the method steps down too */
  RPIPE_CAUSE_WRONG_SIGN /* of a quadratic form, so the method steps down */
} RPipeCause;

/* With no reason and no cause, the solve just goes on. */
typedef struct {
  KSPConvergedReason reason;
  RPipeCause         cause;
  const char        *remark;
  PetscBool          mayBeAsymmetry; /* which would explain the failure better */
} RPipeDecision;

/* The test has accepted the recursive norm, or that has sunk below the floor, and the test has refused the true norm. */
typedef struct {
  PetscReal claimed, actual;
  PetscInt  iteration, firstRefuted, maxIterations;
  PetscBool stalled;      /* the true norm has not halved since the refutation before */
  PetscBool atFloor;      /* it is as low as rounding allows, and x deserves to be called a solution */
  PetscBool unattainable; /* the tolerance is below the floor */
  PetscBool strict, canStepDown;
} RPipeRefutation;

/* A step's quadratic forms. Like KSPCG, the methods take operators that are definite of either sign. */
typedef struct {
  PetscReal ofA, ofP, signOfA, signOfP; /* the signs are those of the first step */
  PetscReal norm;
  PetscBool canStepDown, justReplaced;
  PetscBool hasNoTolerance; /* so an r that vanishes is convergence, as it is for KSPCG */
} RPipeForms;

/* While a true norm is so close to the claimed one, a few more iterations may do. */
static inline PetscBool RPipeIsCloseTo(PetscReal actual, PetscReal claimed)
{
  return (PetscBool)(actual < 2 * claimed);
}

RPipeDecision RPipeDecideOnRefutation(RPipeRefutation facts);
RPipeDecision RPipeDecideOnForms(RPipeForms facts);

/* Below this norm the squares in an inner product may underflow. */
#define RPIPE_VANISHING_NORM 1e-100

#endif
