#include <mpi.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/start/command.h"

const Starter *TheStarter(void)
{
  if (!strcmp(basename(RPIPE_MPIEXEC), "srun")) return &SrunStarter;
#if defined(OPEN_MPI)
  return &OpenMPIStarter;
#else
  return &HydraStarter;
#endif
}

static const char *Inherited(const char name[], const char fallback[])
{
  return getenv(name) ? getenv(name) : fallback;
}

static void ExportSettings(Command *command, const char invitation[])
{
  const Job  *job       = command->job;
  const char *directory = Text("%.*s", (int)(strrchr(OwnPath(), '/') - OwnPath()), OwnPath());
  const char *library   = realpath(Text("%s/../lib/librpipe.so", directory), NULL);
  const char *packages  = realpath(Text("%s/../lib/python3/site-packages", directory), NULL);
  const char *path      = Text("%s:%s", Inherited("PATH", "/usr/bin:/bin"), directory);

  if (!library) Die(1, Text("cannot find %s/../lib/librpipe.so", directory));
  Export(command, "PATH", path);
  Export(command, ENV_PATH, path);
  if (packages) Export(command, "PYTHONPATH", getenv("PYTHONPATH") ? Text("%s:%s", getenv("PYTHONPATH"), packages) : packages);
  /* PETSc takes the name of the registration function from the file's name, so it gets the one without a version. */
  Export(command, "PETSC_OPTIONS",
         Text("-dll_prepend \"%.*s/librpipe.so\" %s", (int)(strrchr(library, '/') - library), library, Inherited("PETSC_OPTIONS", "")));
  Export(command, RPIPE_ENV_IN_PLACE, job->inPlace ? "1" : "0");
  Export(command, RPIPE_ENV_SPARES, Text("%d", job->spares));
  Export(command, RPIPE_ENV_TIMEOUT, Text("%d", job->timeout));
  Export(command, RPIPE_ENV_JOB, job->name);
  Export(command, RPIPE_ENV_RESTART, Text("%d", job->restarts - job->restartsLeft));
  Export(command, RPIPE_ENV_RESTARTS_LEFT, Text("%d", job->restartsLeft));
  if (job->givenName) Export(command, RPIPE_ENV_JOB_NAME, job->givenName);
  if (job->remoteShell) Export(command, RPIPE_ENV_NODE_TIMEOUT, Text("%d", job->nodeTimeout));
  if (job->stateDirectory) Export(command, RPIPE_ENV_STATE_DIR, job->stateDirectory);
  if (job->stateDirectory) Export(command, RPIPE_ENV_SWEPT_DIR, job->statePath);
  if (*invitation) Export(command, ENV_INVITATION, invitation);
  if (command->offered) Export(command, RPIPE_ENV_TRANSPORT, command->offered);
  if (getenv("RPIPE_TERMINAL")) Export(command, "RPIPE_TERMINAL", "1");
}

static _Noreturn void Execute(char *words[])
{
  UnblockSignals();
  execvp(words[0], words);
  Die(127, Text("cannot run %s", words[0]));
}

void ShieldFromWarnings(char *words[])
{
  signal(SIGUSR2, SIG_IGN);
  Execute(words);
}

void ExecuteMpiexec(const Job *job, const char token[], const char invitation[])
{
  const Starter *starter = TheStarter();
  Command        command = {.job = job, .token = token};
  Words         *words   = &command.words;

  /* A step that was on a lost node keeps its cores until Slurm gives that node up. */
  if (getenv("SLURM_JOB_ID") && (job->restartsLeft < job->restarts || job->hosts.steps)) setenv("SLURM_OVERLAP", "1", 1);
  AddWord(words, RPIPE_MPIEXEC);
  starter->addOptions(&command);
  ExportSettings(&command, invitation);
  for (int i = 0; starter->exportFlag && i < command.exported.count; i++)
    AddWords(words, LIST(starter->exportFlag, command.exported.items[i]));
  AddWords(words, LIST("-n", Text("%d", job->workers + job->spares), OwnPath(), job->tunnelled ? STUB_FLAG : WATCHER_FLAG, token));
  /* mpiexec takes a lone colon as the start of another program. The watcher removes the prefix. */
  for (char **word = job->program; *word; word++) AddWord(words, Text("=%s", *word));
  ShieldFromWarnings(words->items);
}

static const char *QuotedForShell(const char word[])
{
  const char *quoted = "";

  for (const char *quote; (quote = strchr(word, '\'')); word = quote + 1) quoted = Text("%s%.*s'\\''", quoted, (int)(quote - word), word);
  return Text("'%s%s'", quoted, word);
}

/* srun takes some ninety options from the environment, which describe the program's tasks. It keeps only the way to the job. */
static void ForgetStepOptions(void)
{
  const char *const *const kept =
    LIST("SLURM_JOB", "SLURM_CONF", "SLURM_CLUSTER", "SLURM_WORKING_CLUSTER", "SLURM_NODELIST", "SLURM_NODE_ALIASES", "SLURM_STEPMGR",
         "SLURM_JWT", "SLURM_SACK", "SLURM_NETWORK", "SLURM_RLIMIT", "SLURM_UMASK", "SLURM_PRIO");

  for (char **variable = environ; *variable;) {
    const char *const *prefix = kept;

    while (*prefix && !StartsWith(*variable, *prefix)) prefix++;
    if (*prefix || !strchr(*variable, '=') || !(StartsWith(*variable, "SLURM_") || StartsWith(*variable, "SRUN_"))) variable++;
    else unsetenv(Text("%.*s", (int)strcspn(*variable, "="), *variable));
  }
}

void ExecuteAgents(const Job *job, const Host *host, const char invitation[])
{
  const int count = UsesSrun(job) ? HostsInStep(&job->hosts, host->step) : 1;
  Words     words = {0};

  /* The terminal's signals are for the launcher. ssh stays in its process group, where it can ask for a password. */
  if (UsesSrun(job)) {
    setpgid(0, 0);
    Detach(); /* Slurm may send TERM to all that descends from a batch script, and srun answers that by killing its step */
    /* The step outlives the loss of a node, and its ranks may use all of the job's share. */
    AddWords(&words, LIST("srun", "--overlap", "--whole", "--mem=0", "--cpu-bind=none", "--mpi=none", "--no-kill", "--kill-on-bad-exit=0",
                          "--wait=0", Text("--nodes=%d", count), Text("--ntasks=%d", count), "--ntasks-per-node=1", "--quiet",
                          "--job-name=rpipe-agent", Text("--nodelist=%s", HostsStepList(&job->hosts, host->step)), OwnPath()));
    setenv(ENV_INVITATION, invitation, 1);
    ForgetStepOptions();
  } else if (!strcmp(job->remoteShell, SHELL_FORK) || HostIsLocal(host)) {
    setpgid(0, 0);
    AddWord(&words, OwnPath());
  } else {
    AddSplit(&words, job->remoteShell, " ");
    if (job->mayLackShell && !strcmp(words.items[0], "ssh")) AddWord(&words, "-oBatchMode=yes");
    AddWords(&words, LIST(host->name, "exec", QuotedForShell(OwnPath())));
    for (const int *number = (const int[]){JOB_SIGNALS, SIGTSTP, 0}; *number; number++) signal(*number, SIG_IGN);
  }
  AddWords(&words, LIST(AGENT_FLAG, Text("%d", job->nodeTimeout), count > 1 ? "shared" : NULL));
  Execute(words.items);
}
