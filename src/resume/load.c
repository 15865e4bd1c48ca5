#include "resume/load.h"

static PetscErrorCode FetchOwn(MPI_Comm comm, RPipeLoaded *loaded)
{
  PetscMPIInt *owners;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(loaded->snapshot.parts, &owners));
  for (PetscMPIInt part = 0; part < loaded->snapshot.parts; part++) owners[part] = part;
  PetscCall(RPipeReplicasFetch(loaded->replicas, comm, &loaded->snapshot, owners, PETSC_FALSE, &loaded->own));
  PetscCall(PetscFree(owners));
  PetscCheck(loaded->own, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A whole set of parts has none for this rank");
  loaded->own->next         = loaded->replicas->buffers;
  loaded->replicas->buffers = loaded->own;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoadFromReplicas(KSP ksp, PetscInt64 below, RPipeLoaded *loaded)
{
  const RPipeSnapshot *snapshot = &loaded->snapshot;
  PetscLayout          layout;

  PetscFunctionBegin;
  PetscCall(VecGetLayout(ksp->vec_sol, &layout));
  PetscCall(RPipeReplicasFind(loaded->replicas, PetscObjectComm((PetscObject)ksp), RPIPE_KIND_CHECKPOINT, 0, below, &loaded->snapshot));
  loaded->own          = NULL;
  loaded->whole        = (PetscBool)(snapshot->parts && snapshot->starts[snapshot->parts] == layout->N);
  PetscBool sameLayout = (PetscBool)(loaded->whole && snapshot->parts == layout->size);

  for (PetscInt part = 0; part < snapshot->parts && sameLayout; part++)
    sameLayout = (PetscBool)(snapshot->starts[part] == layout->range[part]);
  if (sameLayout) PetscCall(FetchOwn(PetscObjectComm((PetscObject)ksp), loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoad(KSP ksp, RPipeLeftovers *leftovers, const RPipeEntry *entry, RPipeLoaded *loaded)
{
  const RPipePartners *partners = RPipeGetPartners(ksp);
  PetscInt             first, end;
  struct {
    int own, copy;
  } lacks = {0};

  PetscFunctionBegin;
  PetscAssert(!loaded->replicas->buffers, PETSC_COMM_SELF, PETSC_ERR_PLIB, "The parts of another entry are still loaded");
  PetscCall(VecGetOwnershipRange(ksp->vec_sol, &first, &end));
  PetscCall(RPipeLeftoversRead(leftovers, entry, partners->placement.rank, loaded->replicas));
  loaded->own = loaded->replicas->buffers;
  lacks.own   = !loaded->own || entry->parts != partners->placement.size || loaded->own->label->firstRow != first ||
              loaded->own->label->rows != end - first;
  for (PetscMPIInt k = 0; k < partners->clientCount; k++) lacks.copy |= !RPipeLeftoversHold(leftovers, entry, partners->clients[k]);
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &lacks, 2, MPI_INT, MPI_MAX, partners->comm));
  loaded->whole       = PETSC_TRUE;
  loaded->lacksCopies = (PetscBool)(lacks.own || lacks.copy);
  if (!lacks.own) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeLeftoversRead(leftovers, entry, -1, loaded->replicas));
  PetscCall(RPipeLoadFromReplicas(ksp, 1, loaded));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoadedClear(RPipeLoaded *loaded)
{
  PetscFunctionBegin;
  PetscCall(RPipeSnapshotDestroy(&loaded->snapshot));
  PetscCall(RPipeReplicasDropAll(loaded->replicas, RPIPE_KIND_CHECKPOINT));
  *loaded = (RPipeLoaded){.replicas = loaded->replicas};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoadedProgress(KSP ksp, const RPipeLoaded *loaded, RPipeProgress *progress)
{
  const RPipePartners *partners = RPipeGetPartners(ksp);
  PetscMPIInt          holder   = 0;
  const RPipeSnapshot  inPlace  = {.kind = RPIPE_KIND_CHECKPOINT, .holder = &holder};

  return RPipeCheckpointLoadProgress(loaded->replicas, partners->comm, loaded->snapshot.parts ? &loaded->snapshot : &inPlace, progress);
}

PetscErrorCode RPipeLoadedVectors(const RPipeLoaded *loaded, PetscInt64 count, RPipeSaved saved)
{
  const RPipeProgress holds = {.hasDirection = count > 1, .keepsResidual = count > 2};
  const void         *scalars;

  PetscFunctionBegin;
  if (!loaded->own) PetscFunctionReturn(RPipeCheckpointLoadVectors(loaded->replicas, &loaded->snapshot, &holds, saved));
  RPipeBufferRewind(loaded->own);
  PetscCall(RPipeBufferNext(loaded->own, &scalars, NULL));
  PetscCall(RPipeBufferNextVec(loaded->own, saved.x));
  if (holds.hasDirection) PetscCall(RPipeBufferNextVec(loaded->own, saved.p));
  if (holds.keepsResidual) PetscCall(RPipeBufferNextVec(loaded->own, saved.r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLoadedEstimates(KSP ksp, const RPipeLoaded *loaded)
{
  const RPipeStoredCoefficients *stored;
  size_t                         bytes;

  PetscFunctionBegin;
  if (!ksp->calc_sings || !loaded->own || loaded->own->cursor >= loaded->own->size) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeBufferNext(loaded->own, &stored, &bytes));
  for (size_t k = 0; k < bytes / sizeof *stored; k++) {
    const RPipeLanczosEntry entry = {{stored[k].rho, stored[k].gamma, stored[k].alpha}, (PetscBool)(stored[k].startsAnew != 0)};

    PetscCall(RPipeLanczosSet(RPipeGetLanczos(ksp), (PetscInt)k, entry));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
