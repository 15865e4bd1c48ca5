/* The ranks that keep this rank's copies (its partners), those whose copies it keeps (its clients), and their exchange. */
#ifndef RPIPE_PARTNERS_H
#define RPIPE_PARTNERS_H

#include "redundancy/buffer.h"
#include "redundancy/plan.h"

typedef struct {
  MPI_Comm       comm;
  PetscMPIInt    tag;
  RPipePlacement placement;
  PetscMPIInt   *partners, *clients, clientCount;
} RPipePartners;

/* Collective. comm is that of a PETSc object, and must outlive the result. */
PetscErrorCode RPipePartnersCreate(MPI_Comm comm, PetscInt copies, RPipePartners **partners);
PetscErrorCode RPipePartnersDestroy(RPipePartners **partners);

/* Sends out[k] to to[k], and receives the list *in, a buffer from each of from[] in order. It reuses buffers from *unused. */
PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeBuffer *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeBuffer **unused, RPipeBuffer **in);

#endif
