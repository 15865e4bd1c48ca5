/* The ranks that keep this rank's copies, the ranks whose copies it keeps (its wards), and the exchange between them. */
#ifndef RPIPE_BACKUPS_H
#define RPIPE_BACKUPS_H

#include "redundancy/parcel.h"
#include "redundancy/plan.h"

typedef struct {
  MPI_Comm       comm;
  PetscMPIInt    tag;
  RPipePlacement placement;
  PetscMPIInt   *backups, *wards, wardCount;
} RPipeBackups;

/* Collective. comm is that of a PETSc object, and must outlive the result. */
PetscErrorCode RPipeBackupsCreate(MPI_Comm comm, PetscInt copies, RPipeBackups **backups);
PetscErrorCode RPipeBackupsDestroy(RPipeBackups **backups);

/* Sends out[k] to to[k], and receives the list *in, a parcel from each of from[] in order. It reuses parcels from *unused. */
PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeParcel *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeParcel **unused, RPipeParcel **in);

#endif
