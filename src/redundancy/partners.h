/* The ranks that keep this rank's copies (its partners), and those whose copies it keeps (its clients). */
#ifndef RPIPE_PARTNERS_H
#define RPIPE_PARTNERS_H

#include "redundancy/plan.h"
#include "redundancy/transfer.h"

typedef struct {
  MPI_Comm       comm;
  PetscMPIInt    tag, flightTag; /* for exchanges that are waited for at once, and for one set of replicas in flight */
  RPipePlacement placement;
  PetscMPIInt   *partners, *clients, clientCount;
} RPipePartners;

/* Collective. comm is that of a PETSc object, and must outlive the result. */
PetscErrorCode RPipePartnersCreate(MPI_Comm comm, PetscInt copies, RPipePartners **partners);
PetscErrorCode RPipePartnersDestroy(RPipePartners **partners);

RPipeRoute RPipeRouteToPartners(const RPipePartners *partners, PetscMPIInt tag);

#endif
