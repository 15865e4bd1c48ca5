#include <fcntl.h>
#include <signal.h>
#include <unistd.h>
#include "tools/run/base/report.h"
#include "tools/run/launcher/launcher.h"
#include "tools/run/start/command.h"

/* For all launches, so that none is missed between two. A closed output must not orphan the job, so SIGPIPE is taken too. */
static int OpenLauncherSignals(void)
{
  int              numbers[] = {JOB_SIGNALS, SIGCHLD, SIGPIPE, SIGTSTP, 0};
  struct sigaction onHangup;

  sigaction(SIGHUP, NULL, &onHangup);
  for (int *number = numbers; *number; number++)
    if (*number == SIGHUP && onHangup.sa_handler == SIG_IGN) *number = SIGCHLD; /* under nohup */
  return OpenSignals(numbers);
}

int RunLauncher(int argc, char **argv)
{
  const Options options = ParseCommandLine(argc, argv);
  Verdict       verdict;

  /* A pipe must not take the number of a standard stream that is closed. */
  for (int stream = STDIN_FILENO; stream <= STDERR_FILENO; stream++)
    if (fcntl(stream, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0) Die(1, "/dev/null");
  Job       job       = PlanJob(&options);
  Input     input     = InputOpen(job.restarts > 0, TheStarter()->replayKilobytes, TheStarter()->inputPieceBytes);
  const int signals   = OpenLauncherSignals();
  Archiving archiving = ArchivingOpen(&job);

  for (job.restartsLeft = job.restarts;; job.restartsLeft--) {
    Survey survey = SurveyOpen();

    do verdict = Launch(&job, &input, signals, &survey, &archiving);
    while (verdict.state == STATE_UNSTARTED && InputRewind(&input));
    if (verdict.state != STATE_DEAD || !job.restarts) break;
    if (!job.restartsLeft) Say("no restart is left");
    if (!job.restartsLeft || !InputRewind(&input)) break;
    Say("launching again (restart %d of %d)", job.restarts - job.restartsLeft + 1, job.restarts);
  }
  if (verdict.state != STATE_STOPPED) return verdict.code;
  /* Dying of the signal lets a calling shell stop as well. SIGQUIT would leave a core of no use. */
  signal(verdict.code, SIG_DFL);
  if (verdict.code != SIGQUIT) RaiseUnblocked(verdict.code);
  return 128 + verdict.code;
}
