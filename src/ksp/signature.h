/* What tells one system from another, for the cost of a product and a preconditioner. */
#ifndef RPIPE_SIGNATURE_H
#define RPIPE_SIGNATURE_H

#include <stdint.h>
#include "methods/method.h"

typedef struct {
  uint64_t  hash;              /* of this rank's rows of A times a fixed vector */
  PetscReal size;              /* the norm of that product, which no layout changes */
  PetscReal sizeOfPb, normOfB; /* the 2-norm of Pb, and b in the solver's norm */
} RPipeSignature;

/* Collective, as a solve begins. They fill the first two members, and the last two. */
PetscErrorCode RPipeMeasureA(KSP ksp, RPipeSignature *signature);
PetscErrorCode RPipeMeasureB(KSP ksp, RPipeSignature *signature);

/* Fold bytes, or this rank's entries, into a hash that is the same in every release. */
uint64_t       RPipeHash(uint64_t hash, const void *bytes, size_t size);
PetscErrorCode RPipeHashVec(Vec v, uint64_t *hash);

#endif
