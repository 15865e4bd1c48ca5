#include "redundancy/vault.h"

PetscErrorCode RPipeVaultStart(RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp, Vec layout, RPipeParcel **parcel)
{
  PetscMPIInt rank, size;
  PetscInt    first, end;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)layout), &rank));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)layout), &size));
  PetscCall(VecGetOwnershipRange(layout, &first, &end));
  *parcel = kind == RPIPE_PARCEL_CHECKPOINT ? vault->unused : NULL;
  if (*parcel) vault->unused = (*parcel)->next;
  PetscCall(RPipeParcelStart((RPipeLabel){kind, stamp, rank, size, first, end - first}, parcel));
  (*parcel)->own = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVaultSpread(RPipeVault *vault, const RPipeBackups *b, RPipeParcel *parcel)
{
  RPipeParcel **out, *received, *last = parcel;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(b->placement.copies, &out));
  for (PetscInt k = 0; k < b->placement.copies; k++) out[k] = parcel;
  PetscCall(RPipeExchange(b->comm, b->tag, b->placement.copies, b->backups, out, b->wardCount, b->wards,
                          parcel->label->kind == RPIPE_PARCEL_CHECKPOINT ? &vault->unused : NULL, &received));
  PetscCall(PetscFree(out));
  for (parcel->next = received; last->next;) last = last->next;
  last->next     = vault->parcels;
  vault->parcels = parcel;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVaultDropOlder(RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp)
{
  PetscFunctionBegin;
  for (RPipeParcel **link = &vault->parcels; *link;) {
    RPipeParcel *parcel = *link;

    if (parcel->label->kind != kind || parcel->label->stamp >= stamp) {
      link = &parcel->next;
      continue;
    }
    *link = parcel->next;
    if (kind == RPIPE_PARCEL_CHECKPOINT && !parcel->inFlight) {
      parcel->next  = vault->unused;
      vault->unused = parcel;
    } else {
      parcel->next = NULL;
      PetscCall(RPipeParcelDestroyList(&parcel));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVaultEmpty(RPipeVault *vault)
{
  PetscFunctionBegin;
  PetscCall(RPipeParcelDestroyList(&vault->parcels));
  PetscCall(RPipeParcelDestroyList(&vault->unused));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipeParcel *RPipeVaultLookUp(const RPipeVault *vault, RPipeParcelKind kind, PetscInt64 stamp, PetscInt part)
{
  RPipeParcel *parcel = vault->parcels;

  while (parcel && (parcel->label->kind != kind || parcel->label->stamp != stamp || parcel->label->part != part)) parcel = parcel->next;
  return parcel;
}

PetscErrorCode RPipeCoverDestroy(RPipeCover *cover)
{
  PetscFunctionBegin;
  PetscCall(PetscFree3(cover->starts, cover->holder, cover->owner));
  cover->parts = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fills the cover if the ranks together hold every part with its stamp. */
static PetscErrorCode TryCover(const RPipeVault *vault, MPI_Comm comm, RPipeCover *cover)
{
  struct {
    PetscInt64 holder, owner, first, end;
  } * table;
  PetscInt64  parts = 0;
  PetscMPIInt rank;
  PetscBool   whole = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  for (const RPipeParcel *p = vault->parcels; p; p = p->next)
    if (p->label->kind == cover->kind && p->label->stamp == cover->stamp) parts = p->label->parts;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &parts, 1, MPIU_INT64, MPI_MAX, comm));
  PetscCall(PetscCalloc1(parts, &table));
  for (const RPipeParcel *p = vault->parcels; p; p = p->next) {
    if (p->label->kind != cover->kind || p->label->stamp != cover->stamp) continue;
    table[p->label->part].holder = rank + 1;
    table[p->label->part].owner  = p->own ? rank + 1 : 0;
    table[p->label->part].first  = p->label->firstRow;
    table[p->label->part].end    = p->label->firstRow + p->label->rows;
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, table, (PetscMPIInt)(4 * parts), MPIU_INT64, MPI_MAX, comm));
  PetscCall(PetscCalloc3(parts + 1, &cover->starts, parts, &cover->holder, parts, &cover->owner));
  cover->parts = (PetscInt)parts;
  for (PetscInt p = 0; p < parts; p++) {
    if (!table[p].holder || table[p].first != cover->starts[p]) whole = PETSC_FALSE;
    cover->starts[p + 1] = table[p].end;
    cover->owner[p]      = (PetscMPIInt)table[p].owner - 1;
    cover->holder[p]     = (PetscMPIInt)(table[p].owner ? table[p].owner : table[p].holder) - 1;
  }
  if (!whole) PetscCall(RPipeCoverDestroy(cover));
  PetscCall(PetscFree(table));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVaultFind(const RPipeVault *vault, MPI_Comm comm, RPipeParcelKind kind, PetscInt64 oldest, PetscInt64 below,
                              RPipeCover *cover)
{
  PetscFunctionBegin;
  for (*cover = (RPipeCover){.kind = kind}; !cover->parts; below = cover->stamp) {
    cover->stamp = -1;
    for (const RPipeParcel *p = vault->parcels; p; p = p->next)
      if (p->label->kind == kind && p->label->stamp < below) cover->stamp = PetscMax(cover->stamp, p->label->stamp);
    PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &cover->stamp, 1, MPIU_INT64, MPI_MAX, comm));
    if (cover->stamp < oldest) break;
    PetscCall(TryCover(vault, comm, cover));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeVaultFetch(const RPipeVault *vault, MPI_Comm comm, const RPipeCover *cover, const PetscMPIInt heir[],
                               RPipeParcel **list)
{
  RPipeParcel **out;
  PetscMPIInt  *to, *from, rank, tag;
  PetscInt      sends = 0, receives = 0;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCall(PetscCommGetNewTag(comm, &tag));
  PetscCall(PetscMalloc3(cover->parts, &out, cover->parts, &to, cover->parts, &from));
  for (PetscInt p = 0; p < cover->parts; p++) {
    if (heir[p] == rank) from[receives++] = cover->holder[p];
    if (cover->holder[p] != rank) continue;
    out[sends]  = RPipeVaultLookUp(vault, cover->kind, cover->stamp, p);
    to[sends++] = heir[p];
  }
  PetscCall(RPipeExchange(comm, tag, sends, to, out, receives, from, NULL, list));
  PetscCall(PetscFree3(out, to, from));
  PetscFunctionReturn(PETSC_SUCCESS);
}
