#include <petscdmda.h>
#include "point/fit.h"
#include "point/values.h"

/* What a part holds of one thing. */
typedef struct {
  const RPipeShare *share;
  const void       *values, *ghosts;
  size_t            bytes, ghostBytes;
} Piece;

/* The entries of a vector's local form beyond its own. *local is for VecGhostRestoreLocalForm(), and NULL if there is no such form. */
static PetscErrorCode GetGhosts(Vec v, Vec *local, PetscInt *owned, size_t *bytes)
{
  PetscBool isParallel;
  PetscInt  all;

  PetscFunctionBegin;
  *local = NULL;
  *bytes = 0;
  PetscCall(VecGetLocalSize(v, owned));
  PetscCall(PetscObjectTypeCompare((PetscObject)v, VECMPI, &isParallel));
  if (isParallel) PetscCall(VecGhostGetLocalForm(v, local));
  if (!*local) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetLocalSize(*local, &all));
  *bytes = (all - *owned) * sizeof(PetscScalar);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* They need not be their owners' values: the program may not have updated them, or may add to them. */
static PetscErrorCode PackGhosts(Vec v, RPipeBuffer *part)
{
  const PetscScalar *values;
  Vec                local = NULL;
  PetscInt           owned;
  size_t             bytes;

  PetscFunctionBegin;
  if (v) PetscCall(GetGhosts(v, &local, &owned, &bytes));
  if (!local) PetscFunctionReturn(RPipeBufferPut(part, NULL, 0));
  PetscCall(VecGetArrayRead(local, &values));
  PetscCall(RPipeBufferPut(part, bytes ? values + owned : NULL, bytes));
  PetscCall(VecRestoreArrayRead(local, &values));
  PetscCall(VecGhostRestoreLocalForm(v, &local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeValuesPack(const RPipeThings *things, RPipeBuffer *part)
{
  size_t bytes = 0;

  PetscFunctionBegin;
  for (PetscInt i = 0; i < things->count; i++) bytes += things->own[i].share.count * things->all[i].unit + 2 * sizeof(RPipeThing);
  PetscCall(RPipeBufferExpect(part, bytes));
  PetscCall(RPipeBufferPut(part, things->all, things->count * sizeof *things->all));
  for (const RPipeOwnThing *own = things->own; own < things->own + things->count; own++) {
    const Vec v = RPipeKeptVec(own->kept);

    PetscCall(RPipeBufferPut(part, &own->share, sizeof own->share));
    if (v) PetscCall(RPipeBufferPutVec(part, v));
    else PetscCall(RPipeBufferPut(part, own->kept->address, own->kept->size));
    PetscCall(PackGhosts(v, part));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Puts each part's cursor at its first piece. The description is in place, and empty if there is no part. */
static PetscErrorCode Rewind(RPipeBuffer *list, RPipeThings *description)
{
  size_t bytes = 0;

  PetscFunctionBegin;
  *description = (RPipeThings){0};
  for (RPipeBuffer *part = list; part; part = part->next) RPipeBufferRewind(part);
  if (list) PetscCall(RPipeBuffersGet(list, &description->all, &bytes));
  description->count = (PetscInt)(bytes / sizeof(RPipeThing));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Reads the next piece of each part. */
static PetscErrorCode NextPieces(RPipeBuffer *list, Piece pieces[])
{
  PetscFunctionBegin;
  for (RPipeBuffer *part = list; part; part = part->next, pieces++) {
    PetscCall(RPipeBufferNext(part, &pieces->share, NULL));
    PetscCall(RPipeBufferNext(part, &pieces->values, &pieces->bytes));
    PetscCall(RPipeBufferNext(part, &pieces->ghosts, &pieces->ghostBytes));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The restoring of one thing, as this rank sees it. */
typedef struct {
  MPI_Comm             comm;
  PetscBool            sameLayout;
  const RPipeThing    *was, *is;
  const RPipeOwnThing *own;
  Piece               *pieces;
  PetscInt             pieceCount;
} Transfer;

static uint64_t Hash(const Piece *piece)
{
  return piece->bytes ? RPipeChecksum(0, piece->values, piece->bytes) : 0;
}

static PetscErrorCode JudgeBytes(const Transfer *t, RPipeObjection *objection)
{
  const uint64_t wanted    = t->own->share.count * t->is->unit;
  uint64_t       source[2] = {t->pieces->bytes, t->sameLayout ? 0 : Hash(t->pieces)};

  PetscFunctionBegin;
  if (!t->sameLayout) PetscCallMPI(MPI_Bcast(source, 2, MPI_UINT64_T, 0, t->comm));
  for (PetscInt k = 0; k < t->pieceCount && !t->sameLayout; k++)
    if (t->pieces[k].bytes != source[0] || Hash(&t->pieces[k]) != source[1])
      RPipeObject(objection, "\"%s\" differs from rank to rank, so it needs the ranks and the layout that stored it", t->is->name);
  PetscCall(RPipeObjectionShare(t->comm, objection));
  if (source[0] != wanted)
    RPipeObject(objection, "\"%s\" has %llu bytes in the point and %llu in this launch", t->is->name, (unsigned long long)source[0],
                (unsigned long long)wanted);
  PetscCall(RPipeObjectionShare(t->comm, objection));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fills the thing from this rank's first piece, or from rank 0's. */
static PetscErrorCode Copy(const Transfer *t, PetscBool fromRankZero)
{
  const Vec    v     = RPipeKeptVec(t->own->kept);
  const size_t bytes = t->own->share.count * t->is->unit;
  PetscScalar *array = NULL;

  PetscFunctionBegin;
  if (v) PetscCall(VecGetArray(v, &array));
  char *target = v ? (char *)array : t->own->kept->address;

  if (t->pieceCount) PetscCall(PetscMemcpy(target, t->pieces->values, bytes));
  for (size_t done = 0; fromRankZero && done < bytes; done += INT_MAX)
    PetscCallMPI(MPI_Bcast(target + done, (PetscMPIInt)PetscMin(bytes - done, INT_MAX), MPI_BYTE, 0, t->comm));
  if (v) PetscCall(VecRestoreArray(v, &array));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The global index of a share's i-th entry, or its index in the natural order of a grid. */
static PetscInt IndexOf(const RPipeShare *share, const PetscInt64 *grid, PetscInt64 i)
{
  if (!grid) return (PetscInt)(share->start + i);
  const PetscInt64 node = i / grid[3], line = node / share->width[0];
  const PetscInt64 x = share->corner[0] + node % share->width[0], y = share->corner[1] + line % share->width[1];
  const PetscInt64 z = share->corner[2] + line / share->width[1];

  return (PetscInt)(((z * grid[1] + y) * grid[0] + x) * grid[3] + i % grid[3]);
}

static PetscErrorCode Redistribute(const Transfer *t)
{
  const PetscInt64 *grid = t->was->grid[0] && t->is->grid[0] ? t->is->grid : NULL;
  const Vec         v    = RPipeKeptVec(t->own->kept);
  PetscInt         *indices;
  Vec               ordered;
  DM                mesh;

  PetscFunctionBegin;
  PetscCall(VecGetDM(v, &mesh));
  if (grid) PetscCall(DMDACreateNaturalVector(mesh, &ordered));
  else PetscCall(VecCreateMPI(t->comm, (PetscInt)t->own->share.count, (PetscInt)t->is->entries, &ordered));
  for (const Piece *piece = t->pieces; piece < t->pieces + t->pieceCount; piece++) {
    PetscCall(PetscMalloc1(piece->share->count, &indices));
    for (PetscInt64 i = 0; i < piece->share->count; i++) indices[i] = IndexOf(piece->share, grid, i);
    PetscCall(VecSetValues(ordered, (PetscInt)piece->share->count, indices, piece->values, INSERT_VALUES));
    PetscCall(PetscFree(indices));
  }
  PetscCall(VecAssemblyBegin(ordered));
  PetscCall(VecAssemblyEnd(ordered));
  if (grid) {
    PetscCall(DMDANaturalToGlobalBegin(mesh, ordered, INSERT_VALUES, v));
    PetscCall(DMDANaturalToGlobalEnd(mesh, ordered, INSERT_VALUES, v));
  } else {
    const PetscScalar *values;
    Transfer           arrived = *t;

    PetscCall(VecGetArrayRead(ordered, &values));
    arrived.pieces     = &(Piece){.values = values};
    arrived.pieceCount = 1;
    PetscCall(Copy(&arrived, PETSC_FALSE));
    PetscCall(VecRestoreArrayRead(ordered, &values));
  }
  PetscCall(VecDestroy(&ordered));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The stored ones if they are of these ghost points, and otherwise their owners' values. */
static PetscErrorCode RestoreGhosts(const Transfer *t, Vec v)
{
  PetscScalar *values;
  Vec          local;
  PetscInt     owned;
  size_t       bytes;

  PetscFunctionBegin;
  PetscCall(GetGhosts(v, &local, &owned, &bytes));
  if (!local) PetscFunctionReturn(PETSC_SUCCESS);
  int stored = t->sameLayout && t->pieces->ghostBytes == bytes;

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &stored, 1, MPI_INT, MPI_MIN, PetscObjectComm((PetscObject)v)));
  PetscCall(VecGetArray(local, &values));
  if (stored && bytes) PetscCall(PetscMemcpy(values + owned, t->pieces->ghosts, bytes));
  PetscCall(VecRestoreArray(local, &values));
  PetscCall(VecGhostRestoreLocalForm(v, &local));
  if (stored) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGhostUpdateBegin(v, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecGhostUpdateEnd(v, INSERT_VALUES, SCATTER_FORWARD));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool IsSpread(const Transfer *t)
{
  return (PetscBool)(RPipeThingIsSpread(t->was) && RPipeThingIsSpread(t->is));
}

static PetscErrorCode Overwrite(const Transfer *t)
{
  const Vec v = RPipeKeptVec(t->own->kept);
  /* A recovery in place may have changed the shares since the first call. */
  int inPlace = t->sameLayout && !memcmp(t->pieces->share, &t->own->share, sizeof(RPipeShare));

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &inPlace, 1, MPI_INT, MPI_MIN, t->comm));
  if (IsSpread(t) && !inPlace) PetscCall(Redistribute(t));
  else PetscCall(Copy(t, (PetscBool)!t->sameLayout));
  if (v) PetscCall(RestoreGhosts(t, v));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeValuesRestore(MPI_Comm comm, const RPipeThings *things, RPipeBuffer *list, PetscInt parts, RPipeFindings *findings,
                                  RPipeObjection *objection)
{
  Transfer    t = {.comm = comm};
  RPipeThings inPart, stored;
  PetscMPIInt ranks;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  for (const RPipeBuffer *part = list; part; part = part->next) t.pieceCount++;
  PetscCall(PetscCalloc1(t.pieceCount + 1, &t.pieces));
  PetscCall(Rewind(list, &inPart));
  PetscCall(RPipeThingsBroadcast(comm, 0, &inPart, &stored));
  RPipeFitJudge(&stored, parts, things, ranks, objection);
  t.sameLayout = (PetscBool)(!*objection->text && RPipeFitIsSameLayout(&stored, parts, things, ranks));
  *findings    = (RPipeFindings){t.sameLayout, *objection->text ? NULL : RPipeFitFindOtherStart(&stored, things)};
  for (int overwriting = 0; overwriting < 2; overwriting++) {
    PetscCall(Rewind(list, &inPart));
    for (PetscInt i = 0; i < things->count && !*objection->text; i++) {
      t.was = &stored.all[i];
      t.is  = &things->all[i];
      t.own = &things->own[i];
      PetscCall(NextPieces(list, t.pieces));
      if (overwriting) PetscCall(Overwrite(&t));
      else if (!IsSpread(&t)) PetscCall(JudgeBytes(&t, objection));
    }
  }
  PetscCall(RPipeThingsDestroy(&stored));
  PetscCall(PetscFree(t.pieces));
  PetscFunctionReturn(PETSC_SUCCESS);
}
