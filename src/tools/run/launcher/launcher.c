#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>
#include "tools/run/launcher/launcher.h"
#include "tools/run/start/command.h"

/* Dying of the signal lets a calling shell stop as well. */
static void DieOf(int number)
{
  signal(number, SIG_DFL);
  UnblockSignals();
  raise(number);
}

int RunLauncher(int argc, char **argv)
{
  const Options options = ParseCommandLine(argc, argv);
  Outcome       outcome;

  /* A pipe must not take the number of a standard stream that is closed. */
  for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
    if (fcntl(stream, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) Die(1, "/dev/null");
  setvbuf(stderr, NULL, _IOLBF, BUFSIZ);
  if (prctl(PR_SET_CHILD_SUBREAPER, 1)) Die(1, "cannot watch the job");
  Job   job   = PlanJob(&options);
  Input input = InputOpen(job.restarts > 0, TheStarter()->replayKilobytes, TheStarter()->inputPieceBytes);

  for (int restart = 0;; restart++) {
    PlanLaunch(&job, restart);
    outcome = Launch(&job, &input, restart);
    if (outcome.kind != OUTCOME_DEATH || !job.restarts) break;
    if (restart == job.restarts) Say("no restart is left");
    if (restart == job.restarts || !InputRewind(&input)) break;
    Say("launching again (restart %d of %d)", restart + 1, job.restarts);
  }
  if (outcome.kind == OUTCOME_INTERRUPT) DieOf(outcome.code);
  return outcome.code;
}
