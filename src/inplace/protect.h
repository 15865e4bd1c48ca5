/* What a replacement needs besides the method's state: copied to the partners before a solve, and made into a KSP after a death. */
#ifndef RPIPE_PROTECT_H
#define RPIPE_PROTECT_H

#include "ksp/signature.h"
#include "ksp/solver.h"

/* What a KSP remembers from one solve to the next. */
typedef struct {
  PetscBool warned;
  uint64_t  matricesHash;
} RPipeProtection;

/* Collective. Whether the solve can be protected. If it could have been, warns once of what is in the way. */
PetscErrorCode RPipeCanProtect(KSP ksp, RPipeProtection *protection, PetscBool *can);
PetscErrorCode RPipeProtect(KSP ksp, RPipeProtection *protection);

/* What only takes effect inside the new KSP's solve. */
typedef struct {
  RPipeSignature signature; /* as it was before the failure; normOfB is 0 if the first test has it */
  PetscBool      zeroGuess;
} RPipeRebuilt;
/* Makes the KSP, with its matrices and vectors, from this rank's parts of what RPipeProtect() spread. */
PetscErrorCode RPipeRebuild(MPI_Comm comm, RPipeBuffer *matrices, RPipeBuffer *solve, KSP *ksp, RPipeRebuilt *rebuilt);

#endif
