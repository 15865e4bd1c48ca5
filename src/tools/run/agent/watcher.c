/*
  The parent of one rank. It reports how the rank ended, which mpiexec's status does not tell. It also hides a death by a
  signal from Hydra, which would end the whole job for it, whatever its flags.
*/
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/agent/activity.h"
#include "tools/run/agent/agent.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/base/util.h"

/* Time for a report to reach the launcher before MPI reacts to this exit by ending the job. */
static const useconds_t REPORT_MICROSECONDS = 300000;
static const int        HYDRA_MILLISECONDS  = 2000;

typedef struct {
  const char        *token;
  const RPipeStatus *status;
  pid_t              rank;
  int                signals;
  int                news;   /* from the agent, in a tunnelled launch */
  Buffer             lost;   /* an int for each process that it has named */
  bool               ending; /* the watcher itself was told to end */
} Watcher;

static void Tell(const Watcher *w, int event, int code)
{
  Report report = {.event = event, .process = OwnProcess(), .code = code, .phase = w->status->phase, .workers = w->status->workers};

  report.lastWorker = w->status->lastWorker;
  ReportWrite(w->token, &report);
}

/* mpiexec puts its own directory, often /usr/bin, ahead of the user's. */
static void RestorePath(void)
{
  const char *path = getenv("PATH"), *users = getenv(ENV_PATH);

  if (path && users && strstr(path, users)) setenv("PATH", users, 1);
  unsetenv(ENV_PATH);
}

static _Noreturn void ExecuteRank(const Watcher *w, char *program[], int statusFile, pid_t watcher, pid_t daemon)
{
  int word = 0;

  if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != watcher) _exit(1);
  UnblockSignals();
  RestorePath();
  unsetenv(ENV_NEWS_FD);
  setenv(ENV_TOKEN, w->token, 1);
  setenv(RPIPE_ENV_PHASE_FD, Text("%d", statusFile), 1);
  setenv(RPIPE_ENV_NODE, Text("%d", (int)daemon), 0); /* the ranks under one agent, or one of MPI's daemons, die with it */
  do ++program[word++];                               /* past the prefix that hid it from mpiexec */
  while (program[word]);
  execvp(program[0], program);
  if (errno == ENOENT && !strchr(program[0], '/')) execv(program[0], program); /* Open MPI's mpiexec looks here too */
  Die(errno == ENOENT ? 127 : 126, program[0]);
}

/*
  Nobody is left to say in which phase a process of a lost host was, so each survivor is judged instead. Outside a protected solve
  it cannot do without a worker, and it may be in a call that never notices. Returns such a process, or -1.
*/
static int FindMissedProcess(const Watcher *w)
{
  const RPipePhase phase = w->status->phase;
  const int       *lost  = (const int *)w->lost.bytes;

  if (phase == RPIPE_PHASE_PROTECTED || phase == RPIPE_PHASE_GAVE_UP) return -1;
  for (size_t i = 0; i < w->lost.size / sizeof(int); i++)
    if (phase <= RPIPE_PHASE_IN_PETSC || lost[i] >= RPIPE_MOST_PROCESSES || w->status->isWorker[lost[i]]) return lost[i];
  return -1;
}

static void TakeNews(Watcher *w)
{
  int           processes[256];
  const ssize_t size = read(w->news, processes, sizeof processes);

  if (size > 0) BufferAppend(&w->lost, processes, (size_t)size);
  else Close(&w->news);
}

/* Returns the rank's wait status. */
static int WatchRank(Watcher *w)
{
  Observer observer = {0};
  bool     stranded = false;
  int      result;

  while (waitpid(w->rank, &result, WNOHANG) != w->rank) {
    struct pollfd sources[] = {{w->signals, POLLIN, 0}, {w->news, POLLIN, 0}};

    poll(sources, LENGTH(sources), w->lost.size ? 100 : 1000 * LOOK_SECONDS / 2);
    for (int number; (number = NextSignal(w->signals));) w->ending |= number == SIGTERM || number == SIGINT || number == SIGHUP;
    if (w->ending) kill(w->rank, SIGKILL);
    if (sources[1].revents) TakeNews(w);
    if (Observe(&observer, w->status)) Tell(w, REPORT_ACTIVITY, (int)observer.activity);
    const int missed = stranded ? -1 : FindMissedProcess(w);

    if (missed < 0) continue;
    Tell(w, REPORT_STRANDED, missed);
    stranded = true;
  }
  return result;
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

int RunWatcher(const char token[], char *program[])
{
  const pid_t self = getpid(), daemon = getppid();
  const int   statusFile = memfd_create("rpipe-status", 0);
  const char *news = getenv(ENV_NEWS_FD), *pmi = getenv("PMI_FD");
  Watcher     w = {.token = token, .news = news ? atoi(news) : -1};

  if (statusFile < 0 || ftruncate(statusFile, sizeof *w.status)) Die(1, "cannot share memory with the rank");
  w.status = mmap(NULL, sizeof *w.status, PROT_READ, MAP_SHARED, statusFile, 0);
  if (w.status == MAP_FAILED) Die(1, "cannot share memory with the rank");
  if (news) fcntl(w.news, F_SETFD, FD_CLOEXEC);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  signal(SIGUSR1, SIG_IGN); /* Hydra's news of a death */
  w.signals = OpenSignals((int[]){SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGUSR2, 0});

  Tell(&w, REPORT_STARTED, 0);
  w.rank = fork();
  if (w.rank < 0) Die(1, "cannot start the rank");
  if (!w.rank) ExecuteRank(&w, program, statusFile, self, daemon);
  const int result = WatchRank(&w);

  free(w.lost.bytes);
  if (w.ending) return news != NULL; /* to an agent, any status but 0 means that there was no report */
  if (WIFSIGNALED(result)) Tell(&w, REPORT_KILLED, WTERMSIG(result));
  else Tell(&w, REPORT_EXITED, WEXITSTATUS(result));
  if (WIFSIGNALED(result) && w.status->phase == RPIPE_PHASE_PROTECTED) {
    if (pmi) TellHydra(w.status, atoi(pmi));
    else raise(SIGKILL); /* ULFM wants to see the death itself */
  } else if (result) usleep(REPORT_MICROSECONDS);
  return 0;
}
