/* The name, the options prefix and the indentation that any of PETSc's objects has. */
#include "inplace/carry.h"

PetscErrorCode RPipeNamesPack(PetscObject object, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  PetscCall(RPipeBufferPutString(buffer, object->name));
  PetscCall(RPipeBufferPutString(buffer, object->prefix));
  PetscCall(RPipeBufferPut(buffer, &object->tablevel, sizeof object->tablevel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNamesUnpack(RPipeBuffer *list, PetscObject object)
{
  const char     *name, *prefix;
  const PetscInt *tabs;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &name, NULL));
  PetscCall(RPipeBuffersGet(list, &prefix, NULL));
  PetscCall(RPipeBuffersGet(list, &tabs, NULL));
  if (!object) PetscFunctionReturn(PETSC_SUCCESS);
  if (name) PetscCall(PetscObjectSetName(object, name));
  PetscCall(PetscObjectSetOptionsPrefix(object, prefix));
  PetscCall(PetscObjectSetTabLevel(object, *tabs));
  PetscFunctionReturn(PETSC_SUCCESS);
}
