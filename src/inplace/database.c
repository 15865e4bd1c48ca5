#include "comm/world.h"
#include "inplace/protect.h"

/* One item, in which each name ends with a null character. */
static PetscErrorCode PackNames(PetscInt count, char *const names[], RPipeBuffer *buffer)
{
  size_t bytes = 0;
  char  *room;

  PetscFunctionBegin;
  for (PetscInt i = 0; i < count; i++) bytes += strlen(names[i]) + 1;
  PetscCall(RPipeBufferReserve(buffer, bytes, &room));
  for (PetscInt i = 0; i < count; i++) room = stpcpy(room, names[i]) + 1;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDatabasePack(RPipeBuffer *buffer)
{
  PetscInt unused;
  char    *all, **names, **values;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetAll(NULL, &all));
  PetscCall(RPipeBufferPutString(buffer, all));
  PetscCall(PetscFree(all));
  PetscCall(PetscOptionsLeftGet(NULL, &unused, &names, &values));
  PetscCall(PackNames(unused, names, buffer));
  PetscCall(PetscOptionsLeftRestore(NULL, &unused, &names, &values));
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

/* A replacement skips the assembly. As rank 0 it would call the options that the assembly read unused. */
static PetscErrorCode MarkUsed(const char unused[], size_t bytes)
{
  PetscInt  count;
  PetscBool found;
  char    **names, **values, key[512];

  PetscFunctionBegin;
  PetscCall(PetscOptionsLeftGet(NULL, &count, &names, &values));
  for (PetscInt i = 0; i < count; i++) {
    size_t at = 0;

    while (at < bytes && strcmp(unused + at, names[i]) != 0) at += strlen(unused + at) + 1;
    PetscCall(PetscSNPrintf(key, sizeof key, "-%s", names[i]));
    if (at == bytes) PetscCall(PetscOptionsHasName(NULL, NULL, key, &found));
  }
  PetscCall(PetscOptionsLeftRestore(NULL, &count, &names, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDatabaseUnpack(RPipeBuffer *list)
{
  const char *theirs, *unused;
  char       *own;
  size_t      bytes;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &theirs, NULL));
  PetscCall(RPipeBuffersGet(list, &unused, &bytes));
  if (!RPipeWorldIsReplacement()) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscOptionsGetAll(NULL, &own));
  PetscCall(ApplyDifference(own, theirs, PETSC_FALSE));
  PetscCall(ApplyDifference(theirs, own, PETSC_TRUE));
  PetscCall(PetscFree(own));
  PetscCall(MarkUsed(unused, bytes));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A viewer's value is type:file:format:mode. */
static PetscErrorCode AppendIfFile(const char name[], char value[])
{
  const char *type = strsep(&value, ":"), *file = strsep(&value, ":"), *format = strsep(&value, ":");
  char        appending[2 * PETSC_MAX_PATH_LEN];

  PetscFunctionBegin;
  if (!file || !*file || (*type && !strstr("ascii binary hdf5", type))) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscSNPrintf(appending, sizeof appending, "%s:%s:%s:append", type, file, format ? format : ""));
  PetscCall(PetscOptionsSetValue(NULL, name, appending));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static char *beforeAppending; /* it outlives a recovery that is interrupted */

PetscErrorCode RPipeDatabaseBeginAppending(void)
{
  size_t length;
  char  *all, *value;

  PetscFunctionBegin;
  if (!beforeAppending) PetscCall(PetscOptionsGetAll(NULL, &beforeAppending));
  PetscCall(PetscStrallocpy(beforeAppending, &all));
  for (char *name = all; name && *name; name += length) {
    PetscCall(MeasureEntry(name, &length));
    name[length - 1] = '\0';
    if ((value = strchr(name, ' '))) *value++ = '\0';
    if (value && (strstr(name, "ksp_monitor") || strstr(name, "ksp_view") || strstr(name, "ksp_converged_r")))
      PetscCall(AppendIfFile(name, value));
  }
  PetscCall(PetscFree(all));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDatabaseEndAppending(void)
{
  char *all;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetAll(NULL, &all));
  PetscCall(ApplyDifference(beforeAppending, all, PETSC_TRUE));
  PetscCall(PetscFree(all));
  PetscCall(PetscFree(beforeAppending));
  PetscFunctionReturn(PETSC_SUCCESS);
}
