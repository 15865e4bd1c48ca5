#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>
#include "tools/run/agent/ranks.h"
#include "tools/run/base/pmix.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/base/stream.h"

typedef struct Rank {
  struct Rank *next;
  int          process;
  pid_t        watcher; /* 0 once it has ended */
  int          watcherStatus;
  bool         reported;
  Stream       streams[STREAM_COUNT];
  int          listener; /* for PMIx, until the rank has called */
  int          news;     /* to the watcher */
  size_t       newsSent;
} Rank;

/* Which end of a channel is whose. */
enum {
  OURS,
  THEIRS
};

static void OpenPipe(int ends[2], bool weWrite)
{
  int made[2];

  if (pipe2(made, O_CLOEXEC)) Die(1, "cannot make a pipe for a rank");
  ends[OURS]   = made[weWrite];
  ends[THEIRS] = made[!weWrite];
}

static bool OpenTerminal(int ends[2])
{
  struct termios mode;

  ends[OURS]   = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);
  ends[THEIRS] = ends[OURS] < 0 || unlockpt(ends[OURS]) ? -1 : open(ptsname(ends[OURS]), O_RDWR | O_NOCTTY | O_CLOEXEC);
  if (ends[THEIRS] < 0 || tcgetattr(ends[THEIRS], &mode)) {
    Close(&ends[OURS]);
    Close(&ends[THEIRS]);
    return false;
  }
  cfmakeraw(&mode);
  tcsetattr(ends[THEIRS], TCSANOW, &mode);
  return true;
}

/* The rank has the stub's environment, except for what describes a host or a session. */
static void AdoptVariable(char variable[])
{
  const char *const *own  = LIST("SLURM", "SSH_", "HOSTNAME=", "DISPLAY=");
  char              *name = Text("%.*s", (int)strcspn(variable, "="), variable);

  while (*own && !StartsWith(variable, *own)) own++;
  if (!*own || !getenv(name)) putenv(variable);
  free(name);
}

static void HandDown(const char name[], int descriptor)
{
  fcntl(descriptor, F_SETFD, 0);
  setenv(name, Text("%d", descriptor), 1);
}

static _Noreturn void ExecuteWatcher(char *strings[], int ends[STREAM_COUNT][2], int listener, int news, pid_t agent)
{
  char **arguments = strings + 3, **environment = arguments + atoi(strings[2]);

  if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != agent) _exit(1);
  signal(SIGUSR1, SIG_IGN); /* Hydra's news of a death may come before the watcher is ready */
  setsid();
  for (int stream = STREAM_INPUT; stream <= STREAM_ERROR; stream++) dup2(ends[stream][THEIRS], stream);
  for (char **variable = environment; *variable; variable++) AdoptVariable(*variable);
  *environment = NULL;
  if (ends[STREAM_PMI][THEIRS] >= 0) HandDown("PMI_FD", ends[STREAM_PMI][THEIRS]);
  if (listener >= 0) PmixRedirect(listener);
  HandDown(ENV_NEWS_FD, news);
  RestoreFileLimit();
  UnblockSignals();
  if (chdir(strings[0])) Die(1, Text("cannot enter %s on %s", strings[0], OwnHostName()));
  execv(OwnPath(), arguments);
  Die(127, OwnPath());
}

static void StartRank(Ranks *ranks, const Message *message)
{
  const pid_t self                  = getpid();
  Words       strings               = {0};
  int         ends[STREAM_COUNT][2] = {[STREAM_PMI] = {-1, -1}}, news[2];

  for (size_t at = 0; at < message->size; at += strlen(message->data + at) + 1) AddWord(&strings, message->data + at);
  if (strings.count < 3 || strings.count < 3 + atoi(strings.items[2])) exit(1);
  const char *flags = strings.items[1];
  Rank       *rank  = Allocate(1, sizeof *rank);

  OpenPipe(ends[STREAM_INPUT], true);
  if (!strchr(flags, START_TERMINAL) || !OpenTerminal(ends[STREAM_OUTPUT])) OpenPipe(ends[STREAM_OUTPUT], false);
  OpenPipe(ends[STREAM_ERROR], false);
  OpenPipe(news, true);
  if (strchr(flags, START_PMI) && socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends[STREAM_PMI])) Die(1, "cannot make a socket");
  *rank          = (Rank){.next = ranks->ranks, .process = message->number, .news = news[OURS]};
  rank->listener = strchr(flags, START_PMIX) ? PmixListen() : -1;
  rank->watcher  = fork();
  if (rank->watcher < 0) Die(1, "cannot start a rank");
  if (!rank->watcher) ExecuteWatcher(strings.items, ends, rank->listener, news[THEIRS], self);
  for (int stream = 0; stream < STREAM_COUNT; stream++) {
    rank->streams[stream] = StreamOpen(ranks->link, rank->process * STREAM_COUNT + stream, ends[stream][OURS], stream != STREAM_INPUT);
    Close(&ends[stream][THEIRS]);
  }
  Close(&news[THEIRS]);
  MakeNonblocking(rank->news);
  free(strings.items);
  ranks->ranks = rank;
  ranks->count++;
}

