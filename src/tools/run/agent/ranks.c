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
#include "tools/run/base/report.h"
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

static void OpenPair(int ends[2])
{
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) Die(1, "cannot make a socket for a rank");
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
  const char *const *own =
    LIST("SLURMD_", "SLURM_STEP", "SLURM_TOPOLOGY_",
         "SLURM_CPUS_ON_NODE=", "SLURM_GPUS_ON_NODE=", "CUDA_VISIBLE_DEVICES=", "ROCR_VISIBLE_DEVICES=", "SSH_", "HOSTNAME=", "DISPLAY=");
  char *name = Text("%.*s", (int)strcspn(variable, "="), variable);

  while (*own && !StartsWith(variable, *own)) own++;
  if (!*own || !getenv(name)) putenv(variable);
  free(name);
}

static void HandDown(const char name[], int descriptor)
{
  fcntl(descriptor, F_SETFD, 0);
  setenv(name, Text("%d", descriptor), 1);
}

static _Noreturn void ExecuteWatcher(const Place *place, char *strings[], int ends[STREAM_COUNT][2], int listener, int link, pid_t agent)
{
  char **arguments = strings + 3, **environment = arguments + atoi(strings[2]);

  if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != agent) _exit(1);
  setsid();
  for (int stream = STREAM_INPUT; stream <= STREAM_ERROR; stream++) dup2(ends[stream][THEIRS], stream);
  unsetenv("SLURM_CPU_BIND"); /* it speaks of the agent */
  for (char **variable = environment; *variable; variable++) AdoptVariable(*variable);
  *environment = NULL;
  if (ends[STREAM_PMI][THEIRS] >= 0) HandDown("PMI_FD", ends[STREAM_PMI][THEIRS]);
  if (listener >= 0) PmixRedirect(listener);
  HandDown(ENV_LINK_FD, link);
  BecomeSlurmTask(place);
  RestoreFileLimit();
  if (chdir(strings[0])) Die(1, Text("cannot enter %s on %s", strings[0], OwnHostName()));
  execv(OwnPath(), arguments);
  Die(127, OwnPath());
}

static void StartRank(Ranks *ranks, const Message *message)
{
  const pid_t self                  = getpid();
  Words       strings               = {0};
  int         ends[STREAM_COUNT][2] = {[STREAM_PMI] = {-1, -1}}, link[2];
  Place       place;

  for (size_t at = sizeof place; at < message->size; at += strlen(message->data + at) + 1) AddWord(&strings, message->data + at);
  if (strings.count < 3 || strings.count < 3 + atoi(strings.items[2])) exit(1);
  memcpy(&place, message->data, sizeof place);
  const char *flags = strings.items[1];
  Rank       *rank  = Allocate(1, sizeof *rank);

  OpenPipe(ends[STREAM_INPUT], true);
  if (!strchr(flags, START_TERMINAL) || !OpenTerminal(ends[STREAM_OUTPUT])) OpenPipe(ends[STREAM_OUTPUT], false);
  OpenPipe(ends[STREAM_ERROR], false);
  OpenPair(link);
  if (strchr(flags, START_PMI)) OpenPair(ends[STREAM_PMI]);
  *rank          = (Rank){.next = ranks->ranks, .process = message->number};
  rank->listener = strchr(flags, START_PMIX) ? PmixListen() : -1;
  rank->watcher  = fork();
  if (rank->watcher < 0) Die(1, "cannot start a rank");
  if (!rank->watcher) ExecuteWatcher(&place, strings.items, ends, rank->listener, link[THEIRS], self);
  for (int stream = 0; stream < STREAM_COUNT; stream++) {
    rank->streams[stream] = StreamOpen(ranks->link, rank->process * STREAM_COUNT + stream, ends[stream][OURS], stream != STREAM_INPUT);
    Close(&ends[stream][THEIRS]);
  }
  Close(&link[THEIRS]);
  Link *watcher = SwitchboardAdd(ranks->watchers, link[OURS], rank->process);

  for (size_t i = 0; i < ranks->lost.size / sizeof(int); i++)
    LinkSend(watcher, MESSAGE_PROCESS_LOST, ((int *)ranks->lost.bytes)[i], NULL, 0);
  free(strings.items);
  ranks->ranks = rank;
  ranks->count++;
}

bool RanksTake(Ranks *ranks, const Message *message)
{
  Signal     sent;
  const bool kills = message->kind == MESSAGE_SIGNAL && MessageRead(message, &sent, sizeof sent) && sent.number == SIGKILL;

  if (message->kind == MESSAGE_START) StartRank(ranks, message);
  if (message->kind == MESSAGE_PROCESS_LOST) BufferAppend(&ranks->lost, &message->number, sizeof(int));
  for (Rank *rank = ranks->ranks; rank; rank = rank->next) {
    if (IsStreamMessage(message) && message->number / STREAM_COUNT == rank->process)
      StreamTake(&rank->streams[message->number % STREAM_COUNT], message);
    else if (kills && message->number == rank->process && rank->watcher) kill(rank->watcher, SIGKILL);
  }
  return kills;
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
      /* Like mpiexec, wait for the output of what a script has left running. */
      for (int stream = 0; stream < STREAM_COUNT; stream++) rank->streams[stream].draining = status || stream == STREAM_PMI;
      Close(&rank->listener);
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

void RanksTransfer(Ranks *ranks, const Poller *poller)
{
  Reap(ranks);
  for (Rank *rank = ranks->ranks; rank; rank = rank->next) {
    Stream *streams = rank->streams;
    bool    reading = false;

    if (PollerReady(poller, rank->listener)) AcceptRank(rank, ranks->link);
    for (int stream = 0; stream < STREAM_COUNT; stream++) {
      StreamTransfer(&streams[stream], poller);
      reading |= streams[stream].reading;
    }
    if (StreamIsDelivered(&streams[STREAM_INPUT])) StreamClose(&streams[STREAM_INPUT]);
    if (StreamIsDelivered(&streams[STREAM_PMI])) shutdown(streams[STREAM_PMI].descriptor, SHUT_WR);
    if (rank->watcher || reading || rank->reported || SwitchboardHolds(ranks->watchers, rank->process)) continue;
    LinkSend(ranks->link, rank->watcherStatus ? MESSAGE_PROCESS_LOST : MESSAGE_ENDED, rank->process, NULL, 0);
    rank->reported = true;
  }
}
