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

PetscErrorCode RPipeCheckpointPack(const RPipeProgress *progress, RPipeSaved saved, RPipeBuffer *buffer)
{
  Vec            list[MAX_SAVED];
  const PetscInt count = saved.x ? ListSaved(progress, saved, list) : 0;

  PetscFunctionBegin;
  /* Room for a direction even if there is none, since later checkpoints reuse the memory. */
  PetscCall(RPipeBufferExpect(buffer, PetscMax(count, 2) * buffer->label->rows * sizeof(PetscScalar)));
  PetscCall(RPipeBufferPut(buffer, progress, sizeof *progress));
  for (PetscInt k = 0; k < count; k++) PetscCall(RPipeBufferPutVec(buffer, list[k]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A held part, with its cursor after the scalars. */
static PetscErrorCode Open(const RPipeReplicas *replicas, const RPipeSnapshot *snapshot, PetscInt part, RPipeBuffer **buffer,
                           RPipeProgress *progress)
{
  const void *stored;
  size_t      bytes;

  PetscFunctionBegin;
  *buffer = RPipeReplicasLookUp(replicas, RPIPE_KIND_CHECKPOINT, snapshot->generation, part);
  RPipeBufferRewind(*buffer);
  PetscCall(RPipeBufferNext(*buffer, &stored, &bytes));
  *progress = (RPipeProgress){0};
  PetscCall(PetscMemcpy(progress, stored, PetscMin(bytes, sizeof *progress)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCheckpointLoadProgress(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot,
                                           RPipeProgress *progress)
{
  RPipeBuffer *buffer;
  PetscMPIInt  rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  if (rank == snapshot->holder[0]) PetscCall(Open(replicas, snapshot, 0, &buffer, progress));
  PetscCallMPI(MPI_Bcast(progress, sizeof *progress, MPI_BYTE, snapshot->holder[0], comm));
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

static PetscErrorCode SetOwnRows(Vec v, PetscInt64 offset, const void *values, size_t bytes)
{
  PetscScalar *array;

  PetscFunctionBegin;
  PetscCall(VecGetArray(v, &array));
  if (bytes) PetscCall(PetscMemcpy(array + offset, values, bytes));
  PetscCall(VecRestoreArray(v, &array));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool Stays(const RPipeSnapshot *snapshot, PetscInt part, PetscInt first, PetscInt end)
{
  return (PetscBool)(first <= snapshot->starts[part] && snapshot->starts[part + 1] <= end);
}

PetscErrorCode RPipeCheckpointLoadVectors(const RPipeReplicas *replicas, const RPipeSnapshot *snapshot, const RPipeProgress *progress,
                                          RPipeSaved saved)
{
  Vec            list[MAX_SAVED];
  const PetscInt vectors = ListSaved(progress, saved, list);
  PetscScalar   *values[MAX_SAVED];
  PetscInt       count = 0, *rows, first, end;
  PetscMPIInt    rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)saved.x), &rank));
  PetscCall(VecGetOwnershipRange(saved.x, &first, &end));
  for (PetscInt p = 0; p < snapshot->parts; p++)
    if (snapshot->holder[p] == rank && !Stays(snapshot, p, first, end)) count += (PetscInt)(snapshot->starts[p + 1] - snapshot->starts[p]);
  PetscCall(PetscMalloc1(count + 1, &rows));
  for (PetscInt k = 0; k < vectors; k++) PetscCall(PetscMalloc1(count + 1, &values[k]));
  count = 0;
  for (PetscInt p = 0; p < snapshot->parts; p++) {
    RPipeProgress unused;
    RPipeBuffer  *buffer;
    const void   *item;
    size_t        bytes;

    if (snapshot->holder[p] != rank) continue;
    const PetscBool stays = Stays(snapshot, p, first, end);

    PetscCall(Open(replicas, snapshot, p, &buffer, &unused));
    for (PetscInt k = 0; k < vectors; k++) {
      PetscCall(RPipeBufferNext(buffer, &item, &bytes));
      PetscCheck(bytes == (snapshot->starts[p + 1] - snapshot->starts[p]) * sizeof(PetscScalar), PETSC_COMM_SELF, PETSC_ERR_PLIB,
                 "Part %" PetscInt_FMT " of a checkpoint has a vector of %zu bytes", p, bytes);
      PetscCall(stays ? SetOwnRows(list[k], snapshot->starts[p] - first, item, bytes) : PetscMemcpy(values[k] + count, item, bytes));
    }
    for (PetscInt64 row = snapshot->starts[p]; !stays && row < snapshot->starts[p + 1]; row++) rows[count++] = (PetscInt)row;
  }
  PetscCall(RPipeSendRows(count, rows, vectors, (const PetscScalar *const *)values, list));
  for (PetscInt k = 0; k < vectors; k++) PetscCall(PetscFree(values[k]));
  PetscCall(PetscFree(rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}
