/* What a solve is, in a few numbers that rounding hardly moves. State files hold them (share/doc/state-files.md). */
#ifndef RPIPE_IDENTITY_H
#define RPIPE_IDENTITY_H

#include "ksp/layer.h"
#include "resume/steps.h"

/* Two systems this close differ only by rounding, though a finite difference or a cancellation may have amplified it. */
#define RPIPE_ROUNDING 1e-7

/* A vector's 2-norm, and its inner products with two fixed random vectors. The layout over the ranks does not enter. */
typedef struct {
  double norm, projections[2];
} RPipeSketch;

typedef struct {
  uint64_t    solver; /* a hash of the size, the scalar type, the norm type, the types of KSP and PC, and the wish for estimates */
  uint64_t    bits;   /* a hash of the three vectors below */
  RPipeSketch action; /* A times a fixed vector */
  RPipeSketch rhs, guess;
} RPipeIdentity;

/* The first solve of a launch. */
typedef struct {
  RPipeIdentity identity;
  double        normOfAb; /* which, like the norm of b, survives a renumbering of the unknowns */
} RPipeOrigin;

/* The actions of A, and of the preconditioner on that. They are measured again only when one of the two may have changed. */
typedef struct {
  uint64_t    version, bits;
  RPipeSketch ofA, ofP;
} RPipeKnownAction;

/* Local sums that one reduction adds up. Halves of a hash add exactly in a double. */
typedef struct {
  double square, projections[2], hash[2];
} RPipeSums;

typedef struct {
  RPipeSums  rhs, guess;
  double     changes;
  RPipeSteps steps;
} RPipeSystemSums;

/* The reduction that is in flight. */
typedef enum {
  RPIPE_INQUIRY_NONE,
  RPIPE_INQUIRY_OF_SYSTEM,
  RPIPE_INQUIRY_OF_ACTION
} RPipeInquiryStage;

/* Finding a solve's identity, by one or two reductions that the solve need not wait for. */
typedef struct {
  RPipeKnownAction  known;
  RPipeInquiryStage stage;
  MPI_Request       request;
  uint64_t          solver, version;
  RPipeSystemSums   sums;
  RPipeSums         actions[2];

  /* The results. The steps are the ranks' mean, which is each one's if they share their points. */
  RPipeIdentity identity;
  RPipeSteps    steps;
} RPipeInquiry;

/* All are collective. It begins before the solve has touched x, and is advanced until it has no stage. That may use the scratch vectors. */
PetscErrorCode RPipeInquiryBegin(KSP ksp, RPipeInquiry *inquiry);
PetscErrorCode RPipeInquiryAdvance(KSP ksp, RPipeInquiry *inquiry);
PetscErrorCode RPipeInquiryDrop(RPipeInquiry *inquiry);

PetscErrorCode RPipeMeasureOrigin(KSP ksp, const RPipeIdentity *identity, RPipeOrigin *origin);

/* Estimates the relative difference of two vectors, or of two systems whatever their guesses. Never NaN. */
double RPipeSketchDistance(const RPipeSketch *a, const RPipeSketch *b);
double RPipeDistance(const RPipeIdentity *a, const RPipeIdentity *b);

static inline PetscBool RPipeIsIdentical(const RPipeIdentity *a, const RPipeIdentity *b)
{
  return (PetscBool)(a->solver == b->solver && a->bits == b->bits);
}

/* Whether they look like one system with its unknowns in two orders. */
PetscBool RPipeIsRenumbered(const RPipeOrigin *a, const RPipeOrigin *b);

#endif
