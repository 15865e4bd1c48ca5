#include "redundancy/buffer.h"

/* Each item is its length in 8 bytes, then its bytes, padded with zeros to a multiple of 8. */
static size_t Padded(size_t bytes)
{
  return (bytes + 7) / 8 * 8;
}

PetscErrorCode RPipeBufferExpect(RPipeBuffer *buffer, size_t bytes)
{
  const size_t needed = buffer->size + bytes;
  char        *larger;

  PetscFunctionBegin;
  if (needed <= buffer->capacity) PetscFunctionReturn(PETSC_SUCCESS);
  buffer->capacity = needed + PetscMax(buffer->size, 4096);
  PetscCall(PetscMalloc(buffer->capacity, &larger));
  RPipeAskForHugePages(larger, buffer->capacity);
  PetscCall(PetscMemcpy(larger, buffer->bytes, buffer->size));
  PetscCall(PetscFree(buffer->bytes));
  buffer->bytes = larger;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferResize(RPipeBuffer *buffer, size_t size)
{
  PetscFunctionBegin;
  if (size > buffer->size) PetscCall(RPipeBufferExpect(buffer, size - buffer->size));
  buffer->size = size;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferStart(RPipeLabel label, RPipeBuffer **buffer)
{
  PetscFunctionBegin;
  if (!*buffer) PetscCall(PetscNew(buffer));
  PetscCall(RPipeBufferResize(*buffer, sizeof label));
  *(*buffer)->label   = label;
  (*buffer)->own      = PETSC_FALSE;
  (*buffer)->fleeting = PETSC_FALSE;
  (*buffer)->source   = NULL;
  (*buffer)->next     = NULL;
  RPipeBufferRewind(*buffer);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferDestroyList(RPipeBuffer **list)
{
  PetscFunctionBegin;
  while (*list) {
    RPipeBuffer *buffer = *list;

    *list = buffer->next;
    if (!buffer->inFlight && !buffer->borrowed) PetscCall(PetscFree(buffer->bytes));
    PetscCall(PetscFree(buffer));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferHollow(RPipeBuffer *buffer)
{
  const RPipeLabel label = *buffer->label;

  PetscFunctionBegin;
  RPipeReturnPages(buffer->bytes, buffer->capacity);
  PetscCall(PetscFree(buffer->bytes));
  PetscCall(PetscNew(&buffer->label));
  *buffer->label = label;
  buffer->size = buffer->capacity = sizeof label;

  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferBorrow(const RPipeBuffer *lender, RPipeBuffer **list)
{
  RPipeBuffer *rest = *list;

  PetscFunctionBegin;
  PetscCall(PetscNew(list));
  **list = (RPipeBuffer){.bytes = lender->bytes, .size = lender->size, .borrowed = PETSC_TRUE, .source = lender->source, .next = rest};
  RPipeBufferRewind(*list);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferReserve(RPipeBuffer *buffer, size_t bytes, void *room)
{
  const size_t start = buffer->size;

  PetscFunctionBegin;
  PetscCall(RPipeBufferResize(buffer, start + sizeof(PetscInt64) + Padded(bytes)));
  memset(buffer->bytes + buffer->size - 8, 0, 8);
  *(PetscInt64 *)(buffer->bytes + start) = (PetscInt64)bytes;
  *(void **)room                         = buffer->bytes + start + sizeof(PetscInt64);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferPut(RPipeBuffer *buffer, const void *data, size_t bytes)
{
  void *room;

  PetscFunctionBegin;
  PetscCall(RPipeBufferReserve(buffer, bytes, &room));
  PetscCall(PetscMemcpy(room, data, bytes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferPutString(RPipeBuffer *buffer, const char text[])
{
  return RPipeBufferPut(buffer, text, text ? strlen(text) + 1 : 0);
}

PetscErrorCode RPipeBufferPutVec(RPipeBuffer *buffer, Vec v)
{
  const PetscScalar *values;
  PetscInt           n;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &n));
  PetscCall(VecGetArrayRead(v, &values));
  PetscCall(RPipeBufferPut(buffer, values, n * sizeof *values));
  PetscCall(VecRestoreArrayRead(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeBufferRewind(RPipeBuffer *buffer)
{
  buffer->cursor = sizeof(RPipeLabel);
}

PetscErrorCode RPipeBufferNext(RPipeBuffer *buffer, void *data, size_t *bytes)
{
  const size_t start = buffer->cursor + sizeof(PetscInt64);
  size_t       length;

  PetscFunctionBegin;
  PetscCheck(start <= buffer->size, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A buffer of %zu bytes has no further item", buffer->size);
  length = (size_t) * (PetscInt64 *)(buffer->bytes + buffer->cursor);
  PetscCheck(length <= buffer->size - start, PETSC_COMM_SELF, PETSC_ERR_PLIB, "An item of %zu bytes overruns its buffer", length);
  buffer->cursor = start + Padded(length);
  *(void **)data = length ? buffer->bytes + start : NULL;
  if (bytes) *bytes = length;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBuffersGet(RPipeBuffer *list, void *data, size_t *bytes)
{
  void *skipped;

  PetscFunctionBegin;
  PetscCall(RPipeBufferNext(list, data, bytes));
  for (RPipeBuffer *buffer = list->next; buffer; buffer = buffer->next) PetscCall(RPipeBufferNext(buffer, &skipped, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBuffersJoin(RPipeBuffer *list, size_t unit, void *array, PetscInt *count)
{
  char  *joined = NULL, *item;
  size_t total  = 0, bytes;

  PetscFunctionBegin;
  for (RPipeBuffer *buffer = list; buffer; buffer = buffer->next) {
    PetscCall(RPipeBufferNext(buffer, &item, &bytes));
    if (!bytes) continue;
    PetscCall(PetscRealloc(total + bytes, &joined));
    memcpy(joined + total, item, bytes);
    total += bytes;
  }
  *(void **)array = joined;
  *count          = (PetscInt)(total / unit);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fills this rank's rows of v from the next items of the buffers before end. */
static PetscErrorCode Fill(RPipeBuffer *list, const RPipeBuffer *end, Vec v)
{
  PetscScalar *values;
  PetscInt     rows;
  size_t       filled = 0, bytes;
  const void  *item;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &rows));
  PetscCall(VecGetArrayWrite(v, &values));
  for (RPipeBuffer *buffer = list; buffer != end; buffer = buffer->next, filled += bytes) {
    PetscCall(RPipeBufferNext(buffer, &item, &bytes));
    if (bytes && filled + bytes <= rows * sizeof *values) memcpy((char *)values + filled, item, bytes);
  }
  PetscCall(VecRestoreArrayWrite(v, &values));
  PetscCheck(filled == rows * sizeof *values, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A stored vector has %zu bytes", filled);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBufferNextVec(RPipeBuffer *buffer, Vec v)
{
  return Fill(buffer, buffer->next, v);
}

PetscErrorCode RPipeBuffersJoinVec(RPipeBuffer *list, MPI_Comm comm, Vec *v)
{
  size_t total = 0, bytes;
  void  *item;

  PetscFunctionBegin;
  for (const RPipeBuffer *buffer = list; buffer; buffer = buffer->next, total += bytes) {
    RPipeBuffer ahead = *buffer;

    PetscCall(RPipeBufferNext(&ahead, &item, &bytes));
  }
  PetscCall(VecCreate(comm, v));
  PetscCall(VecSetSizes(*v, (PetscInt)(total / sizeof(PetscScalar)), PETSC_DECIDE));
  PetscCall(VecSetType(*v, VECSTANDARD));
  PetscCall(Fill(list, NULL, *v));
  PetscFunctionReturn(PETSC_SUCCESS);
}
