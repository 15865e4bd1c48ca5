/* What a replacement needs besides the method's state: copied to the partners before a solve, and made into a KSP after a death. */
#ifndef RPIPE_PROTECT_H
#define RPIPE_PROTECT_H

#include "inplace/operators.h"

/* What a KSP remembers from one solve to the next. */
typedef struct {
  PetscBool      warned;
  RPipeOperators operators;
} RPipeProtection;

/* Collective. Whether the solve can be protected. If it could have been, warns once of what is in the way. */
PetscErrorCode RPipeCanProtect(KSP ksp, RPipeProtection *protection, PetscBool *can);
PetscErrorCode RPipeProtect(KSP ksp, RPipeProtection *protection);

/* What only takes effect inside the new KSP's solve. */
typedef struct {
  RPipeSignature signature; /* as it was before the failure; size is 0 if A needs no check, and normOfB if the first test has it */
  PetscBool      zeroGuess;
} RPipeRebuilt;
/* This rank's parts of what RPipeProtect() spread, a list of each kind. */
typedef struct {
  RPipeBuffer *patterns, *values, *solve;
} RPipeParts;

/* Makes the KSP, with its matrices and vectors.  */
PetscErrorCode RPipeRebuild(MPI_Comm comm, const RPipeParts *parts, KSP *ksp, RPipeRebuilt *rebuilt);

#endif
