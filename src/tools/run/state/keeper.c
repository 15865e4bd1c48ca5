#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/state/keeper.h"

/* Seconds for the save that nobody waits for, for a child that was killed to go, and between two signs of progress. */
static const double FOR_LAST_SAVE = TO_OBEY_SIGNAL - 5, TO_GO = 1, BETWEEN_SIGNS = 0.25;

static struct {
  Link    link;
  Archive archive;
  Errand  current, next;
  pid_t   child;
  bool    dismissed;
} keeper;

static void Answer(Outcome outcome)
{
  LinkSend(&keeper.link, MESSAGE_OUTCOME, NO_HOST, &outcome, sizeof outcome);
  LinkFlush(&keeper.link, 1);
}

static void ShowProgress(void)
{
  static double shown = -INFINITY;

  if (Now() < shown + BETWEEN_SIGNS) return;
  shown = Now();
  Answer((Outcome){.serial = keeper.current.serial});
}

static _Noreturn void RunErrand(const Errand *errand)
{
  Archive *archive = &keeper.archive;

  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (errand->kind == ERRAND_SAVE) ArchiveSave(archive);
  else if (errand->kind == ERRAND_FETCH) ArchiveFetch(archive, errand->first, errand->count, errand->workers);
  else if (errand->kind == ERRAND_ERASE) ArchiveErase(archive);
  Outcome outcome = {.serial = errand->serial, .done = true, .found = archive->found, .lacking = archive->lacking};

  memcpy(outcome.trouble, archive->trouble, sizeof outcome.trouble);
  Answer(outcome);
  _exit(0);
}

static void EndErrand(void)
{
  if (keeper.child <= 0) return;
  kill(keeper.child, SIGKILL);
  for (const double end = Now() + TO_GO; !waitpid(keeper.child, NULL, WNOHANG) && Now() < end;) usleep(1000);
  keeper.child = 0;
}

static void TakeErrand(const Errand *errand)
{
  if (errand->kind == ERRAND_DISMISS) EndErrand();
  keeper.dismissed |= errand->kind == ERRAND_DISMISS;
  if (errand->serial || (!keeper.next.kind && !keeper.dismissed)) keeper.next = *errand;
}

static void Turn(Poller *poller, int signals)
{
  Message message;
  Errand  errand;
  int     result = 1;

  if (!keeper.child && keeper.next.kind) {
    keeper.current = keeper.next;
    keeper.next    = (Errand){0};
    if (!(keeper.child = fork())) RunErrand(&keeper.current);
  }
  PollerAdd(poller, signals, POLLIN);
  LinkPrepare(&keeper.link, poller);
  PollerWait(poller, INFINITY);
  while (NextSignal(signals, NULL)) continue;
  if (keeper.child < 0 || (keeper.child && waitpid(keeper.child, &result, WNOHANG))) {
    keeper.child = 0;
    if (result) Answer((Outcome){.serial = keeper.current.serial, .done = true, .trouble = "the process that copies has died"});
  }
  LinkTransfer(&keeper.link, poller);
  while (LinkNext(&keeper.link, &message))
    if (MessageRead(&message, &errand, sizeof errand)) TakeErrand(&errand);
}

static _Noreturn void RunKeeper(int connection)
{
  Poller poller = {0};

  setsid();
  CloseAllBut(connection);
  const int signals = OpenSignals((int[]){JOB_SIGNALS, SIGCHLD, SIGPIPE, SIGXFSZ, 0});

  keeper.link = LinkOpen(connection, connection);
  while (!keeper.link.closed) Turn(&poller, signals);
  keeper.next = (Errand){.kind = ERRAND_SAVE};
  for (const double end = Now() + FOR_LAST_SAVE; !keeper.dismissed && (keeper.child || keeper.next.kind) && Now() < end;)
    Turn(&poller, signals);
  EndErrand();
  _exit(0);
}

Link StartKeeper(const char folder[], const char stateDirectory[], uint64_t launcher)
{
  int ends[2];

  if (!*folder || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) return NO_LINK;
  const pid_t between = fork();

  keeper.archive = (Archive){.folder = folder, .stateDirectory = stateDirectory, .launcher = launcher, .showProgress = ShowProgress};
  if (!between && !fork()) RunKeeper(ends[1]);
  if (!between) _exit(0);
  if (between > 0) waitpid(between, NULL, 0);
  close(ends[1]);
  return LinkOpen(ends[0], ends[0]);
}

void KeeperTransfer(Link *link, const Poller *poller, Link *upstream, int host)
{
  Message message;

  LinkTransfer(link, poller);
  while (LinkNext(link, &message))
    if (upstream) LinkSend(upstream, message.kind, host, message.data, message.size);
}

void EndKeeper(Link *link)
{
  Poller poller = {0};

  LinkFlush(link, 1);
  if (!link->closed) shutdown(link->out, SHUT_WR);
  for (const double end = Now() + FOR_LAST_SAVE + 2 * TO_GO; !link->closed && Now() < end; KeeperTransfer(link, &poller, NULL, NO_HOST)) {
    LinkPrepare(link, &poller);
    PollerWait(&poller, INFINITY);
  }
  PollerFree(&poller);
  LinkClose(link);
}
