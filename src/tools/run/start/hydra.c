/* MPICH's mpiexec, and those of the MPIs that descend from it. */
#include <mpi.h>
#include <stdlib.h>
#include <string.h>
#include "tools/run/base/roles.h"
#include "tools/run/start/starter.h"

#define LAUNCHER      "launcher", "bootstrap"
#define LAUNCHER_EXEC "launcher-exec", "bootstrap-exec"

static const char *RemoteShell(const Job *job)
{
  const char *launcher = ArgumentValue(job, LIST(LAUNCHER)), *program = ArgumentValue(job, LIST(LAUNCHER_EXEC));
  const char *extra = getenv("HYDRA_LAUNCHER_EXTRA_ARGS");

  if (!launcher) launcher = FirstVariable(LIST("HYDRA_LAUNCHER", "HYDRA_BOOTSTRAP"));
  if (!program) program = FirstVariable(LIST("HYDRA_LAUNCHER_EXEC", "HYDRA_BOOTSTRAP_EXEC"));
  if (!launcher) launcher = getenv("SLURM_JOB_ID") ? "slurm" : "ssh";
  if (!strcmp(launcher, "slurm")) return SHELL_SRUN;
  if (!strcmp(launcher, "fork")) return SHELL_FORK;
  if (strcmp(launcher, "ssh") != 0 && strcmp(launcher, "rsh") != 0) return NULL;
  return Text("%s %s %s", program ? program : launcher, strcmp(launcher, "ssh") ? "" : "-x", extra ? extra : "");
}

/* UCX finds no transport if it is held to TCP and given only devices like mlx5_0:1. Network interfaces have no port in their names. */
static const char *TcpDevices(const char devices[])
{
  Words       names = {0};
  const char *kept  = NULL;

  AddSplit(&names, devices, ",");
  for (int i = 0; i < names.count; i++)
    if (!strchr(names.items[i], ':')) kept = kept ? Text("%s,%s", kept, names.items[i]) : names.items[i];
  free(names.items);
  return kept ? kept : "all";
}

/* UCX's "sm" would also read a peer's memory directly, and abort if that peer is dead. */
static const char *UcxTransports(const Job *job)
{
  return !job->sharesMemory ? "self,tcp" : job->onOneMachine ? "self,posix,sysv" : "self,posix,sysv,tcp";
}

/* For whichever of UCX and libfabric MPICH was built on. A user who has chosen their transports keeps them. */
static void ChooseTransports(Command *command)
{
  const char *devices = getenv("UCX_NET_DEVICES");

  if (!getenv("FI_PROVIDER")) ExportForInPlace(command, "FI_PROVIDER", "tcp", NULL);
  if (getenv("UCX_TLS")) return;
  ExportForInPlace(command, "UCX_TLS", UcxTransports(command->job), NULL);
  if (command->job->onOneMachine) ExportForInPlace(command, "UCX_NET_DEVICES", "lo", NULL);
  else if (devices) ExportForInPlace(command, "UCX_NET_DEVICES", TcpDevices(devices), "UCX_TLS");
}

static void AddInPlaceOptions(Command *command)
{
  AddWord(&command->words, "-disable-auto-cleanup");
  if (command->job->onOneMachine) AddWords(&command->words, LIST("-iface", "lo"));
  unsetenv("MPIR_CVAR_ENABLE_FT");                           /* it asserts */
  ExportForInPlace(command, "MPIR_CVAR_NOLOCAL", "1", NULL); /* MPICH's own shared memory is off */
  ChooseTransports(command);
}

/*
  UCX shakes hands before a message of over 8 kB, which takes longer than a small product and its copies together. In shared
  memory the receiver then reads the sender's vector directly, which slows the sender's next write to it.
*/
static void AvoidHandshakes(Command *command)
{
  if (getenv("UCX_RNDV_THRESH")) return;
  if (command->job->onOneMachine) setenv("UCX_RNDV_THRESH", "16m", 1);
  if (command->job->inPlace && !(command->job->onOneMachine && command->job->sharesMemory))
    ExportForInPlace(command, "UCX_RNDV_THRESH", "256k", NULL);
}

/* It puts these arguments between srun's options and its daemon. */
static void ShieldDaemons(const Job *job)
{
  const char *extra = getenv("HYDRA_LAUNCHER_EXTRA_ARGS");

  if (job->tunnelled || !UsesSrun(job) || strchr(OwnPath(), ' ')) return;
  setenv("HYDRA_LAUNCHER_EXTRA_ARGS", Text("%s %s " SHIELD_FLAG, extra ? extra : "", OwnPath()), 1);
}

static void AddOptions(Command *command)
{
  const Job   *job   = command->job;
  const Hosts *hosts = &job->hosts;
  Words       *words = &command->words;

  ShieldDaemons(job);
  AvoidHandshakes(command);
  if (job->inPlace) AddInPlaceOptions(command);
  /* The daemons of a tunnelled launch all run here, but there is still one for each host, so MPI knows which ranks share one. */
  if (job->tunnelled) AddWords(words, LIST("-launcher", "fork"));
  if (hosts->count)
    AddWords(words, LIST("-hosts", job->mpiexecPlaces && !HostsLost(hosts) ? HostsSlotList(hosts) : HostsPlacementList(hosts)));
  for (int i = 0; i < job->mpiexecArguments.count; i++) {
    const char *argument = job->mpiexecArguments.items[i];

    if (job->tunnelled && *argument == '-' && IsOneOf(argument, LIST(LAUNCHER, LAUNCHER_EXEC))) i += !strchr(argument, '=');
    else AddWord(words, argument);
  }
}

const Starter HydraStarter = {
#if !defined(MPICH_VERSION)
  .whyNotInPlace = "this MPI cannot recover in place, which needs MPICH or Open MPI 5; use --restarts",
#endif
  .listsTheDead     = true,
  .falseEnding      = "YOUR APPLICATION TERMINATED WITH THE EXIT STRING: Hangup (signal 1)\n"
                      "This typically refers to a problem with your application.\n"
                      "Please see the FAQ page for debugging suggestions\n",
  .waitsAfterSignal = true,
  .replayKilobytes  = 512, /* it gives up on input that does not fit into rank 0's pipe */
  .listingOptions   = LIST("f", "hostfile", "machinefile", "machine", "hosts", "host", "hostlist", "machines", "configfile", "rmk"),
  .placingOptions = LIST("ppn", "perhost", "grr", "bind-to", "binding", "map-by", "membind", "order-nodes", "skip-launch-node", "pmi-port"),
  .remoteShell    = RemoteShell,
  .addOptions     = AddOptions};
