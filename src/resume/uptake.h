/* Whether a stored entry is taken, and as what. These are functions of their argument alone. */
#ifndef RPIPE_UPTAKE_H
#define RPIPE_UPTAKE_H

#include <petscksp.h>

typedef enum {
  RPIPE_REFUSED,  /* the solve is as it was */
  RPIPE_FINISHED, /* it has its x, its reason and its count */
  RPIPE_RESUMED,  /* it goes on from a checkpoint */
  RPIPE_RESTARTED /* it goes on from x alone */
} RPipeUptake;

/* Norms are of the solver's type, but for the 2-norms. */
typedef struct {
  /* Today's solve. */
  PetscBool  usesTolerances, wantsEstimates;
  PetscInt64 mostIterations;
  double     twoNormOfB, initialNorm;

  /* The entry. */
  PetscBool          identical;  /* A, b and the guess have today's bits */
  PetscBool          alike;      /* or they are today's up to rounding */
  PetscBool          ofVersion1; /* which stores no 2-norm */
  PetscBool          ofOtherJob, ofOtherPreconditioner;
  PetscInt64         iteration; /* that today's solve would count for it */
  KSPConvergedReason storedReason;
  double             storedTwoNorm, storedInitialNorm, storedBestNorm;

  /* Its x in today's system. */
  double             norm, twoNorm; /* of b - Ax */
  KSPConvergedReason reason;        /* that today's test gives a solution, if it is worth testing */
  double             gap, floor;    /* the norm of b - Ax - r for a stored r, and the rounding error of b - Ax */
} RPipeEvidence;

PetscBool   RPipeIsWorthTesting(const RPipeEvidence *solution);
RPipeUptake RPipeDecideSolution(const RPipeEvidence *solution);
RPipeUptake RPipeDecideCheckpoint(const RPipeEvidence *checkpoint);

/* Of a checkpoint that is resumed: whether its r can be kept, and whether all of its progress can. */
PetscBool RPipeResidualIsSound(const RPipeEvidence *checkpoint);
PetscBool RPipeProgressHolds(const RPipeEvidence *checkpoint);

#endif
