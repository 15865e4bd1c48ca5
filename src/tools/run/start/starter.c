#include <stdlib.h>
#include <string.h>
#include "tools/run/start/starter.h"

void Export(Command *command, const char name[], const char value[])
{
  setenv(name, value, 1);
  AddWord(&command->exported, name);
}

void ExportForInPlace(Command *command, const char name[], const char value[], const char parameter[])
{
  if (HasArgument(command->job, LIST(name, parameter))) return;
  if (command->job->inPlace == IN_PLACE_ON) Export(command, name, value);
  else command->offered = Text("%s%s=%s ", command->offered ? command->offered : "", name, value);
}

bool IsOneOf(const char argument[], const char *const names[])
{
  argument += strspn(argument, "-");
  for (; *names; names++)
    if (strlen(*names) == strcspn(argument, "=") && StartsWith(argument, *names)) return true;
  return false;
}

static char **FindArgument(const Job *job, const char *const names[])
{
  for (int i = 0; i < job->mpiexecArguments.count; i++)
    if (IsOneOf(job->mpiexecArguments.items[i], names)) return &job->mpiexecArguments.items[i];
  return NULL;
}

bool HasArgument(const Job *job, const char *const names[])
{
  return FindArgument(job, names);
}

const char *ArgumentValue(const Job *job, const char *const names[])
{
  char **argument = FindArgument(job, names);

  return !argument ? NULL : strchr(*argument, '=') ? strchr(*argument, '=') + 1 : argument[1];
}

bool InOtherBatchSystem(void)
{
  return FirstVariable(LIST("PBS_NODEFILE", "LSB_JOBID", "PE_HOSTFILE", "LOADL_HOSTFILE", "COBALT_NODEFILE"));
}
