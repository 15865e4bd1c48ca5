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

PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeBuffer *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeBuffer **unused, RPipeBuffer **in)
{
  MPI_Request *requests;
  MPI_Status  *statuses;
  PetscMPIInt  words;

  PetscFunctionBegin;
  PetscCall(PetscMalloc2(sends + receives, &requests, sends + receives, &statuses));
  for (PetscInt k = 0; k < sends; k++) {
    PetscCheck(out[k]->size / 8 <= PETSC_MPI_INT_MAX, PETSC_COMM_SELF, PETSC_ERR_SUP, "A copy of %zu bytes is too large for MPI",
               out[k]->size);
    out[k]->inFlight = PETSC_TRUE;
    PetscCallMPI(MPI_Isend(out[k]->bytes, (PetscMPIInt)(out[k]->size / 8), MPIU_INT64, to[k], tag, comm, &requests[k]));
  }
  *in = NULL;
  for (PetscInt k = 0; k < receives; k++, in = &(*in)->next) {
    PetscCallMPI(MPI_Probe(from[k], tag, comm, statuses));
    PetscCallMPI(MPI_Get_count(statuses, MPIU_INT64, &words));
    if (unused && *unused) {
      *in     = *unused;
      *unused = (*unused)->next;
    }
    PetscCall(RPipeBufferStart((RPipeLabel){0}, in));
    PetscCall(RPipeBufferResize(*in, 8 * (size_t)words));
    PetscCallMPI(MPI_Irecv((*in)->bytes, words, MPIU_INT64, from[k], tag, comm, &requests[sends + k]));
  }
  PetscCallMPI(MPI_Waitall((PetscMPIInt)(sends + receives), requests, statuses));
  for (PetscInt k = 0; k < sends; k++) out[k]->inFlight = PETSC_FALSE;
  PetscCall(PetscFree2(requests, statuses));
  PetscFunctionReturn(PETSC_SUCCESS);
}