void RanksTake(Ranks *ranks, const Message *message)
{
  if (message->kind == MESSAGE_START) StartRank(ranks, message);
  if (message->kind == MESSAGE_PROCESS_LOST) BufferAppend(&ranks->lost, &message->number, sizeof(int));
  for (Rank *rank = ranks->ranks; rank; rank = rank->next) {
    if (IsStreamMessage(message) && message->number / STREAM_COUNT == rank->process)
      StreamTake(&rank->streams[message->number % STREAM_COUNT], message);
    else if (message->kind == MESSAGE_SIGNAL && message->number == rank->process && rank->watcher)
      if (kill(-rank->watcher, MessageInt(message))) kill(rank->watcher, MessageInt(message)); /* it has no group yet */
  }
}

void RanksPrepare(const Ranks *ranks, Poller *poller)
{
  for (const Rank *rank = ranks->ranks; rank; rank = rank->next) {
    for (int stream = 0; stream < STREAM_COUNT; stream++) StreamPrepare(&rank->streams[stream], poller);
    PollerAdd(poller, rank->listener, POLLIN);
  }
}

static void Reap(Ranks *ranks)
{
  int status;

  for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;)
    for (Rank *rank = ranks->ranks; rank; rank = rank->next) {
      if (rank->watcher != child) continue;
      rank->watcher       = 0;
      rank->watcherStatus = status;
      for (int stream = 0; stream < STREAM_COUNT; stream++) rank->streams[stream].draining = true;
      Close(&rank->listener);
      Close(&rank->news);
    }
}

static void AcceptRank(Rank *rank, Link *link)
{
  const int connection = PmixAccept(rank->listener);

  if (connection < 0) return;
  Close(&rank->listener);
  rank->streams[STREAM_PMI] = StreamOpen(link, rank->streams[STREAM_PMI].number, connection, true);
  LinkSend(link, MESSAGE_CONNECTED, rank->process, NULL, 0);
}

static void PassNewsOn(Rank *rank, const Buffer *lost)
{
  while (rank->news >= 0 && rank->newsSent < lost->size && write(rank->news, lost->bytes + rank->newsSent, sizeof(int)) > 0)
    rank->newsSent += sizeof(int);
}

void RanksTransfer(Ranks *ranks, const Poller *poller)
{
  Reap(ranks);
  for (Rank *rank = ranks->ranks; rank; rank = rank->next) {
    Stream *streams = rank->streams;
    bool    reading = false;

    if (PollerReady(poller, rank->listener)) AcceptRank(rank, ranks->link);
    PassNewsOn(rank, &ranks->lost);
    for (int stream = 0; stream < STREAM_COUNT; stream++) {
      StreamTransfer(&streams[stream], poller);
      reading |= streams[stream].reading;
    }
    if (StreamIsDelivered(&streams[STREAM_INPUT])) StreamClose(&streams[STREAM_INPUT]);
    if (StreamIsDelivered(&streams[STREAM_PMI])) shutdown(streams[STREAM_PMI].descriptor, SHUT_WR);
    if (rank->watcher || reading || rank->reported) continue;
    LinkSend(ranks->link, rank->watcherStatus ? MESSAGE_PROCESS_LOST : MESSAGE_ENDED, rank->process, NULL, 0);
    rank->reported = true;
  }
}
