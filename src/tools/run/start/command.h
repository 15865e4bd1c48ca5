/* The commands that start the processes of a launch. Each is executed in a child of the caller. */
#ifndef RPIPE_RUN_COMMAND_H
#define RPIPE_RUN_COMMAND_H

#include "tools/run/start/starter.h"

/* That of the PETSc that RPipe was built with. */
const Starter *TheStarter(void);

_Noreturn void ExecuteMpiexec(const Job *job, int restart, const char token[]);
_Noreturn void ExecuteAgent(const Job *job, const Host *host);

#endif
