/* Brings the options that the application set or cleared in code to a replacement, which has only read the command line. */
#include "ksp/rpipeimpl.h"

PetscErrorCode RPipeDatabasePack(RPipeParcel *parcel)
{
  char *all;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetAll(NULL, &all));
  PetscCall(RPipeParcelPutString(parcel, all));
  PetscCall(PetscFree(all));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The length of the "-name value " that starts the text. PetscOptionsGetAll() quotes nothing, so it runs to the next name. */
static PetscErrorCode MeasureEntry(const char text[], size_t *length)
{
  PetscBool isName = PETSC_FALSE;
  char      word[64];

  PetscFunctionBegin;
  for (*length = 0; text[*length] && !isName;) {
    *length += strcspn(text + *length, " ");
    *length += text[*length] == ' ';
    if (text[*length] == '-' && sscanf(text + *length, "%63s", word) == 1) PetscCall(PetscOptionsValidKey(word, &isName));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode HasEntry(const char all[], const char entry[], size_t length, PetscBool *has)
{
  size_t other;

  PetscFunctionBegin;
  for (*has = PETSC_FALSE; *all && !*has; all += other) {
    PetscCall(MeasureEntry(all, &other));
    *has = (PetscBool)(other == length && !strncmp(all, entry, length));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sets, or clears, each entry of these that those lack. */
static PetscErrorCode ApplyDifference(const char these[], const char those[], PetscBool set)
{
  PetscBool shared;
  size_t    length;
  char     *name, *value;

  PetscFunctionBegin;
  for (; *these; these += length) {
    PetscCall(MeasureEntry(these, &length));
    PetscCall(HasEntry(those, these, length, &shared));
    if (shared) continue;
    PetscCall(PetscCalloc1(length + 1, &name));
    memcpy(name, these, length - 1);
    if ((value = strchr(name, ' '))) *value++ = '\0';
    PetscCall(set ? PetscOptionsSetValue(NULL, name, value) : PetscOptionsClearValue(NULL, name));
    PetscCall(PetscFree(name));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDatabaseUnpack(RPipeParcel *list)
{
  const char *theirs;
  char       *own;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsGet(list, &theirs, NULL));
  if (!RPipeNewcomer) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscOptionsGetAll(NULL, &own));
  PetscCall(ApplyDifference(own, theirs, PETSC_FALSE));
  PetscCall(ApplyDifference(theirs, own, PETSC_TRUE));
  PetscCall(PetscFree(own));
  PetscFunctionReturn(PETSC_SUCCESS);
}
