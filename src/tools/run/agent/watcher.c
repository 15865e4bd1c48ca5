/*
  The parent of one rank. It passes the job's signals on, and reports how the rank's PETSc process ended, which mpiexec's status
  does not tell. It also hides a death from Hydra, which would end the whole job for it, whatever its flags.
*/
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/agent/activity.h"
#include "tools/run/agent/agent.h"
#include "tools/run/agent/child.h"
#include "tools/run/base/lifeline.h"
#include "tools/run/base/link.h"
#include "tools/run/base/local.h"
#include "tools/run/base/roles.h"
#include "tools/run/start/command.h"
#include "tools/run/state/parts.h"

/* Seconds for the launcher to act on a bad end before MPI does; and for a dead program's script to end, where MPI waits for that. */
static const double BEFORE_MPI_ACTS = 0.3;
/* Seconds within which one signal comes by all of its ways, and by which it may be behind the death of a daemon that it has caused. */
static const double SAME_SIGNAL = 1, SIGNAL_BEHIND = 0.1;
static const int    HYDRA_MILLISECONDS = 2000, INPUT_MILLISECONDS = 200;

typedef struct {
  double   time;
  unsigned origins; /* a bit for each */
} Delivery;

typedef struct {
  Child    child;
  Link     link;
  Poller   poller;
  int      signals, pmi;
  pid_t    daemon;
  bool     tunnelled, hearsOfDeaths; /* from Hydra, by SIGUSR1 */
  Observer observer;
  int      stallLooks; /* after so many with no step of a solve the launch ends; or 0 */
  Report   told;       /* the latest of REPORT_CHANGED */
  Buffer   lost;       /* an int for each process that has gone with its host */
  bool     stranded, suspended;
  Delivery deliveries[NSIG];
  double   signalled; /* when a signal of the job last came from outside */
  double   killAt;    /* once its daemon or the launcher is gone */
  bool     halted;    /* by the launcher */
  bool     dismissed; /* MPI has told it to end */
} Watcher;

static Report Describe(const Watcher *w, ReportKind kind, int code)
{
  const RPipeStatus *status = w->child.status;
  Report             report = {.kind       = kind,
                               .process    = OwnProcess(),
                               .code       = code,
                               .lingers    = !w->child.commandEnded && w->child.program != w->child.command,
                               .scripted   = status->scripted,
                               .phase      = (RPipePhase)status->phase,
                               .workers    = status->workers,
                               .activity   = w->observer.activity,
                               .stopped    = w->observer.stopped,
                               .usesPetsc  = status->programs > 0,
                               .idle       = status->idle && (kind != REPORT_CHANGED || w->child.programState != PROGRAM_EXITED),
                               .outlived   = status->outlived,
                               .toldToStop = status->toldToStop};

  memcpy(report.jobName, status->jobName, sizeof report.jobName - 1);
  return report;
}

static void Tell(Watcher *w, ReportKind kind, int code)
{
  const Report report = Describe(w, kind, code);

  LinkSend(&w->link, MESSAGE_REPORT, NO_HOST, &report, sizeof report);
  LinkFlush(&w->link, 1);
}

static void TellChanges(Watcher *w)
{
  if (w->child.programState == PROGRAM_RUNS && !w->suspended) Observe(&w->observer, w->child.status, w->child.program);
  const Report now = Describe(w, REPORT_CHANGED, 0), *told = &w->told;

  if (now.activity != told->activity || now.usesPetsc != told->usesPetsc || now.idle != told->idle || now.stopped != told->stopped ||
      now.outlived != told->outlived)
    Tell(w, REPORT_CHANGED, 0);
  w->told = now;
  if (w->stallLooks && w->observer.stalled >= w->stallLooks) {
    w->stallLooks = 0;
    Tell(w, REPORT_STALLED, 0);
  }
}

static void CountNews(RPipeStatus *status)
{
  struct timespec now;

  clock_gettime(CLOCK_MONOTONIC, &now);
  status->newsTime = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
  status->news++;
}

