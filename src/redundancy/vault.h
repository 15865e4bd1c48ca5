/* The parcels that a rank holds, its own and its wards', and the search for a whole set among what the survivors hold. */
#ifndef RPIPE_VAULT_H
#define RPIPE_VAULT_H

#include "redundancy/backups.h"

typedef struct {
  RPipeParcel *parcels;
  RPipeParcel *unused; /* dropped checkpoints, whose memory the next one takes */
} RPipeVault;

/* Starts this rank's parcel of the rows of layout. */
PetscErrorCode RPipeVaultStart(RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp, Vec layout, RPipeParcel **parcel);

/* Collective. Sends the parcel to the backups. Only then does it enter the vault, with those of the wards. */
PetscErrorCode RPipeVaultSpread(RPipeVault *vault, const RPipeBackups *backups, RPipeParcel *parcel);

/* Drops the parcels of a kind whose stamp is below the one given. */
PetscErrorCode RPipeVaultDropOlder(RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp);
PetscErrorCode RPipeVaultEmpty(RPipeVault *vault);

RPipeParcel *RPipeVaultLookUp(const RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp, PetscInt part);

/* A set of parcels that has every row. */
typedef struct {
  RPipeParcelKind kind;
  PetscInt64      stamp;
  PetscInt        parts;  /* 0 if there is no such set */
  PetscInt64     *starts; /* the first row of each part, and then the number of rows */
  PetscMPIInt    *holder; /* a rank that holds each part */
  PetscMPIInt    *owner;  /* the rank that packed it, or -1 if that rank no longer has it */
} RPipeCover;

/* Collective. Finds the newest cover with oldest <= stamp < below. */
PetscErrorCode RPipeVaultFind(const RPipeVault *vault, MPI_Comm comm, RPipeParcelKind kind, PetscInt64 oldest, PetscInt64 below,
                              RPipeCover *cover);
PetscErrorCode RPipeCoverDestroy(RPipeCover *cover);

/* Collective. Gives each rank a new list of the parts p with heir[p] equal to it, in order. */
PetscErrorCode RPipeVaultFetch(const RPipeVault *vault, MPI_Comm comm, const RPipeCover *cover, const PetscMPIInt heir[],
                               RPipeParcel **list);

#endif
