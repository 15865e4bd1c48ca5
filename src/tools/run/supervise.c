/* One launch: runs mpiexec, takes the ranks' reports out of its standard error, and ends the job once its outcome is known. */
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/run.h"

/*
  Seconds for output in flight after a death, for the other ranks to end after an error, for a spare that missed its release,
  and for mpiexec to obey SIGTERM.
*/
static const double AFTER_DEATH = 0.1, AFTER_EXIT = 3, AFTER_SUCCESS = 15, AFTER_SIGTERM = 3;

typedef struct {
  pid_t   mpiexec; /* 0 once it has ended */
  int     mpiexecStatus;
  char    token[32];
  int     started, succeeded, finished;
  bool    decided, aborted, lostNode, terminated;
  Outcome outcome;
  double  deadline;
  char    line[512]; /* the current line of output, or the report, so far */
  size_t  length;
  bool    inReport;
} Supervisor;

static double Now(void)
{
  struct timespec now;

  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

static void EndWithin(Supervisor *s, double seconds)
{
  if (Now() + seconds < s->deadline) s->deadline = Now() + seconds;
}

/* A death outranks the error exits that it may cause, and an interrupt outranks both. Returns whether this one counts. */
static bool Decide(Supervisor *s, Outcome outcome, double grace)
{
  if (s->decided && outcome.kind <= s->outcome.kind) return false;
  s->decided = true;
  s->outcome = outcome;
  EndWithin(s, grace);
  return true;
}

static void TakeDeath(Supervisor *s, int rank, int number, RPipePhase phase)
{
  if (phase == RPIPE_PHASE_PROTECTED) Say("process %d died of signal %d (%s); the others go on", rank, number, strsignal(number));
  else if (Decide(s, (Outcome){OUTCOME_DEATH, 128 + number}, AFTER_DEATH))
    Say("process %d died of signal %d (%s)%s", rank, number, strsignal(number),
        phase <= RPIPE_PHASE_IN_PETSC ? "" : " outside a protected solve");
}

static void TakeExit(Supervisor *s, int rank, int status, RPipePhase phase, int workers)
{
  if (phase == RPIPE_PHASE_GAVE_UP) {
    /* To the other ranks the program's own exit looks like a death. */
    Decide(s, s->decided ? s->outcome : (Outcome){OUTCOME_DEATH, status}, AFTER_DEATH);
  } else if (status) Decide(s, (Outcome){OUTCOME_EXIT, status}, AFTER_EXIT);
  else if (phase == RPIPE_PHASE_OUTSIDE || phase == RPIPE_PHASE_IN_PETSC) {
    if (Decide(s, (Outcome){OUTCOME_EXIT, 1}, AFTER_EXIT))
      Say("process %d exited without calling %sFinalize()", rank, phase == RPIPE_PHASE_OUTSIDE ? "RPipe" : "Petsc");
  } else {
    s->succeeded++;
    if (phase == RPIPE_PHASE_FINISHED && ++s->finished == workers) Decide(s, (Outcome){OUTCOME_EXIT, 0}, AFTER_SUCCESS);
  }
}

static void TakeReport(Supervisor *s)
{
  const size_t tokenLength = strlen(s->token);
  char         event;
  int          rank, code, phase, workers;

  if (strncmp(s->line + 1, s->token, tokenLength) != 0 ||
      sscanf(s->line + 1 + tokenLength, REPORT_FORMAT, &event, &rank, &code, &phase, &workers) != 5) {
    fwrite(s->line, 1, s->length, stderr); /* the program's own text */
    return;
  }
  if (event == EVENT_STARTED) s->started++;
  else if (s->terminated) return;
  else if (event == EVENT_KILLED) TakeDeath(s, rank, code, phase);
  else TakeExit(s, rank, code, phase, workers);
}

/* MPI_Abort() ends the ranks' parents too, as a lost node does. Only MPI's own messages tell the two apart. */
static void ReadMessage(Supervisor *s)
{
  if (strcasestr(s->line, "MPI_Abort")) s->aborted = true;
  if (strstr(s->line, "has lost communication with a remote daemon") ||
      (strstr(s->line, "[mpiexec@") && strstr(s->line, "assert (!closed) failed")))
    s->lostNode = true;
}

static void TakeCharacter(Supervisor *s, char character)
{
  if (character == REPORT_MARK && !s->inReport) {
    s->inReport = true;
    s->length   = 0;
  }
  s->line[s->length++] = character;
  s->line[s->length]   = '\0';
  if (!s->inReport && !s->terminated) putc(character, stderr); /* what follows our SIGTERM is only its echo */
  if (character != '\n' && s->length < sizeof s->line - 1) return;
  if (s->inReport) TakeReport(s);
  else if (!s->terminated) ReadMessage(s);
  s->inReport = false;
  s->length   = 0;
}

/* Returns false when there is nothing more to read. */
static bool TakeOutput(Supervisor *s, int descriptor)
{
  char          buffer[65536];
  const ssize_t length = read(descriptor, buffer, sizeof buffer);

  for (ssize_t i = 0; i < length; i++) TakeCharacter(s, buffer[i]);
  fflush(stderr);
  return length > 0;
}

static void TakeSignal(Supervisor *s, int descriptor)
{
  struct signalfd_siginfo info;
  int                     status;

  if (read(descriptor, &info, sizeof info) != sizeof info) return;
  if (info.ssi_signo != SIGCHLD) Decide(s, (Outcome){OUTCOME_INTERRUPT, (int)info.ssi_signo}, 0);
  for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;) {
    if (child != s->mpiexec) continue;
    s->mpiexec       = 0;
    s->mpiexecStatus = status;
  }
}

