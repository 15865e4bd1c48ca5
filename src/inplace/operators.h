/* The copies of Amat and Pmat: sent when they change, and made into matrices again after a death. */
#ifndef RPIPE_OPERATORS_H
#define RPIPE_OPERATORS_H

#include "ksp/layer.h"
#include "ksp/signature.h"
#include "redundancy/matrixcopy.h"

/* What the partners hold. */
typedef struct {
  RPipeMatVersion version;
  RPipeSignature  signature; /* its size is 0 if a rebuilt A needs no check */
} RPipeOperators;

/*
  Collective. Copies what has changed, and may leave that in flight. If the program may remake A itself, the signature has the means to
  check it, for which the ranks must agree on a change.
*/
PetscErrorCode RPipeOperatorsSpread(KSP ksp, PetscBool mayBeRemade, RPipeOperators *known);

/* Collective. As RPipeReplicasFetch(), for the two kinds of their buffers. */
PetscErrorCode RPipeOperatorsFetch(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot,
                                   const PetscMPIInt newOwner[], RPipeBuffer **list);

/* Collective. Makes them from this rank's parts. One that stores no entries is NULL, and so is a Pmat that is Amat. */
PetscErrorCode RPipeOperatorsRebuild(RPipeBuffer *patterns, RPipeBuffer *values, MPI_Comm comm, Mat *A, Mat *pmat);

#endif
