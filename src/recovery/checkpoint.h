/* The rollback state: what a residual replacement starts from. */
#ifndef RPIPE_CHECKPOINT_H
#define RPIPE_CHECKPOINT_H

#include "redundancy/replicas.h"

/*
  The scalars, which are the same on every rank. State files hold them as they stand here (share/doc/state-files.md). So a new one goes
  at the end, and is 0 when it comes from an older file.
*/
typedef struct {
  PetscInt64 iteration;
  PetscInt64 hasDirection;  /* p is saved; otherwise the method starts from x alone */
  PetscInt64 keepsResidual; /* r is saved, since b - Ax would be mostly rounding error */
  double     initialNorm;
  double     floor, normAtFloor; /* the rounding error of b - Ax, and the residual norm when that was measured */
  double     refutedNorm;        /* the true norm when it last contradicted the recursive one, or 0 */
  double     bestNorm, bestNormAtProbe;
  PetscInt64 nextProbe;         /* the iteration from which to look for a stall again */
  PetscInt64 safer, saferSince; /* the RPipeSafer method that the solve has stepped down to, and at which iteration */
  double     gamma;             /* see RPipeState */
  PetscInt64 trueAt;            /* the iteration at which r was last set to b - Ax */
  double     worstGap;          /* between r and b - Ax, relative to r, since the method last started from x alone */
  PetscInt64 firstRefuted;      /* the iteration at which the true norm first contradicted the recursive one, or 0 */
  struct {
    double count, sum, squares;
  } roughness; /* of the logarithms of the latest off-diagonal Lanczos coefficients */
} RPipeProgress;

typedef struct {
  Vec x, p, r;
} RPipeSaved;

/* With no x, only the progress is packed. */
PetscErrorCode RPipeCheckpointPack(const RPipeProgress *progress, RPipeSaved saved, RPipeBuffer *buffer);

/* Collective. The vectors may have another layout than the snapshot. */
PetscErrorCode RPipeCheckpointLoadProgress(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot,
                                           RPipeProgress *progress);
PetscErrorCode RPipeCheckpointLoadVectors(const RPipeReplicas *replicas, const RPipeSnapshot *snapshot, const RPipeProgress *progress,
                                          RPipeSaved saved);

/* Collective. Sets targets[k][rows[i]] = values[k][i], wherever those global rows are. */
PetscErrorCode RPipeSendRows(PetscInt count, const PetscInt rows[], PetscInt vectors, const PetscScalar *const values[],
                             const Vec targets[]);

#endif
