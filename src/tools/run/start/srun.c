/* Slurm's srun, where PETSc was configured to start its programs with that. */
#include <stdlib.h>
#include "tools/run/start/starter.h"

static const char *RemoteShell(const Job *job)
{
  (void)job;
  return getenv("SLURM_JOB_ID") ? SHELL_SRUN : NULL;
}

static void AddOptions(Command *command)
{
  const Job *job  = command->job;
  int        used = 0;

  AddSplit(&command->words, RPIPE_MPIEXEC_FLAGS, " ");
  for (int host = 0; host < job->hosts.count; host++) used += HostIsUsed(&job->hosts.items[host]);
  if (used) {
    /* From 23.11 on srun refuses a number of nodes beside an arbitrary distribution, also one from the environment. */
    for (const char *const *name = LIST("SLURM_NTASKS_PER_NODE", "SLURM_JOB_NUM_NODES", "SLURM_NNODES"); *name; name++) unsetenv(*name);
    AddWord(&command->words, Text("--nodelist=%s", HostsProcessList(&job->hosts)));
    if (HostsLiveSlots(&job->hosts) < job->hosts.processes) AddWord(&command->words, "--overcommit");
    AddWord(&command->words, job->mpiexecPlaces ? Text("--nodes=%d", used) : "--distribution=arbitrary");
  }
  AddWords(&command->words, (const char *const *)job->mpiexecArguments.items);
}

const Starter SrunStarter = {.whyNotInPlace =
                               "recovery in place needs MPI's own mpiexec, and this PETSc starts its programs with srun; use --restarts",
                             .replayKilobytes = 65536,
                             .listingOptions  = LIST("w", "nodelist", "F", "nodefile", "x", "exclude", "N", "nodes", "r", "relative"),
                             .placingOptions  = LIST("m", "distribution", "ntasks-per-node"),
                             .remoteShell     = RemoteShell,
                             .addOptions      = AddOptions};
