#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <rpipe.h>
#include "tools/run/base/roles.h"
#include "tools/run/launcher/launcher.h"
#include "tools/run/start/sources.h"

static const char usage[] = "Usage: rpipe-run -n N [OPTIONS] PROGRAM [ARGS...]\n"
                            "Runs a PETSc program on N ranks with RPipe loaded, so that it outlives deaths.\n"
                            "Launching again after a death:\n"
                            "  --restarts R            up to R times (0)\n"
                            "  --state-dir DIR         node-local directory that keeps the work done so far\n"
                            "  --job NAME              submissions with one name take up each other's work\n"
                            "  --archive-dir DIR       shared directory, from which new nodes can go on\n"
                            "  --archive-every SECONDS how often it gets the state, besides at a stop (600)\n"
                            "Recovering in place, for a program that calls RPipeInitialize():\n"
                            "  --spares S              processes that wait to replace dead ranks (0);\n"
                            "                          with --restarts it is off unless this is given\n"
                            "  --transport fast|safe   within a host: shared memory (with --restarts) or TCP\n"
                            "Hosts:\n"
                            "  --hosts LIST            as in a:2,b:2 (the batch job's nodes, or this one);\n"
                            "                          those that are not needed stand by\n"
                            "  --hostfile FILE         the same, from a file in MPICH's or Open MPI's form\n"
                            "  --node-timeout SECONDS  a host silent for so long is lost; 0 is never (60)\n"
                            "Other:\n"
                            "  --timeout SECONDS       how long a solve may stand still; 0 is for ever (600)\n"
                            "  --mpiexec-arg ARG       one more argument for mpiexec; may be repeated\n"
                            "  --help, --version\n"
                            "The status is 0 exactly when the program succeeded, whatever died on the way.\n";

static _Noreturn void RefuseUsage(void)
{
  Say("see rpipe-run --help");
  exit(STATUS_USAGE);
}

static int Count(const char option[], const char text[], int least)
{
  char      *end;
  const long value = strtol(text, &end, 10);

  if (end != text && !*end && value >= least && value <= INT_MAX / 2) return (int)value;
  Say("%s needs a whole number of at least %d, not '%s'", option, least, text);
  RefuseUsage();
}

static Hosts HostList(const char text[])
{
  Hosts       hosts = {0};
  const char *wrong = HostsParse(&hosts, text);

  if (!wrong) return hosts;
  Say("--hosts needs entries like name or name:4, not '%s'", wrong);
  RefuseUsage();
}

static Hosts HostFile(const char path[])
{
  Hosts       hosts = {0};
  FILE       *file  = fopen(path, "re");
  int         line;
  const char *wrong = file ? HostsRead(&hosts, file, &line) : NULL;

  if (!file || ferror(file)) Say("--hostfile cannot read '%s': %s", path, strerror(errno));
  else if (wrong) Say("--hostfile needs lines like name, name:4 or name slots=4, and line %d of '%s' has '%s'", line, path, wrong);
  else if (!hosts.count) Say("--hostfile needs a host, and '%s' names none", path);
  else if (!fclose(file)) return hosts;
  RefuseUsage();
}

static void CheckArchive(const Job *job)
{
  if (!job->archiveDirectory) return;
  if (!*job->archiveDirectory) Say("--archive-dir needs a directory, not ''");
  else if (!job->stateDirectory) Say("--archive-dir %s needs --state-dir, whose files it gets", job->archiveDirectory);
  else if (!job->givenName && !getenv("SLURM_JOB_ID"))
    Say("--archive-dir %s needs --job outside Slurm, to find the job again", job->archiveDirectory);
  else return;
  RefuseUsage();
}

Options ParseCommandLine(int argc, char **argv)
{
  static const struct option known[] = {{"spares", required_argument, NULL, 's'},
                                        {"restarts", required_argument, NULL, 'r'},
                                        {"state-dir", required_argument, NULL, 'd'},
                                        {"job", required_argument, NULL, 'j'},
                                        {"hosts", required_argument, NULL, 'H'},
                                        {"host", required_argument, NULL, 'H'}, /* which --hostfile would make ambiguous */
                                        {"hostfile", required_argument, NULL, 'F'},
                                        {"node-timeout", required_argument, NULL, 'N'},
                                        {"timeout", required_argument, NULL, 't'},
                                        {"transport", required_argument, NULL, 'T'},
                                        {"mpiexec-arg", required_argument, NULL, 'm'},
                                        {"help", no_argument, NULL, 'h'},
                                        {"version", no_argument, NULL, 'v'},
                                        {"archive-dir", required_argument, NULL, 'a'},
                                        {"archive-every", required_argument, NULL, 'e'},
                                        {NULL, 0, NULL, 0}};
  Job job = {.spares = -1, .timeout = RPIPE_DEFAULT_TIMEOUT, .nodeTimeout = DEFAULT_NODE_TIMEOUT, .archiveEvery = DEFAULT_ARCHIVE_EVERY};

  const char *transport = NULL;

  for (int option; (option = getopt_long(argc, argv, "+n:h", known, NULL)) != -1;) {
    if (option == 'n') job.workers = Count("-n", optarg, 1);
    else if (option == 's') job.spares = Count("--spares", optarg, 0);
    else if (option == 'r') job.restarts = Count("--restarts", optarg, 0);
    else if (option == 't') job.timeout = Count("--timeout", optarg, 0);
    else if (option == 'N') job.nodeTimeout = Count("--node-timeout", optarg, 0);
    else if (option == 'T') transport = optarg;
    else if (option == 'd') job.stateDirectory = optarg;
    else if (option == 'a') job.archiveDirectory = optarg;
    else if (option == 'e') job.archiveEvery = Count("--archive-every", optarg, 1);
    else if (option == 'j') job.givenName = optarg;
    else if (option == 'H') job.hosts = HostList(optarg);
    else if (option == 'F') job.hosts = HostFile(optarg);
    else if (option == 'm') AddWord(&job.mpiexecArguments, optarg);
    else if (option == '?') RefuseUsage();
    else exit(fputs(option == 'h' ? usage : "rpipe-run " RPIPE_VERSION "\n", stdout) < 0);
  }
  if (!job.workers || optind == argc) {
    Say("%s is missing", job.workers ? "the program to run" : "-n, the number of ranks,");
    RefuseUsage();
  }
  if (transport && strcmp(transport, "fast") != 0 && strcmp(transport, "safe") != 0) {
    Say("--transport needs fast or safe, not '%s'", transport);
    RefuseUsage();
  }
  if (job.givenName && !*job.givenName) {
    Say("--job needs a name, not ''");
    RefuseUsage();
  }
  CheckArchive(&job);
  const bool sparesGiven = job.spares >= 0;

  job.program      = argv + optind;
  job.sharesMemory = transport ? !strcmp(transport, "fast") : job.restarts > 0;
  if (!sparesGiven) job.spares = 0;
  return (Options){job, sparesGiven, job.hosts.count > 0};
}
