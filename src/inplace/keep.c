#include "comm/world.h"
#include "inplace/protect.h"
#include "keep/registry.h"

typedef enum {
  KIND_DATA,
  KIND_VECTOR,
  KIND_RHS, /* a vector that is also b, x or kept under an earlier name stays one object */
  KIND_SOLUTION,
  KIND_ALIAS
} Kind;

/* What a recovery has brought, until it is delivered. */
typedef struct RPipeArrival {
  Vec    vector; /* or else bytes */
  void  *bytes;
  size_t size;
} Arrival;

static Vec VectorOf(const RPipeKept *item)
{
  return item->arrival ? item->arrival->vector : RPipeKeptVec(item);
}

PetscErrorCode RPipeKeptPack(RPipeCarrier *carrier, Vec b, Vec x, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  for (const RPipeKept *item = RPipeKeptList(); item; item = item->next) {
    const Arrival   *arrival = item->arrival;
    const Vec        vector  = VectorOf(item);
    const RPipeKept *first   = RPipeKeptList();
    Kind             kind    = vector ? KIND_VECTOR : KIND_DATA;

    if (!arrival && (item->isVector ? !vector : !item->address)) continue; /* forgotten, or not made yet */
    while (vector && VectorOf(first) != vector) first = first->next;
    if (vector && first != item) kind = KIND_ALIAS;
    if (vector == b) kind = KIND_RHS;
    if (vector == x) kind = KIND_SOLUTION;
    PetscCall(RPipeBufferPutString(buffer, item->name));
    PetscCall(RPipeBufferPut(buffer, &kind, sizeof kind));
    if (kind == KIND_VECTOR) PetscCall(RPipeVecPack(carrier, vector, PETSC_TRUE, buffer));
    if (kind == KIND_ALIAS) PetscCall(RPipeBufferPutString(buffer, first->name));
    if (kind == KIND_DATA)
      PetscCall(RPipeBufferPut(buffer, arrival ? arrival->bytes : item->address, arrival ? arrival->size : item->size));
  }
  PetscCall(RPipeBufferPutString(buffer, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackData(RPipeBuffer *list, RPipeKept *item)
{
  const void *bytes;
  size_t      size;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &bytes, &size));
  if (!RPipeWorldIsReplacement()) PetscFunctionReturn(PETSC_SUCCESS); /* a survivor has its own */
  if (item->address && item->size != size)
    RPipeWorldGiveUp("\"%s\" is kept as %zu bytes here and as %zu on the dead rank", item->name, item->size, size);
  if (!item->arrival) PetscCall(PetscNew(&item->arrival));
  item->arrival->size = size;
  PetscCall(PetscRealloc(size + 1, &item->arrival->bytes));
  PetscCall(PetscMemcpy(item->arrival->bytes, bytes, size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeKeptUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Vec b, Vec x)
{
  const Kind *kind;
  const char *name;
  Vec         vector;

  PetscFunctionBegin;
  for (;;) {
    PetscCall(RPipeBuffersGet(list, &name, NULL));
    if (!name) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(RPipeBuffersGet(list, &kind, NULL));
    RPipeKept *item = RPipeKeptFind(name);

    if (*kind == KIND_DATA) {
      PetscCall(UnpackData(list, item));
      continue;
    }
    if (*kind == KIND_VECTOR) PetscCall(RPipeVecUnpack(carrier, list, NULL, &vector));
    else if (*kind == KIND_ALIAS) {
      PetscCall(RPipeBuffersGet(list, &name, NULL));
      const Arrival *first = RPipeKeptFind(name)->arrival;

      vector = first ? first->vector : NULL;
    } else vector = *kind == KIND_RHS ? b : x;
    if (!vector) continue;
    if (*kind != KIND_VECTOR) PetscCall(PetscObjectReference((PetscObject)vector));
    if (!item->arrival) PetscCall(PetscNew(&item->arrival));
    item->arrival->vector = vector;
  }
}

/* The vector that a live one displaces is not destroyed: an abandoned request may still use it. */
PetscErrorCode RPipeKeptDeliver(PetscBool last)
{
  PetscFunctionBegin;
  for (RPipeKept *item = RPipeKeptList(); item; item = item->next) {
    Arrival *arrival = item->arrival;

    if (!arrival) continue;
    PetscCheck(item->address || !last, PETSC_COMM_SELF, PETSC_ERR_ORDER,
               "The other ranks keep \"%s\"; a replacement must name it too before KSPRPipeRefresh()", item->name);
    if (!item->address) continue;
    PetscCheck(!item->isVector == !arrival->vector && item->size == arrival->size, PETSC_COMM_SELF, PETSC_ERR_ARG_INCOMP,
               "\"%s\" is kept here as %zu bytes, and was kept by the dead rank as %zu (0 is a vector)", item->name, item->size,
               arrival->size);
    if (item->isVector) *(Vec *)item->address = arrival->vector;
    else PetscCall(PetscMemcpy(item->address, arrival->bytes, item->size));
    PetscCall(PetscFree(arrival->bytes));
    PetscCall(PetscFree(item->arrival));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
