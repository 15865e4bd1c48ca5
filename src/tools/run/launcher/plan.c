#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/launcher/launcher.h"
#include "tools/run/start/command.h"
#include "tools/run/start/sources.h"

/* Recovery in place costs MPI its fast transports, which a job that only resumes, or cannot recover, should keep. */
static void ChooseInPlace(Job *job, bool sparesGiven)
{
  const char *whyNot = TheStarter()->whyNotInPlace;

  if (job->spares && whyNot) Say("starting no spares: %s", whyNot);
  if (whyNot) job->spares = 0;
  if (whyNot || (job->restarts && !sparesGiven)) return;
  const ProgramKind kind = InspectProgram(job->program);

  if (job->spares || kind == PROGRAM_IN_PLACE) job->inPlace = IN_PLACE_ON;
  else if (kind == PROGRAM_UNKNOWN) job->inPlace = sparesGiven && job->hosts.count > 1 ? IN_PLACE_ON : IN_PLACE_OFFERED;
}

static void WarnOfNoAgents(const Job *job, const char why[])
{
  if (job->restarts) Say("warning: a silent host will not be noticed, and a relaunch goes back to the same hosts: %s", why);
  if (job->archivePath) Say("warning: the archive gets only this host's files: %s", why);
}

void PlanWithoutAgents(Job *job)
{
  WarnOfNoAgents(job, "ssh does not reach them");
  job->remoteShell = NULL;
  job->hosts.count = 0; /* mpiexec knows them */
}

static void FindHosts(Job *job, bool hostsGiven)
{
  const Starter *starter = TheStarter();
  const bool     listed  = HasArgument(job, starter->listingOptions) || getenv("HYDRA_HOST_FILE");

  if (NumberInVariable("SLURM_HET_SIZE") > 1) {
    Say("a heterogeneous Slurm job is not supported, and this one has %s components", getenv("SLURM_HET_SIZE"));
    exit(STATUS_USAGE);
  }
  if (!hostsGiven && !listed) HostsFromSlurm(&job->hosts);
  if (!hostsGiven && !listed && !job->hosts.count) {
    HostsFromPBSOrLSF(&job->hosts);
    job->mayLackShell = job->hosts.count > 0;
  }
  if (!hostsGiven && job->hosts.count == 1 && HostIsLocal(job->hosts.items)) job->hosts.count = 0;
  job->onOneMachine  = !hostsGiven && !listed && !job->mpiexecArguments.count && !getenv("SLURM_JOB_ID") && !InOtherBatchSystem();
  job->mpiexecPlaces = listed || HasArgument(job, starter->placingOptions);
  if (job->hosts.count && !(job->hosts.count == 1 && HostIsLocal(job->hosts.items))) job->remoteShell = starter->remoteShell(job);
  if (!job->remoteShell && (listed || job->hosts.count > 1 || (InOtherBatchSystem() && !job->mayLackShell)))
    WarnOfNoAgents(job, listed ? "mpiexec itself is given them; use --hostfile" : "agents are started only by ssh and by srun");
}

static const char *Absolute(const char path[])
{
  char       *here     = getcwd(NULL, 0);
  const char *absolute = *path == '/' || !here ? path : Text("%s/%s", here, path);

  free(here);
  return absolute;
}

Job PlanJob(const Options *options)
{
  Job job = options->job;

  job.name = RandomName();
  if (job.stateDirectory) job.statePath = Absolute(job.stateDirectory);
  if (job.archiveDirectory) job.archivePath = ArchiveFolder(&job, Absolute(job.archiveDirectory));
  FindHosts(&job, options->hostsGiven);
  ChooseInPlace(&job, options->sparesGiven);
  return job;
}

static bool OneHostFillsDeadList(const Hosts *hosts)
{
  int *length = Allocate(hosts->count, sizeof(int));
  bool fills  = false;

  for (int process = 0; process < hosts->processes; process++) {
    length[hosts->hostOf[process]] += snprintf(NULL, 0, "%d,", process);
    fills |= length[hosts->hostOf[process]] > RPIPE_LONGEST_DEAD_LIST;
  }
  free(length);
  return fills;
}

static const char *WhyNotCovered(const Job *job)
{
  if (job->mpiexecPlaces) return "the arguments for mpiexec name hosts, or place or bind ranks";
  if (!job->remoteShell && (job->hosts.count > 1 || InOtherBatchSystem())) return "agents are started only by ssh and by srun";
  if (job->hosts.count && HostsWithWorkers(&job->hosts) < 2) return "all workers are on one host";
  if (TheStarter()->listsTheDead && OneHostFillsDeadList(&job->hosts)) return "one host's ranks would fill Hydra's list of dead processes";
  return NULL;
}

static void WarnOfPlacement(const Job *job)
{
  const Hosts *hosts = &job->hosts;
  const char *why = job->inPlace == IN_PLACE_ON && (hosts->count || job->mpiexecPlaces || InOtherBatchSystem()) ? WhyNotCovered(job) : NULL;

  if (why && (job->restartsLeft == job->restarts || !job->mpiexecPlaces))
    Say("warning: the loss of a host cannot be recovered in place: %s", why);
  if (HostsLost(hosts) && HostsLiveSlots(hosts) < hosts->processes)
    Say("warning: no spare host is left, so %d processes share %d slots: %s", hosts->processes, HostsLiveSlots(hosts),
        HostsPlacementList(hosts));
}

void PlanLaunch(Job *job)
{
  Hosts     *hosts     = &job->hosts;
  const bool mayTunnel = job->inPlace == IN_PLACE_ON && job->remoteShell && !job->mpiexecPlaces;

  if (hosts->count) HostsPlace(hosts, job->workers, job->spares, mayTunnel);
  for (int host = 0; host < hosts->count; host++) hosts->items[host].mayBeUsed = job->mpiexecPlaces && !hosts->items[host].lost;
  job->tunnelled = mayTunnel && HostsWithWorkers(hosts) > 1;
  WarnOfPlacement(job);
}
