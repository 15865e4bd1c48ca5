#include <zlib.h>
#include "ksp/signature.h"
#include "ksp/solver.h"

uint64_t RPipeHash(uint64_t hash, const void *bytes, size_t size)
{
  /* The checksum is linear, so the multiplication keeps one change from cancelling another. */
  hash = (hash ^ (size ? crc32_z(0, bytes, size) : 0) ^ (uint64_t)size << 32) * 0x9e3779b97f4a7c15U;
  return hash ^ hash >> 29;
}

PetscErrorCode RPipeHashVec(Vec v, uint64_t *hash)
{
  const PetscScalar *values;
  PetscInt           n;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &n));
  PetscCall(VecGetArrayRead(v, &values));
  *hash = RPipeHash(*hash, values, n * sizeof *values);
  PetscCall(VecRestoreArrayRead(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A's action on one vector tells matrices apart, shells too, for the cost of a product. */
PetscErrorCode RPipeMeasureA(KSP ksp, RPipeSignature *signature)
{
  RPipeState  *s = RPIPE(ksp)->state;
  PetscScalar *values;
  PetscInt     first, end;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(s->scratch[0], &first, &end));
  PetscCall(VecGetArrayWrite(s->scratch[0], &values));
  for (PetscInt row = first; row < end; row++) {
    const uint64_t mixed = ((uint64_t)row + 1) * 0x9e3779b97f4a7c15U;

    values[row - first] = (PetscReal)(1 + ((mixed ^ mixed >> 32) * 0x9e3779b97f4a7c15U >> 54));
  }
  PetscCall(VecRestoreArrayWrite(s->scratch[0], &values));
  PetscCall(KSP_MatMult(s->ksp, s->A, s->scratch[0], s->scratch[1]));
  signature->hash = 0;
  PetscCall(RPipeHashVec(s->scratch[1], &signature->hash));
  PetscCall(VecNorm(s->scratch[1], NORM_1, &signature->size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMeasureB(KSP ksp, RPipeSignature *signature)
{
  RPipeState *s = RPIPE(ksp)->state;

  PetscFunctionBegin;
  PetscCall(KSP_PCApply(s->ksp, s->b, s->scratch[1]));
  PetscCall(RPipeReduce(s, 3, (const Vec[]){s->scratch[1], s->scratch[1], s->b, s->scratch[1], s->b, s->b}));
  signature->sizeOfPb = PetscSqrtReal(s->sums[0]);
  signature->normOfB = PetscSqrtReal(PetscAbsReal(s->sums[s->norm == KSP_NORM_PRECONDITIONED ? 0 : (s->norm == KSP_NORM_NATURAL ? 1 : 2)]));
  PetscFunctionReturn(PETSC_SUCCESS);
}
