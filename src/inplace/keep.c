#include "comm/world.h"
#include "inplace/keep.h"
#include "ksp/solver.h"

typedef enum {
  KIND_DATA,
  KIND_VECTOR,
  KIND_RHS, /* a kept vector that is b or x stays the same object as the KSP's */
  KIND_SOLUTION
} Kind;

typedef struct Item {
  char  *name;
  Kind   kind;
  void  *address; /* the application's, or NULL while a replacement has not named it */
  size_t size;
  /* What a recovery has brought, until it is delivered. */
  PetscBool    waiting;
  Vec          vector;
  void        *bytes;
  struct Item *next;
} Item;

static Item *items; /* by name, so that all ranks pack them in one order */

static Item *Find(const char name[])
{
  Item **link = &items, *item;

  while (*link && strcmp((*link)->name, name) < 0) link = &(*link)->next;
  if (*link && !strcmp((*link)->name, name)) return *link;
  item = calloc(1, sizeof *item);
  if (!item || !(item->name = strdup(name))) RPipeWorldGiveUp("no memory to keep %s", name);
  item->next   = *link;
  return *link = item;
}

static PetscErrorCode Keep(const char name[], Kind kind, void *address, size_t size)
{
  Item *item;

  PetscFunctionBegin;
  PetscCheck(name, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "What is kept needs a name");
  item = Find(name);
  PetscCheck(!item->waiting || !address || ((item->kind == KIND_DATA) == (kind == KIND_DATA) && item->size == size), PETSC_COMM_SELF,
             PETSC_ERR_ARG_INCOMP, "\"%s\" is kept here as %zu bytes, and was kept by the dead rank as %zu (0 is a vector)", name, size,
             item->size);
  item->address = address;
  item->size    = size;
  if (!item->waiting) item->kind = kind;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeKeepData(const char name[], void *data, size_t size)
{
  return Keep(name, KIND_DATA, data, size);
}

PetscErrorCode RPipeKeepVec(const char name[], Vec *vec)
{
  return Keep(name, KIND_VECTOR, vec, 0);
}

typedef struct {
  PetscInt64 kind, blockSize;
} Header;

PetscErrorCode RPipeKeptPack(KSP ksp, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  for (const Item *item = items; item; item = item->next) {
    if (!item->waiting && !item->address) continue;
    const Vec vector    = item->kind == KIND_DATA ? NULL : (item->waiting ? item->vector : *(Vec *)item->address);
    PetscInt  blockSize = 1;
    Kind      kind      = vector ? KIND_VECTOR : KIND_DATA;

    if (item->kind != KIND_DATA && !vector) continue; /* not made yet */
    if (vector == ksp->vec_rhs) kind = KIND_RHS;
    if (vector == ksp->vec_sol) kind = KIND_SOLUTION;
    if (vector) PetscCall(VecGetBlockSize(vector, &blockSize));
    PetscCall(RPipeBufferPutString(buffer, item->name));
    PetscCall(RPipeBufferPut(buffer, &(Header){kind, blockSize}, sizeof(Header)));
    if (kind == KIND_VECTOR) PetscCall(RPipeBufferPutVec(buffer, vector));
    if (kind == KIND_DATA) PetscCall(RPipeBufferPut(buffer, item->waiting ? item->bytes : item->address, item->size));
  }
  PetscCall(RPipeBufferPutString(buffer, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackData(RPipeBuffer *list, Item *item)
{
  const void *bytes;
  size_t      size;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &bytes, &size));
  if (!RPipeWorldIsReplacement()) PetscFunctionReturn(PETSC_SUCCESS); /* a survivor has its own */
  if (item->address && item->size != size)
    RPipeWorldGiveUp("\"%s\" is kept as %zu bytes here and as %zu on the dead rank", item->name, item->size, size);
  item->size    = size;
  item->waiting = PETSC_TRUE;
  PetscCall(PetscRealloc(size + 1, &item->bytes));
  PetscCall(PetscMemcpy(item->bytes, bytes, size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeKeptUnpack(RPipeBuffer *list, KSP ksp)
{
  const Header *header;
  const char   *name;

  PetscFunctionBegin;
  for (;;) {
    PetscCall(RPipeBuffersGet(list, &name, NULL));
    if (!name) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(RPipeBuffersGet(list, &header, NULL));
    Item *item = Find(name);

    item->kind = (Kind)header->kind;
    if (item->kind == KIND_DATA) {
      PetscCall(UnpackData(list, item));
      continue;
    }
    if (item->kind == KIND_VECTOR) {
      PetscCall(RPipeBuffersJoinVec(list, PetscObjectComm((PetscObject)ksp), &item->vector));
      PetscCall(VecSetBlockSize(item->vector, (PetscInt)header->blockSize));
    } else {
      item->vector = item->kind == KIND_RHS ? ksp->vec_rhs : ksp->vec_sol;
      PetscCall(PetscObjectReference((PetscObject)item->vector));
    }
    item->waiting = PETSC_TRUE;
  }
}

/* The vector that a live one displaces is not destroyed: an abandoned request may still use it. */
PetscErrorCode RPipeKeptDeliver(PetscBool last)
{
  PetscFunctionBegin;
  for (Item *item = items; item; item = item->next) {
    if (!item->waiting) continue;
    PetscCheck(item->address || !last, PETSC_COMM_SELF, PETSC_ERR_ORDER,
               "The other ranks keep \"%s\"; a replacement must name it too before KSPRPipeRefresh()", item->name);
    if (!item->address) continue;
    if (item->kind == KIND_DATA) PetscCall(PetscMemcpy(item->address, item->bytes, item->size));
    else *(Vec *)item->address = item->vector;
    PetscCall(PetscFree(item->bytes));
    item->waiting = PETSC_FALSE;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeKeptForget(void)
{
  while (items) {
    Item *item = items;

    items = item->next;
    free(item->name);
    free(item);
  }
}
