/*
  The parent of one rank. It reports how the rank ended, which mpiexec's status does not tell. It also hides a death by a
  signal from Hydra, which would end the whole job for it, whatever its flags.
*/
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/run.h"

/* Time for a report to reach rpipe-run before MPI reacts to this exit by ending the job. */
static const useconds_t REPORT_MICROSECONDS = 300000;

static volatile pid_t        child;
static volatile sig_atomic_t ending;

static void OnEndSignal(int number)
{
  (void)number;
  ending = 1;
  if (child > 0) kill(child, SIGKILL);
}

static void Report(const char token[], char event, int code, const RPipeStatus *status)
{
  const char *names[] = {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"}, *rank = NULL;

  for (size_t i = 0; !rank && i < sizeof names / sizeof *names; i++) rank = getenv(names[i]);
  fprintf(stderr, "%c%s" REPORT_FORMAT, REPORT_MARK, token, event, rank ? atoi(rank) : -1, code, status->phase, status->workers);
}

static _Noreturn void ExecuteRank(char *program[], int descriptor, pid_t parent, pid_t daemon)
{
  char text[32];
  int  word = 0;

  if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent) _exit(1);
  snprintf(text, sizeof text, "%d", descriptor);
  setenv(RPIPE_ENV_PHASE_FD, text, 1);
  /* The ranks under one of MPI's daemons die with it. */
  snprintf(text, sizeof text, "%d", (int)daemon);
  setenv(RPIPE_ENV_NODE, text, 0);
  do ++program[word++]; /* past the prefix that hid it from mpiexec */
  while (program[word]);
  execvp(program[0], program);
  Die(errno == ENOENT ? 127 : 126, program[0]);
}

/* Hydra's proxy dies, and the job with it, if it finds the socket closed when it answers. This process still holds it open. */
static void AwaitHydra(void)
{
  const char   *descriptor   = getenv("PMI_FD");
  struct pollfd answer       = {.fd = descriptor ? atoi(descriptor) : -1, .events = POLLIN};
  const int     milliseconds = 10;

  for (int turn = 0; turn < 100 && poll(&answer, 1, milliseconds) <= 0; turn++) continue;
}

int WatchRank(const char token[], char *program[])
{
  const struct sigaction end  = {.sa_handler = OnEndSignal, .sa_flags = SA_RESTART};
  const pid_t            self = getpid(), daemon = getppid();
  const int              descriptor = memfd_create("rpipe-status", 0);
  RPipeStatus           *status;
  int                    result;

  if (descriptor < 0 || ftruncate(descriptor, sizeof *status)) Die(1, "cannot share memory with the rank");
  status = mmap(NULL, sizeof *status, PROT_READ, MAP_SHARED, descriptor, 0);
  if (status == MAP_FAILED) Die(1, "cannot share memory with the rank");
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  signal(SIGUSR1, SIG_IGN); /* Hydra's news of a death */
  sigaction(SIGTERM, &end, NULL);
  sigaction(SIGINT, &end, NULL);
  sigaction(SIGHUP, &end, NULL);

  Report(token, EVENT_STARTED, 0, status);
  child = fork();
  if (child < 0) Die(1, "cannot start the rank");
  if (!child) ExecuteRank(program, descriptor, self, daemon);
  if (ending) kill(child, SIGKILL);
  if (waitpid(child, &result, 0) < 0) Die(1, "cannot wait for the rank");
  child = 0;
  if (ending) return 0;
  if (status->awaitsHydra) AwaitHydra();

  if (WIFSIGNALED(result)) Report(token, EVENT_KILLED, WTERMSIG(result), status);
  else Report(token, EVENT_EXITED, WEXITSTATUS(result), status);
  if (WIFSIGNALED(result) && status->phase == RPIPE_PHASE_PROTECTED) {
    if (MPI_IS_OPEN_MPI) raise(SIGKILL); /* ULFM wants to see the death itself */
  } else if (result) usleep(REPORT_MICROSECONDS);
  return 0;
}
