/* Open MPI's mpiexec. */
#include <mpi.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/start/starter.h"
#if defined(OPEN_MPI)
  #include <mpi-ext.h>
#endif

/* A parameter from the user's arguments or the environment. Version 5 has renamed some. */
static const char *Parameter(const Job *job, const char name[], const char oldName[])
{
  const char *value = ArgumentValue(job, LIST(name, oldName));

  return value ? value : FirstVariable(LIST(Text("PRTE_MCA_%s", name), Text("OMPI_MCA_%s", name), Text("OMPI_MCA_%s", oldName)));
}

static const char *RemoteShell(const Job *job)
{
  const char *module = Parameter(job, "plm", "plm"), *program = Parameter(job, "plm_ssh_agent", "plm_rsh_agent");
  const char *extra = Parameter(job, "plm_ssh_args", "plm_rsh_args");

  if (getenv("SLURM_JOB_ID") && (!module || (strcmp(module, "ssh") != 0 && strcmp(module, "rsh") != 0))) return SHELL_SRUN;
  if (!program) program = "ssh -x";
  return Text("%.*s %s", (int)strcspn(program, ":"), program, extra ? extra : ""); /* the first of its alternatives */
}

static void Prefer(Command *command, const char parameter[], const char value[])
{
  const char *name = Text("OMPI_MCA_%s", parameter);

  if (!getenv(name)) ExportForInPlace(command, name, value, parameter);
}

static void AddInPlaceOptions(Command *command)
{
  AddWords(&command->words, LIST("--with-ft", "ulfm"));
  Prefer(command, "async_mpi_finalize", "1"); /* a fence in MPI_Finalize() can wait for the dead */
  /* In a tunnelled launch MPI takes all ranks for neighbours, so it must not try shared memory. */
  Prefer(command, "btl", command->job->sharesMemory && !command->job->tunnelled ? "self,sm,tcp" : "self,tcp");
  if (command->job->onOneMachine) Prefer(command, "btl_tcp_if_include", "lo");
  else Prefer(command, "coll", "^han,cuda"); /* these are not fault tolerant */
}

/* Otherwise it would start a daemon on every node of the Slurm job, the lost ones too. */
static void ShowSlurmOnly(const Hosts *hosts)
{
  const char *names = NULL, *tasks = NULL;

  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    const int slots = host->workers + host->spares > host->slots ? host->workers + host->spares : host->slots;

    if (!HostIsUsed(host)) continue;
    names = names ? Text("%s,%s", names, host->name) : host->name;
    tasks = tasks ? Text("%s,%d", tasks, slots) : Text("%d", slots);
  }
  if (!names) return;
  setenv("SLURM_NODELIST", names, 1);
  setenv("SLURM_TASKS_PER_NODE", tasks, 1);
}

/* To mpiexec all ranks are on this host. */
static void AddTunnelOptions(Command *command)
{
  for (const char *const *name = LIST("SLURM_JOBID", "SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID"); *name; name++) unsetenv(*name);
  AddWords(&command->words, LIST("--host", Text("localhost:%d", command->job->hosts.processes), "--bind-to", "none"));
  setenv("PMIX_MCA_gds", "hash", 1); /* its other stores are in shared memory */
}

/* It refuses to bind more ranks than a host has cores, which a launch with no spare host left may need. */
static void AddUsersArguments(Command *command)
{
  const Job  *job     = command->job;
  const bool  crowded = HostsLost(&job->hosts) && HostsLiveSlots(&job->hosts) < job->hosts.processes;
  const char *binding = crowded ? ArgumentValue(job, LIST("bind-to")) : NULL;

  for (int i = 0; i < job->mpiexecArguments.count; i++) {
    const char *argument = job->mpiexecArguments.items[i];
    const bool  binds    = binding && binding >= argument && binding < argument + strlen(argument) && strcmp(binding, "none") != 0;

    AddWord(&command->words, binds && !strchr(binding, ':') ? Text("%s:overload-allowed", argument) : argument);
  }
}

static void AddOptions(Command *command)
{
  const Job   *job   = command->job;
  const Hosts *hosts = &job->hosts;

  if (job->tunnelled) AddTunnelOptions(command);
  else if (hosts->count) {
    AddWords(&command->words, LIST("--host", job->mpiexecPlaces && !HostsLost(hosts) ? HostsSlotList(hosts) : HostsPlacementList(hosts)));
    if (getenv("SLURM_JOB_ID")) ShowSlurmOnly(hosts);
    /* It puts such parameters on the command lines of its daemons, where an agent finds the token. */
    setenv("OMPI_MCA_rpipe_launch", command->token, 1);
    setenv("PRTE_MCA_rpipe_launch", command->token, 1);
  }
  if (job->onOneMachine) AddWord(&command->words, "--oversubscribe");
  if (geteuid() == 0) AddWord(&command->words, "--allow-run-as-root");
#if OMPI_MAJOR_VERSION == 5
  /* Its line buffers would move the unfinished line of a rank's output into its errors. */
  if (!HasArgument(job, LIST("output", "tag-output", "timestamp-output", "output-filename", "merge-stderr-to-stdout", "xml")))
    AddWords(&command->words, LIST("--output", ":raw"));
#endif
  if (job->inPlace) AddInPlaceOptions(command);
  AddUsersArguments(command);
}

const Starter OpenMPIStarter = {
#if !defined(OMPI_HAVE_MPIX_COMM_GET_FAILED)
  .whyNotInPlace = "this MPI cannot recover in place, which needs MPICH or Open MPI 5; use --restarts",
#endif
#if OMPI_MAJOR_VERSION >= 5
  .inputPieceBytes = 4096, /* it silently drops a larger piece on the way to another host */
#endif
  .endsRanksByTerm = true,
  .replayKilobytes = 65536,
  .exportFlag      = "-x",
  .listingOptions  = LIST("H", "host", "hostfile", "machinefile", "default-hostfile", "rankfile", "rf", "app"),
  .placingOptions =
    LIST("map-by", "rank-by", "bind-to", "N", "npernode", "npersocket", "pernode", "bynode", "cpu-set", "cpu-list", "nolocal"),
  .remoteShell = RemoteShell,
  .addOptions  = AddOptions};