static Outcome Conclude(const Supervisor *s, int processes)
{
  const int  status          = WIFEXITED(s->mpiexecStatus) && WEXITSTATUS(s->mpiexecStatus) ? WEXITSTATUS(s->mpiexecStatus) : 1;
  const bool errorOfLostNode = s->lostNode && s->outcome.kind == OUTCOME_EXIT && s->outcome.code;

  if (s->decided && !errorOfLostNode) return s->outcome;
  if (s->succeeded == processes) return (Outcome){OUTCOME_EXIT, 0};
  if ((s->aborted && !s->lostNode) || (!s->started && WIFEXITED(s->mpiexecStatus))) return (Outcome){OUTCOME_EXIT, status};
  Say("the job was lost before the program finished: a node, mpiexec or every rank died");
  return (Outcome){OUTCOME_DEATH, status};
}

static pid_t StartMpiexec(const Job *job, int restart, const char token[], int outputPipe, int errorPipe)
{
  const pid_t self = getpid(), child = fork();
  sigset_t    none;

  if (child < 0) Die(1, "cannot start mpiexec");
  if (child) return child;
  if (prctl(PR_SET_PDEATHSIG, SIGTERM) || getppid() != self) _exit(1);
  if (isatty(STDERR_FILENO)) setenv("RPIPE_TERMINAL", "1", 1);
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
  if (!MPI_IS_OPEN_MPI) dup2(outputPipe, STDOUT_FILENO);
  dup2(errorPipe, STDERR_FILENO);
  ExecuteMpiexec(job, restart, token);
}

static int OpenSignals(void)
{
  sigset_t signals;

  sigemptyset(&signals);
  sigaddset(&signals, SIGPIPE); /* blocked only: a closed standard error must not orphan the job */
  sigprocmask(SIG_BLOCK, &signals, NULL);
  sigemptyset(&signals);
  sigaddset(&signals, SIGCHLD);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  if (signal(SIGHUP, SIG_IGN) != SIG_IGN) { /* unless under nohup */
    signal(SIGHUP, SIG_DFL);
    sigaddset(&signals, SIGHUP);
  }
  signal(SIGCHLD, SIG_DFL);
  sigprocmask(SIG_BLOCK, &signals, NULL);
  return signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
}

Outcome Launch(const Job *job, int restart)
{
  Supervisor    s = {.deadline = INFINITY};
  int           errorPipe[2], outputPipe[2];
  struct pollfd sources[3] = {{.fd = OpenSignals(), .events = POLLIN}, {.events = POLLIN}, {.events = POLLIN}};

  if (sources[0].fd < 0 || pipe2(errorPipe, O_CLOEXEC) || pipe2(outputPipe, O_CLOEXEC) || prctl(PR_SET_CHILD_SUBREAPER, 1))
    Die(1, "cannot watch the job");
  if (!restart) setvbuf(stderr, NULL, _IOLBF, BUFSIZ);
  snprintf(s.token, sizeof s.token, "rpipe-%d-%d", (int)getpid(), restart);
  s.mpiexec     = StartMpiexec(job, restart, s.token, outputPipe[1], errorPipe[1]);
  sources[1].fd = errorPipe[0];
  sources[2].fd = outputPipe[0];
  close(errorPipe[1]);
  close(outputPipe[1]);

  while (s.mpiexec) {
    poll(sources, 3, s.decided ? 20 : -1);
    const double beforeOutput = Now();

    if (sources[2].revents && !RelayOutput(outputPipe[0])) sources[2].fd = -1;
    s.deadline += Now() - beforeOutput; /* a slow reader is not a slow job */
    if (sources[1].revents && !TakeOutput(&s, errorPipe[0])) sources[1].fd = -1;
    if (sources[0].revents) TakeSignal(&s, sources[0].fd);
    if (!s.mpiexec || Now() < s.deadline) continue;
    if (s.terminated) break;
    kill(s.mpiexec, SIGTERM);
    s.terminated = true;
    s.deadline   = Now() + AFTER_SIGTERM;
  }
  EndDescendants();
  while (RelayOutput(outputPipe[0])) continue;
  while (TakeOutput(&s, errorPipe[0])) continue;
  TakeSignal(&s, sources[0].fd);
  close(errorPipe[0]);
  close(outputPipe[0]);
  close(sources[0].fd);
  return Conclude(&s, job->workers + job->spares);
}
