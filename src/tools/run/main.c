/* The command line, and the loop over launches. */
#include <errno.h>
#include <getopt.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <rpipe.h>
#include "tools/run/run.h"

enum {
  STATUS_USAGE = 2
};

static const char usage[] = "Usage: rpipe-run -n N [OPTIONS] PROGRAM [ARGS...]\n"
                            "Runs a PETSc program on N ranks with RPipe loaded, so that it can outlive the death of some.\n\n"
                            "  -n N               ranks that work\n"
                            "  --spares S         further processes that wait to take a dead rank's place (0)\n"
                            "  --restarts R       launch the program again after a death, up to R times (0);\n"
                            "                     without --spares this turns recovery in place off\n"
                            "  --state-dir DIR    node-local directory from which a new launch resumes its solve\n"
                            "  --hosts LIST       where to run, as in a:2,b:2 (this machine, or the batch job's nodes)\n"
                            "  --timeout SECONDS  how long to wait for a silent rank in a solve; 0 is for ever (600)\n"
                            "  --mpiexec-arg ARG  pass one more argument to mpiexec; may be repeated\n"
                            "  --help, --version\n\n"
                            "The exit status is 0 exactly when the program succeeded, whatever died on the way.\n";

void Say(const char format[], ...)
{
  char    line[PATH_MAX + 256];
  va_list arguments;

  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  fprintf(stderr, "rpipe-run: %s\n", line);
}

void Die(int status, const char what[])
{
  Say("%s: %s", what, strerror(errno));
  exit(status);
}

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

static Job ParseCommandLine(int argc, char **argv)
{
  static const struct option options[] = {
    {"spares", required_argument, NULL, 's'}, {"restarts", required_argument, NULL, 'r'}, {"state-dir", required_argument, NULL, 'd'},
    {"hosts", required_argument, NULL, 'H'},  {"timeout", required_argument, NULL, 't'},  {"mpiexec-arg", required_argument, NULL, 'm'},
    {"help", no_argument, NULL, 'h'},         {"version", no_argument, NULL, 'v'},        {NULL, 0, NULL, 0}};
  Job job    = {.spares = -1, .timeout = RPIPE_DEFAULT_TIMEOUT, .mpiexecArguments = calloc(argc, sizeof(char *))};
  int passed = 0;

  if (!job.mpiexecArguments) Die(1, "cannot allocate");
  for (int option; (option = getopt_long(argc, argv, "+n:h", options, NULL)) != -1;) {
    if (option == 'n') job.workers = Count("-n", optarg, 1);
    else if (option == 's') job.spares = Count("--spares", optarg, 0);
    else if (option == 'r') job.restarts = Count("--restarts", optarg, 0);
    else if (option == 't') job.timeout = Count("--timeout", optarg, 0);
    else if (option == 'd') job.stateDirectory = optarg;
    else if (option == 'H') job.hosts = optarg;
    else if (option == 'm') job.mpiexecArguments[passed++] = optarg;
    else if (option == '?') RefuseUsage();
    else exit(fputs(option == 'h' ? usage : "rpipe-run " RPIPE_VERSION "\n", stdout) < 0);
  }
  if (!job.workers || optind == argc) {
    Say("%s is missing", job.workers ? "the program to run" : "-n, the number of ranks,");
    RefuseUsage();
  }
  job.program = argv + optind;
  /* Recovery in place costs MPICH its fast transports, which a job that only resumes should keep. */
  job.inPlace = job.spares >= 0 || !job.restarts;
  if (job.spares < 0) job.spares = 0;
  return job;
}

int main(int argc, char **argv)
{
  if (argc > 3 && !strcmp(argv[1], WATCH_FLAG)) return WatchRank(argv[2], argv + 3);

  Job     job = ParseCommandLine(argc, argv);
  Outcome outcome;

  if (job.spares && WhyNotInPlace()) {
    Say("starting no spares: %s", WhyNotInPlace());
    job.spares = 0;
  }
  for (int restart = 0;; restart++) {
    outcome = Launch(&job, restart);
    if (outcome.kind != OUTCOME_DEATH || restart == job.restarts) break;
    Say("launching again (restart %d of %d)", restart + 1, job.restarts);
  }
  free(job.mpiexecArguments);
  if (outcome.kind == OUTCOME_DEATH && job.restarts) Say("no restart is left");
  if (outcome.kind == OUTCOME_INTERRUPT) {
    sigset_t none;

    /* Dying of the signal lets a calling shell stop as well. */
    signal(outcome.code, SIG_DFL);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    raise(outcome.code);
  }
  return outcome.code;
}