/* The rank gets each signal once, by whichever way comes first. */
static void TakeSignal(Watcher *w, Signal received)
{
  const int  number    = received.number;
  const bool dismissal = received.origin == FROM_MPI && number == SIGTERM && (w->halted || TheStarter()->endsRanksByTerm);
  Delivery  *last      = &w->deliveries[number];

  /* Two of one number can merge, so any may be Hydra's. False news does no harm. */
  if (number == SIGUSR1 && w->hearsOfDeaths && received.origin <= FROM_MPI) CountNews(w->child.status);
  if (number == SIGUSR1 && w->hearsOfDeaths && received.origin == FROM_MPI) return;
  w->dismissed |= dismissal;
  if (number == SIGTSTP || number == SIGCONT) w->suspended = number == SIGTSTP;
  if (IsJobSignal(number)) {
    w->child.status->toldToStop = true;
    if (received.origin != FROM_MPI) w->signalled = Now();
    if (received.origin != FROM_LAUNCHER && !dismissal) Tell(w, REPORT_SIGNALLED, number);
  }
  if (!last->origins || Now() > last->time + SAME_SIGNAL || last->origins & 1U << received.origin) {
    *last = (Delivery){.time = Now()};
    ChildSignal(&w->child, number);
  }
  last->origins |= 1U << received.origin;
}

static void TakeMessage(Watcher *w, const Message *message)
{
  Signal received;

  if (message->kind == MESSAGE_PROCESS_LOST) BufferAppend(&w->lost, &message->number, sizeof(int));
  else if (message->kind == MESSAGE_HALT) w->halted = true;
  else if (MessageRead(message, &received, sizeof received) && received.number > 0 && received.number < NSIG) TakeSignal(w, received);
}

/* A rank does not outlive its daemon or the launcher, unless a signal that it may be answering has ended those. */
static bool IsAbandoned(Watcher *w)
{
  if (!w->link.closed && getppid() == w->daemon) return false;
  if (w->killAt == INFINITY) w->killAt = Now();
  if (!w->halted && w->signalled > w->killAt - SAME_SIGNAL) return Now() > w->killAt + TO_OBEY_SIGNAL;
  return w->tunnelled || w->halted || Now() > w->killAt + SIGNAL_BEHIND;
}

static void Turn(Watcher *w)
{
  const bool mustLook = w->killAt < INFINITY || (w->child.programState == PROGRAM_RUNS && w->child.programHandle < 0);
  Message    message;
  pid_t      sender;

  PollerAdd(&w->poller, w->signals, POLLIN);
  PollerAdd(&w->poller, w->child.programHandle, POLLIN);
  LinkPrepare(&w->link, &w->poller);
  PollerWait(&w->poller, mustLook ? SIGNAL_BEHIND / 2 : INFINITY);
  if (!w->halted) ChildLook(&w->child);
  LinkTransfer(&w->link, &w->poller);
  while (LinkNext(&w->link, &message)) TakeMessage(w, &message);
  for (int number; (number = NextSignal(w->signals, &sender));)
    if (number != SIGCHLD && number != SIGPIPE)
      TakeSignal(w, (Signal){number, sender == w->daemon && TheStarter() != &SrunStarter ? FROM_MPI : FROM_OUTSIDE});
}

/* A halted watcher stays, so that MPI notices nothing and passes the last output on. */
static void ObeyLauncher(Watcher *w)
{
  if (!w->halted && !IsAbandoned(w)) return;
  ChildKill(&w->child);
  Close(&w->child.programHandle);
  while (w->halted && !w->dismissed && !IsAbandoned(w)) Turn(w);
  exit(0);
}

