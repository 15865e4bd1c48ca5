#include <sys/mman.h>
#include "redundancy/parcel.h"

/* Each item is its length in 8 bytes, then its bytes, padded with zeros to a multiple of 8. */
static size_t Padded(size_t bytes)
{
  return (bytes + 7) / 8 * 8;
}

/* The first touch of a large parcel costs more than sending it, unless its pages are large. */
static void AskForHugePages(char *bytes, size_t size)
{
  const size_t page = (size_t)1 << 21, skipped = -(uintptr_t)bytes % page;

  if (size >= skipped + page) madvise(bytes + skipped, (size - skipped) / page * page, MADV_HUGEPAGE);
}

PetscErrorCode RPipeParcelExpect(RPipeParcel *parcel, size_t bytes)
{
  const size_t needed = parcel->size + bytes;
  char        *larger;

  PetscFunctionBegin;
  if (needed <= parcel->capacity) PetscFunctionReturn(PETSC_SUCCESS);
  parcel->capacity = needed + PetscMax(parcel->size, 4096);
  PetscCall(PetscMalloc(parcel->capacity, &larger));
  AskForHugePages(larger, parcel->capacity);
  PetscCall(PetscMemcpy(larger, parcel->bytes, parcel->size));
  PetscCall(PetscFree(parcel->bytes));
  parcel->bytes = larger;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelResize(RPipeParcel *parcel, size_t size)
{
  PetscFunctionBegin;
  if (size > parcel->size) PetscCall(RPipeParcelExpect(parcel, size - parcel->size));
  parcel->size = size;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelStart(RPipeLabel label, RPipeParcel **parcel)
{
  PetscFunctionBegin;
  if (!*parcel) PetscCall(PetscNew(parcel));
  PetscCall(RPipeParcelResize(*parcel, sizeof label));
  *(*parcel)->label = label;
  (*parcel)->own    = PETSC_FALSE;
  (*parcel)->next   = NULL;
  RPipeParcelRewind(*parcel);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelDestroyList(RPipeParcel **list)
{
  PetscFunctionBegin;
  while (*list) {
    RPipeParcel *parcel = *list;

    *list = parcel->next;
    if (!parcel->inFlight) PetscCall(PetscFree(parcel->bytes));
    PetscCall(PetscFree(parcel));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelReserve(RPipeParcel *parcel, size_t bytes, void *room)
{
  const size_t start = parcel->size;

  PetscFunctionBegin;
  PetscCall(RPipeParcelResize(parcel, start + sizeof(PetscInt64) + Padded(bytes)));
  memset(parcel->bytes + parcel->size - 8, 0, 8);
  *(PetscInt64 *)(parcel->bytes + start) = (PetscInt64)bytes;
  *(void **)room                         = parcel->bytes + start + sizeof(PetscInt64);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelPut(RPipeParcel *parcel, const void *data, size_t bytes)
{
  void *room;

  PetscFunctionBegin;
  PetscCall(RPipeParcelReserve(parcel, bytes, &room));
  PetscCall(PetscMemcpy(room, data, bytes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelPutString(RPipeParcel *parcel, const char text[])
{
  return RPipeParcelPut(parcel, text, text ? strlen(text) + 1 : 0);
}

PetscErrorCode RPipeParcelPutVec(RPipeParcel *parcel, Vec v)
{
  const PetscScalar *values;
  PetscInt           n;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &n));
  PetscCall(VecGetArrayRead(v, &values));
  PetscCall(RPipeParcelPut(parcel, values, n * sizeof *values));
  PetscCall(VecRestoreArrayRead(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeParcelRewind(RPipeParcel *parcel)
{
  parcel->cursor = sizeof(RPipeLabel);
}

PetscErrorCode RPipeParcelNext(RPipeParcel *parcel, void *data, size_t *bytes)
{
  const size_t start = parcel->cursor + sizeof(PetscInt64);
  size_t       length;

  PetscFunctionBegin;
  PetscCheck(start <= parcel->size, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A parcel of %zu bytes has no further item", parcel->size);
  length = (size_t) * (PetscInt64 *)(parcel->bytes + parcel->cursor);
  PetscCheck(length <= parcel->size - start, PETSC_COMM_SELF, PETSC_ERR_PLIB, "An item of %zu bytes overruns its parcel", length);
  parcel->cursor = start + Padded(length);
  *(void **)data = length ? parcel->bytes + start : NULL;
  if (bytes) *bytes = length;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelsGet(RPipeParcel *list, void *data, size_t *bytes)
{
  void *skipped;

  PetscFunctionBegin;
  PetscCall(RPipeParcelNext(list, data, bytes));
  for (RPipeParcel *parcel = list->next; parcel; parcel = parcel->next) PetscCall(RPipeParcelNext(parcel, &skipped, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelsJoin(RPipeParcel *list, size_t unit, void *array, PetscInt *count)
{
  char  *joined = NULL, *item;
  size_t total  = 0, bytes;

  PetscFunctionBegin;
  for (RPipeParcel *parcel = list; parcel; parcel = parcel->next) {
    PetscCall(RPipeParcelNext(parcel, &item, &bytes));
    if (!bytes) continue;
    PetscCall(PetscRealloc(total + bytes, &joined));
    memcpy(joined + total, item, bytes);
    total += bytes;
  }
  *(void **)array = joined;
  *count          = (PetscInt)(total / unit);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeParcelsJoinVec(RPipeParcel *list, MPI_Comm comm, Vec *v)
{
  PetscScalar *values, *array;
  PetscInt     n;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsJoin(list, sizeof *values, &values, &n));
  PetscCall(VecCreate(comm, v));
  PetscCall(VecSetSizes(*v, n, PETSC_DECIDE));
  PetscCall(VecSetType(*v, VECSTANDARD));
  PetscCall(VecGetArrayWrite(*v, &array));
  PetscCall(PetscMemcpy(array, values, n * sizeof *values));
  PetscCall(VecRestoreArrayWrite(*v, &array));
  PetscCall(PetscFree(values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
