/* It may be filled before PETSc starts, so it uses malloc(). */
#include <rpipe.h>
#include "comm/world.h"
#include "keep/registry.h"

static RPipeKept *list;

RPipeKept *RPipeKeptList(void)
{
  return list;
}

RPipeKept *RPipeKeptFind(const char name[])
{
  RPipeKept **link = &list, *kept;

  while (*link && strcmp((*link)->name, name) < 0) link = &(*link)->next;
  if (*link && !strcmp((*link)->name, name)) return *link;
  kept = calloc(1, sizeof *kept);
  if (!kept || !(kept->name = strdup(name))) RPipeWorldGiveUp("no memory to keep %s", name);
  kept->next   = *link;
  return *link = kept;
}

void RPipeKeptForget(void)
{
  while (list) {
    RPipeKept *kept = list;

    list = kept->next;
    free(kept->name);
    free(kept);
  }
}

static PetscErrorCode Keep(const char name[], PetscBool isVector, void *address, size_t size)
{
  PetscFunctionBegin;
  PetscCheck(name, PETSC_COMM_SELF, PETSC_ERR_ARG_NULL, "What is kept needs a name");
  RPipeKept *kept = RPipeKeptFind(name);

  kept->isVector = isVector;
  kept->address  = address;
  kept->size     = size;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeKeepData(const char name[], void *data, size_t size)
{
  return Keep(name, PETSC_FALSE, data, size);
}

PetscErrorCode RPipeKeepVec(const char name[], Vec *vec)
{
  return Keep(name, PETSC_TRUE, vec, 0);
}