/*
  Nobody is left to say in which phase a process of a lost host was, so each survivor is judged instead. Outside a protected solve
  it cannot do without a worker, and it may be in a call that never notices.
*/
static void CheckForMissedProcess(Watcher *w)
{
  const RPipeStatus *status = w->child.status;
  const RPipePhase   phase  = (RPipePhase)status->phase;
  const int         *lost   = (const int *)w->lost.bytes;

  if (phase == RPIPE_PHASE_PROTECTED || phase == RPIPE_PHASE_GAVE_UP) return;
  for (size_t i = 0; i < w->lost.size / sizeof(int) && !w->stranded; i++) {
    w->stranded = phase <= RPIPE_PHASE_IN_PETSC || lost[i] >= RPIPE_MOST_PROCESSES || status->isWorker[lost[i]];
    if (w->stranded) Tell(w, REPORT_STRANDED, lost[i]);
  }
}

/* A script may go on after the program, or run another. But the other ranks cannot wait for that in a solve or a recovery. */
static bool HasEnded(const Child *child)
{
  const RPipeStatus *status  = child->status;
  const bool         awaited = status->phase == RPIPE_PHASE_GAVE_UP || (status->phase == RPIPE_PHASE_PROTECTED && !status->idle);

  if (child->programState == PROGRAM_RUNS) return false;
  return child->commandEnded || child->programState == PROGRAM_DIED || (child->programState == PROGRAM_EXITED && awaited);
}

/* The next program of a script must not take the state of one that has succeeded, nor find its room taken. */
static void RemoveEarlierFiles(RPipeStatus *status)
{
  const char *directory = getenv(RPIPE_ENV_SWEPT_DIR), *launcher = getenv(RPIPE_ENV_JOB);

  if (!status->leftFiles || status->leftFiles == status->programs) return;
  if (directory && launcher) RemoveSpentFiles(directory, &(Spent){.launcher = HashText(launcher), .command = status->command});
  status->leftFiles = 0;
}

static void WatchUntilTheEnd(Watcher *w)
{
  RPipeStatus *status = w->child.status;

  do {
    Turn(w);
    ObeyLauncher(w);
    TellChanges(w);
    CheckForMissedProcess(w);
    RemoveEarlierFiles(status);
    if (status->end != RPIPE_END_ABORT || status->abortReported) continue;
    Tell(w, REPORT_ABORTED, status->code);
    status->abortReported = true;
  } while (!HasEnded(&w->child));
}

/* The PETSc process decides. Only after its success does the command's own end count, and for an unneeded spare not even then. */
static Report Judge(const Watcher *w)
{
  const Child *child  = &w->child;
  const int    result = child->commandResult;
  const int    number = WIFSIGNALED(result) ? WTERMSIG(result) : WEXITSTATUS(result) == 128 + SIGKILL ? SIGKILL : 0;

  if (child->programState == PROGRAM_DIED) return Describe(w, REPORT_KILLED, child->programCode ? child->programCode : number);
  if (child->status->end == RPIPE_END_ABORT) return Describe(w, REPORT_ABORTED, child->status->code);
  if (child->programState == PROGRAM_EXITED && (child->programCode || child->status->idle || !child->commandEnded))
    return Describe(w, REPORT_EXITED, child->programCode);
  if (number && child->status->end == RPIPE_END_EXIT) return Describe(w, REPORT_EXITED, 128 + number);
  return number ? Describe(w, REPORT_KILLED, number) : Describe(w, REPORT_EXITED, WEXITSTATUS(result));
}

static void AwaitCommand(Watcher *w, double seconds)
{
  for (const double deadline = Now() + seconds; !w->child.commandEnded && Now() < deadline; ObeyLauncher(w)) Turn(w);
}

static bool ReadFromHydra(int pmi)
{
  char answer[4096];

  return poll(&(struct pollfd){pmi, POLLIN, 0}, 1, HYDRA_MILLISECONDS) > 0 && read(pmi, answer, sizeof answer) > 0;
}

