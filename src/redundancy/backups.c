#include "redundancy/backups.h"
#include "comm/world.h"

PetscErrorCode RPipeBackupsCreate(MPI_Comm comm, PetscInt copies, RPipeBackups **backups)
{
  RPipeBackups *b;
  PetscInt64   *node;
  PetscMPIInt  *echoes;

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
  PetscCall(PetscMalloc1(copies, &b->backups));
  PetscCall(RPipePlanBackups(&b->placement, b->backups));
  PetscCall(PetscCommBuildTwoSided(comm, 1, MPI_INT, (PetscMPIInt)copies, b->backups, b->backups, &b->wardCount, &b->wards, &echoes));
  PetscCall(PetscFree(echoes));
  PetscCall(PetscSortMPIInt(b->wardCount, b->wards));
  *backups = b;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBackupsDestroy(RPipeBackups **backups)
{
  PetscFunctionBegin;
  if (!*backups) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscFree((*backups)->placement.node));
  PetscCall(PetscFree((*backups)->backups));
  PetscCall(PetscFree((*backups)->wards));
  PetscCall(PetscFree(*backups));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeExchange(MPI_Comm comm, PetscMPIInt tag, PetscInt sends, const PetscMPIInt to[], RPipeParcel *const out[],
                             PetscInt receives, const PetscMPIInt from[], RPipeParcel **unused, RPipeParcel **in)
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
    PetscCall(RPipeParcelStart((RPipeLabel){0}, in));
    PetscCall(RPipeParcelResize(*in, 8 * (size_t)words));
    PetscCallMPI(MPI_Irecv((*in)->bytes, words, MPIU_INT64, from[k], tag, comm, &requests[sends + k]));
  }
  PetscCallMPI(MPI_Waitall((PetscMPIInt)(sends + receives), requests, statuses));
  for (PetscInt k = 0; k < sends; k++) out[k]->inFlight = PETSC_FALSE;
  PetscCall(PetscFree2(requests, statuses));
  PetscFunctionReturn(PETSC_SUCCESS);
}
