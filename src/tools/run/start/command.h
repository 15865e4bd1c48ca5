/* The commands that start the processes of a launch. Each is executed in a child of the caller. */
#ifndef RPIPE_RUN_COMMAND_H
#define RPIPE_RUN_COMMAND_H

#include "tools/run/start/starter.h"

/* That of the PETSc that RPipe was built with. */
const Starter *TheStarter(void);

_Noreturn void ExecuteMpiexec(const Job *job, const char token[], const char invitation[]);
_Noreturn void ExecuteAgents(const Job *job, const Host *host, const char invitation[]); /* under Slurm, for all hosts of its step */
#define AGENT_STEP_NOISE "srun: cluster configuration lacks support for cpu binding\n"

/* SIGUSR2, with which a batch system warns every process of a job, would kill Hydra. This runs a program that ignores it. */
_Noreturn void ShieldFromWarnings(char *words[]);

#endif