/*
  Hydra's daemon learns of a death from the end of the rank's socket, which this process still holds open. It dies, and the job with
  it, if that comes before it has answered a request. And it leaves without a look at the socket once its last output has closed.
*/
static void TellHydra(const RPipeStatus *status, int pmi)
{
  if (status->awaitsHydra) ReadFromHydra(pmi);
  shutdown(pmi, SHUT_WR);
  while (ReadFromHydra(pmi)) continue;
}

/* The others go on without this rank. */
static void ShowDeathToMPI(Watcher *w)
{
  if (w->pmi >= 0) TellHydra(w->child.status, w->pmi);
  AwaitCommand(w, w->pmi >= 0 ? INFINITY : BEFORE_MPI_ACTS);
  ChildLetGo(&w->child);
  if (w->pmi < 0) raise(SIGKILL); /* ULFM wants to see the death itself */
}

static void Conclude(Watcher *w)
{
  const Report end = Judge(w);

  if (w->dismissed && end.kind == REPORT_KILLED) return; /* MPI has ended it for a cause that lies elsewhere */
  Tell(w, end.kind, end.code);
  if (end.kind == REPORT_KILLED && end.phase == RPIPE_PHASE_PROTECTED) {
    ShowDeathToMPI(w);
    return;
  }
  AwaitCommand(w, INFINITY);
  if (end.lingers) Tell(w, end.kind, Judge(w).code);
  ChildLetGo(&w->child);
  for (const double deadline = Now() + BEFORE_MPI_ACTS; (end.code || end.kind != REPORT_EXITED) && Now() < deadline; ObeyLauncher(w))
    Turn(w);
  /* Hydra's mpiexec dies if the daemon has gone when it passes on the end of an empty input. */
  if (!end.process && w->pmi >= 0) poll(&(struct pollfd){STDIN_FILENO, POLLIN, 0}, 1, INPUT_MILLISECONDS);
}

static int CallLauncher(const char token[])
{
  int connection = getenv(ENV_LINK_FD) ? NumberInVariable(ENV_LINK_FD) : LocalConnect(token, LOCAL_AGENT);

  if (connection < 0) connection = LocalConnect(token, LOCAL_MONITOR);
  if (connection < 0) unsetenv(RPIPE_ENV_SWEPT_DIR); /* nobody on this host would do it */
  if (connection < 0 && getenv(ENV_INVITATION)) connection = LifelineCall(getenv(ENV_INVITATION), NULL, "");
  fcntl(connection, F_SETFD, FD_CLOEXEC);
  return connection;
}

int RunWatcher(const char token[], char *program[])
{
  const int   signals = OpenSignals((int[]){JOB_SIGNALS, SIGCHLD, SIGPIPE, SIGTSTP, SIGCONT, SIGABRT, SIGURG, SIGXCPU, 0});
  const char *pmi     = getenv("PMI_FD");
  Watcher     w       = {.signals = signals, .daemon = getppid(), .pmi = pmi ? atoi(pmi) : -1, .signalled = -INFINITY, .killAt = INFINITY};
  const int   connection = OwnProcess() < 0 ? -1 : CallLauncher(token);

  if (connection < 0) {
    Say("warning: process %d on %s cannot reach the launcher, and runs unwatched", OwnProcess(), OwnHostName());
    ExecuteCommand(program);
  }
  w.link          = LinkOpen(connection, connection);
  w.tunnelled     = getenv(ENV_LINK_FD);
  w.hearsOfDeaths = pmi && NumberInVariable(RPIPE_ENV_IN_PLACE);
  if (NumberInVariable(RPIPE_ENV_RESTARTS_LEFT) && !NumberInVariable(RPIPE_ENV_IN_PLACE))
    w.stallLooks = NumberInVariable(RPIPE_ENV_TIMEOUT) / LOOK_SECONDS;
  prctl(PR_SET_PDEATHSIG, SIGCHLD);
  w.child = ChildStart(token, program);
  Tell(&w, REPORT_STARTED, 0);
  WatchUntilTheEnd(&w);
  Conclude(&w);
  exit(0);
}
