#include "redundancy/partners.h"
#include "comm/nodes.h"

PetscErrorCode RPipePartnersCreate(MPI_Comm comm, PetscInt copies, RPipePartners **partners)
{
  RPipePartners *b;
  PetscInt64    *node;
  PetscMPIInt   *echoes;

  PetscFunctionBegin;
  PetscCall(PetscNew(&b));
  b->comm             = comm;
  b->placement.copies = copies;
  PetscCallMPI(MPI_Comm_size(comm, &b->placement.size));
  PetscCallMPI(MPI_Comm_rank(comm, &b->placement.rank));
  PetscCall(PetscCommGetNewTag(comm, &b->tag));
  PetscCall(PetscCommGetNewTag(comm, &b->flightTag));
  PetscCall(PetscMalloc1(b->placement.size, &node));
  PetscCall(RPipeGatherNodes(comm, node));
  b->placement.node = node;
  PetscCall(PetscMalloc1(copies, &b->partners));
  PetscCall(RPipePlanPartners(&b->placement, b->partners));
  PetscCall(PetscCommBuildTwoSided(comm, 1, MPI_INT, (PetscMPIInt)copies, b->partners, b->partners, &b->clientCount, &b->clients, &echoes));
  PetscCall(PetscFree(echoes));
  PetscCall(PetscSortMPIInt(b->clientCount, b->clients));
  *partners = b;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePartnersDestroy(RPipePartners **partners)
{
  PetscFunctionBegin;
  if (!*partners) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscFree((*partners)->placement.node));
  PetscCall(PetscFree((*partners)->partners));
  PetscCall(PetscFree((*partners)->clients));
  PetscCall(PetscFree(*partners));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipeRoute RPipeRouteToPartners(const RPipePartners *b, PetscMPIInt tag)
{
  RPipeRoute route = {b->comm, tag, b->placement.copies, b->clientCount, b->partners, b->clients, PETSC_FALSE};

  for (PetscInt k = 0; k < route.sends; k++)
    if (b->placement.node[route.to[k]] != b->placement.node[b->placement.rank]) route.isFar = PETSC_TRUE;
  return route;
}
