#include <petscsf.h>
#include "recovery/checkpoint.h"

#define MAX_SAVED 3

static PetscInt ListSaved(const RPipeProgress *progress, RPipeSaved saved, Vec list[MAX_SAVED])
{
  PetscInt count = 0;

  list[count++] = saved.x;
  if (progress->hasDirection) list[count++] = saved.p;
  if (progress->keepsResidual) list[count++] = saved.r;
  return count;
}

PetscErrorCode RPipeCheckpointSave(RPipeVault *vault, const RPipeBackups *backups, PetscInt64 stamp, const RPipeProgress *progress,
                                   RPipeSaved saved)
{
  Vec            list[MAX_SAVED];
  const PetscInt count = ListSaved(progress, saved, list);
  RPipeParcel   *parcel;

  PetscFunctionBegin;
  PetscCall(RPipeVaultStart(vault, RPIPE_PARCEL_CHECKPOINT, stamp, saved.x, &parcel));
  /* Room for a direction even if there is none yet, since later checkpoints reuse the memory. */
  PetscCall(RPipeParcelExpect(parcel, PetscMax(count, 2) * parcel->label->rows * sizeof(PetscScalar)));
  PetscCall(RPipeParcelPut(parcel, progress, sizeof *progress));
  for (PetscInt k = 0; k < count; k++) PetscCall(RPipeParcelPutVec(parcel, list[k]));
  PetscCall(RPipeVaultSpread(vault, backups, parcel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A held part, with its cursor after the scalars. */
static PetscErrorCode Open(const RPipeVault *vault, const RPipeCover *cover, PetscInt part, RPipeParcel **parcel,
                           const RPipeProgress **progress)
{
  PetscFunctionBegin;
  *parcel = RPipeVaultLookUp(vault, RPIPE_PARCEL_CHECKPOINT, cover->stamp, part);
  RPipeParcelRewind(*parcel);
  PetscCall(RPipeParcelNext(*parcel, progress, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCheckpointLoadProgress(const RPipeVault *vault, MPI_Comm comm, const RPipeCover *cover, RPipeProgress *progress)
{
  const RPipeProgress *stored;
  RPipeParcel         *parcel;
  PetscMPIInt          rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  if (rank == cover->holder[0]) {
    PetscCall(Open(vault, cover, 0, &parcel, &stored));
    *progress = *stored;
  }
  PetscCallMPI(MPI_Bcast(progress, sizeof *progress, MPI_BYTE, cover->holder[0], comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSendRows(PetscInt count, const PetscInt rows[], PetscInt vectors, const PetscScalar *const values[],
                             const Vec targets[])
{
  PetscLayout  layout;
  PetscSF      sf;
  PetscScalar *target;

  PetscFunctionBegin;
  PetscCall(VecGetLayout(targets[0], &layout));
  PetscCall(PetscSFCreate(PetscObjectComm((PetscObject)targets[0]), &sf));
  PetscCall(PetscSFSetGraphLayout(sf, layout, count, NULL, PETSC_COPY_VALUES, rows));
  for (PetscInt k = 0; k < vectors; k++) {
    PetscCall(VecGetArray(targets[k], &target));
    PetscCall(PetscSFReduceBegin(sf, MPIU_SCALAR, values[k], target, MPI_REPLACE));
    PetscCall(PetscSFReduceEnd(sf, MPIU_SCALAR, values[k], target, MPI_REPLACE));
    PetscCall(VecRestoreArray(targets[k], &target));
  }
  PetscCall(PetscSFDestroy(&sf));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCheckpointLoadVectors(const RPipeVault *vault, const RPipeCover *cover, const RPipeProgress *progress, RPipeSaved saved)
{
  Vec            list[MAX_SAVED];
  const PetscInt vectors = ListSaved(progress, saved, list);
  PetscScalar   *values[MAX_SAVED];
  PetscInt       count = 0, *rows;
  PetscMPIInt    rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)saved.x), &rank));
  for (PetscInt p = 0; p < cover->parts; p++)
    if (cover->holder[p] == rank) count += (PetscInt)(cover->starts[p + 1] - cover->starts[p]);
  PetscCall(PetscMalloc1(count + 1, &rows));
  for (PetscInt k = 0; k < vectors; k++) PetscCall(PetscMalloc1(count + 1, &values[k]));
  count = 0;
  for (PetscInt p = 0; p < cover->parts; p++) {
    const RPipeProgress *unused;
    RPipeParcel         *parcel;
    const void          *item;
    size_t               bytes;

    if (cover->holder[p] != rank) continue;
    PetscCall(Open(vault, cover, p, &parcel, &unused));
    for (PetscInt k = 0; k < vectors; k++) {
      PetscCall(RPipeParcelNext(parcel, &item, &bytes));
      PetscCheck(bytes == (cover->starts[p + 1] - cover->starts[p]) * sizeof(PetscScalar), PETSC_COMM_SELF, PETSC_ERR_PLIB,
                 "Part %" PetscInt_FMT " of a checkpoint has a vector of %zu bytes", p, bytes);
      PetscCall(PetscMemcpy(values[k] + count, item, bytes));
    }
    for (PetscInt64 row = cover->starts[p]; row < cover->starts[p + 1]; row++) rows[count++] = (PetscInt)row;
  }
  PetscCall(RPipeSendRows(count, rows, vectors, (const PetscScalar *const *)values, list));
  for (PetscInt k = 0; k < vectors; k++) PetscCall(PetscFree(values[k]));
  PetscCall(PetscFree(rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}
