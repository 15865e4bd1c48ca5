/* The Lanczos matrix that a solve's coefficients make, whose eigenvalues estimate those of PA. */
#ifndef RPIPE_LANCZOS_H
#define RPIPE_LANCZOS_H

#include "methods/method.h"

typedef struct {
  RPipeCoefficients coefficients;
  PetscBool         startsAnew; /* this iteration did not go on from the one before */
} RPipeLanczosEntry;

typedef struct {
  RPipeLanczosEntry *entries; /* by iteration; alpha is 0 where one is unknown */
  PetscInt           count, capacity;
} RPipeLanczos;

/* Sets the entry of an iteration, and drops those after it. */
PetscErrorCode RPipeLanczosSet(RPipeLanczos *lanczos, PetscInt iteration, RPipeLanczosEntry entry);
PetscErrorCode RPipeLanczosDestroy(RPipeLanczos *lanczos);

/* One item of a buffer. */
PetscErrorCode RPipeLanczosPack(const RPipeLanczos *lanczos, RPipeBuffer *buffer);
PetscErrorCode RPipeLanczosUnpack(RPipeLanczos *lanczos, RPipeBuffer *buffer);

/* The eigenvalues after so many iterations, in ascending order: all *count of them, or only the two extreme ones. */
PetscErrorCode RPipeLanczosEigenvalues(const RPipeLanczos *lanczos, PetscInt iterations, PetscBool extremes, PetscReal values[],
                                       PetscInt *count);

#endif
