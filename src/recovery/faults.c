#include <ctype.h>
#include "recovery/faults.h"

static PetscBool ReadNumber(const char **text, PetscInt *value)
{
  char     *end;
  long long number;

  if (!isdigit((unsigned char)**text)) return PETSC_FALSE;
  number = strtoll(*text, &end, 10);
  if (number > INT_MAX) return PETSC_FALSE;
  *value = (PetscInt)number;
  *text  = end;
  return PETSC_TRUE;
}

static PetscBool Skip(const char **text, char wanted)
{
  if (**text != wanted) return PETSC_FALSE;
  ++*text;
  return PETSC_TRUE;
}

/* Returns NULL, or the place at which the text stops making sense. */
static const char *Parse(const char *text, RPipeFault list[], PetscInt *count)
{
  do {
    const PetscInt first = *count;
    RPipeFault     fault = {.event = first};

    do {
      if (!ReadNumber(&text, &list[(*count)++].rank)) return text;
    } while (Skip(&text, '+'));
    if (!Skip(&text, '@') || !ReadNumber(&text, &fault.iteration)) return text;
    if (Skip(&text, '/') && (*text == '0' || !ReadNumber(&text, &fault.solve))) return text;
    for (PetscInt i = first; i < *count; i++) {
      fault.rank = list[i].rank;
      list[i]    = fault;
    }
  } while (Skip(&text, ','));
  return *text ? text : NULL;
}

PetscErrorCode RPipeFaultsSet(RPipeFaults *faults, MPI_Comm comm, const char text[], PetscMPIInt size)
{
  RPipeFaults parsed = {0};
  const char *nonsense;
  PetscInt    stranger = -1, twice = -1;

  PetscFunctionBegin;
  if (!text || !*text) PetscFunctionReturn(RPipeFaultsClear(faults));
  PetscCall(PetscCalloc1(strlen(text), &parsed.list));
  nonsense = Parse(text, parsed.list, &parsed.count);
  for (PetscInt i = 0; !nonsense && i < parsed.count; i++) {
    if (parsed.list[i].rank >= size) stranger = parsed.list[i].rank;
    for (PetscInt j = parsed.list[i].event; j < i; j++)
      if (parsed.list[j].rank == parsed.list[i].rank) twice = parsed.list[i].rank;
  }
  if (nonsense || stranger >= 0 || twice >= 0) PetscCall(PetscFree(parsed.list));
  PetscCheck(!nonsense, comm, PETSC_ERR_ARG_WRONG,
             "-ksp_rpipe_fail %s is malformed at character %d: expected RANK[+RANK...]@ITERATION[/SOLVE], as in 0@370,1+2@500", text,
             (int)(nonsense - text) + 1);
  PetscCheck(stranger < 0, comm, PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_rpipe_fail %s: rank %" PetscInt_FMT " is out of range; the solver has ranks 0 to %d", text, stranger, size - 1);
  PetscCheck(twice < 0, comm, PETSC_ERR_ARG_WRONG, "-ksp_rpipe_fail %s names rank %" PetscInt_FMT " twice in one failure", text, twice);
  PetscCall(PetscStrallocpy(text, &parsed.text));
  PetscCall(RPipeFaultsClear(faults));
  *faults = parsed;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeFaultsClear(RPipeFaults *faults)
{
  PetscFunctionBegin;
  PetscCall(PetscFree(faults->text));
  PetscCall(PetscFree(faults->list));
  faults->count = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeFaultsArePending(const RPipeFaults *faults)
{
  for (PetscInt i = 0; i < faults->count; i++)
    if (!faults->list[i].fired) return PETSC_TRUE;
  return PETSC_FALSE;
}

PetscInt RPipeFaultsFire(RPipeFaults *faults, PetscInt solve, PetscInt iteration, PetscMPIInt rank, PetscMPIInt size, PetscBool *struck,
                         char names[], size_t namesSize)
{
  PetscInt victims = 0, event = -1;

  *struck  = PETSC_FALSE;
  names[0] = '\0';
  for (RPipeFault *fault = faults->list; fault && fault < faults->list + faults->count; fault++) {
    const size_t used = strlen(names);

    if (fault->fired || fault->iteration > iteration || (fault->solve && fault->solve != solve) || (victims && fault->event != event))
      continue;
    fault->fired = PETSC_TRUE;
    if (fault->rank >= size) continue; /* the job has shrunk */
    event = fault->event;
    snprintf(names + used, namesSize - used, victims++ ? "+%d" : "%d", (int)fault->rank);
    if (fault->rank == rank) *struck = PETSC_TRUE;
  }
  return victims;
}
