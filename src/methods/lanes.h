/* What the fused passes are written in: short vectors of reals, and the arrays behind a list of Vecs. */
#ifndef RPIPE_LANES_H
#define RPIPE_LANES_H

#include <petscvec.h>
#include "compat.h"

#define LANES 4
typedef PetscReal Lanes __attribute__((vector_size(LANES * sizeof(PetscReal))));

/* Lanes never cross a call, so the warning about their calling convention does not apply. */
#pragma GCC diagnostic ignored "-Wpsabi"
#define INLINED  static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

/* One binary holds a pass for each of these processors, and the loader picks. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
  #define FOR_EACH_PROCESSOR __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
  #define FOR_EACH_PROCESSOR __attribute__((target_clones("avx2", "default")))
#else
  #define FOR_EACH_PROCESSOR
#endif

/* Makes a call that uses i and width over n reals. Only the last turn has a width that the compiler does not know. */
#define FOR_LANES(n, call) \
  do { \
    size_t i = 0; \
    for (const size_t width = LANES; i + LANES <= (n); i += LANES) (call); \
    for (const size_t width = (n)-i; i < (n); i += LANES) (call); \
  } while (0)

INLINED Lanes Load(const PetscReal *from, size_t width)
{
  Lanes lanes = {0};

  memcpy(&lanes, from, width * sizeof(PetscReal));
  return lanes;
}

#define STORE(to, value, width) \
  do { \
    const Lanes stored = (value); \
    memcpy((to), &stored, (width) * sizeof(PetscReal)); \
  } while (0)

#define TOTAL(lanes) (((lanes)[0] + (lanes)[1]) + ((lanes)[2] + (lanes)[3]))

#define REALS_PER_SCALAR (sizeof(PetscScalar) / sizeof(PetscReal))

static inline PetscErrorCode LogFlops(double perRow, size_t reals)
{
  return PetscLogFlops(perRow * (double)reals / (PetscDefined(USE_COMPLEX) ? 2.0 : 1.0));
}

/* The arrays of the vectors that are not NULL; those from firstWritten on may be changed. n counts reals. */
static inline PetscErrorCode OpenArrays(PetscInt count, const Vec vectors[], PetscInt firstWritten, PetscReal *arrays[], size_t *n)
{
  PetscInt rows = 0;

  PetscFunctionBegin;
  *n = 0;
  for (PetscInt k = 0; k < count; k++) {
    arrays[k] = NULL;
    if (!vectors[k]) continue;
    PetscCall(VecGetLocalSize(vectors[k], &rows));
    if (k < firstWritten) PetscCall(VecGetArrayRead(vectors[k], (const PetscScalar **)&arrays[k]));
    else PetscCall(VecGetArray(vectors[k], (PetscScalar **)&arrays[k]));
  }
  *n = rows * REALS_PER_SCALAR;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static inline PetscErrorCode CloseArrays(PetscInt count, const Vec vectors[], PetscInt firstWritten, PetscReal *arrays[])
{
  PetscFunctionBegin;
  for (PetscInt k = 0; k < count; k++) {
    if (!vectors[k]) continue;
    if (k < firstWritten) PetscCall(VecRestoreArrayRead(vectors[k], (const PetscScalar **)&arrays[k]));
    else PetscCall(VecRestoreArray(vectors[k], (PetscScalar **)&arrays[k]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

#endif
