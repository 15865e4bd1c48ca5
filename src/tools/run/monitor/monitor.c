#include <math.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>
#include "tools/run/base/lifeline.h"
#include "tools/run/base/local.h"
#include "tools/run/base/report.h"
#include "tools/run/base/switchboard.h"
#include "tools/run/monitor/monitor.h"
#include "tools/run/monitor/roster.h"
#include "tools/run/state/keeper.h"

/* Seconds for the launcher to take the last messages. */
static const double TO_FLUSH = 6;

typedef struct {
  Job         job; /* whose hosts it places as the launcher says */
  Link        launcher;
  Link        keeper; /* if there are no agents */
  Roster      roster;
  Switchboard watchers;  /* that have no agent */
  Lifelines  *lifelines; /* or NULL */
  const char *invitation;
  bool        ending, sweeps;
  Spent       spent; /* if the job has succeeded */
} Watch;

static void TakePlacement(Watch *w, const Message *message)
{
  Hosts *hosts = &w->job.hosts;

  RosterStopAsking(&w->roster);
  for (int host = 0, counts[2]; host < hosts->count; host++) {
    memcpy(counts, message->data + host * sizeof counts, sizeof counts);
    hosts->items[host].workers = counts[0];
    hosts->items[host].spares  = counts[1];
  }
  if (message->number) {
    HostsNumber(hosts, w->job.workers + w->job.spares);
    w->roster.tunnel = TunnelOpen(hosts, w->roster.links, &w->launcher, w->roster.token);
  }
  LinkSendText(&w->launcher, MESSAGE_INVITATION, 0, w->invitation);
}

static void PassDown(Watch *w, const Message *message)
{
  if (w->ending) return;
  w->ending = message->kind == MESSAGE_END;
  w->sweeps = w->ending && message->number;
  if (w->ending) MessageRead(message, &w->spent, sizeof w->spent);
  if (w->ending) RosterStopAsking(&w->roster);
  for (int host = 0; host < w->job.hosts.count; host++) LinkPassOn(&w->roster.links[host], message);
  if (w->ending) SwitchboardClose(&w->watchers);
  else SwitchboardTake(&w->watchers, message);
}

static void ServeLauncher(Watch *w, const Poller *poller)
{
  Message message;

  LinkTransfer(&w->launcher, poller);
  while (LinkNext(&w->launcher, &message)) {
    if (message.kind == MESSAGE_PLACEMENT) TakePlacement(w, &message);
    else if (message.kind == MESSAGE_ERRAND) LinkPassOn(w->job.remoteShell ? &w->roster.links[message.number] : &w->keeper, &message);
    else PassDown(w, &message);
  }
  if (w->launcher.closed) PassDown(w, &(Message){.kind = MESSAGE_END, .number = true});
}

static void ServeCallers(Watch *w, const Poller *poller)
{
  Caller caller;

  for (int connection; w->lifelines && (connection = LifelinesNext(w->lifelines, poller, &caller)) >= 0;) {
    if (*caller.host) RosterTakeCall(&w->roster, caller.host, connection);
    else SwitchboardAdd(&w->watchers, connection, -1);
  }
}

/* Returns false once there is nothing left to wait for. */
static bool Turn(Watch *w, Poller *poller)
{
  Tunnel *tunnel = w->roster.tunnel;

  if (tunnel) TunnelPrepare(tunnel, poller);
  if (w->lifelines) LifelinesPrepare(w->lifelines, poller);
  SwitchboardPrepare(&w->watchers, poller);
  LinkPrepare(&w->launcher, poller);
  LinkPrepare(&w->keeper, poller);
  if (!RosterPrepare(&w->roster, poller) && w->ending) return false;
  PollerWait(poller, INFINITY);
  SwitchboardTransfer(&w->watchers, poller);
  RosterTransfer(&w->roster, poller);
  if (tunnel) TunnelTransfer(tunnel, poller);
  KeeperTransfer(&w->keeper, poller, &w->launcher, 0);
  ServeCallers(w, poller);
  ServeLauncher(w, poller);
  return true;
}

static _Noreturn void RunMonitor(const Job *job, const char token[], int launcher)
{
  Watch  w      = {.job = *job, .launcher = LinkOpen(launcher, launcher)};
  Poller poller = {0};

  /* It ends when the launcher does, and not before it has cleaned up. */
  close(OpenSignals((int[]){JOB_SIGNALS, SIGTSTP, SIGPIPE, 0}));
  RaiseFileLimit();
  w.keeper   = StartKeeper(job->archivePath && !job->remoteShell ? job->archivePath : "", job->statePath, HashText(job->name));
  w.watchers = (Switchboard){.upstream = &w.launcher, .listener = LocalListen(token, LOCAL_MONITOR)};
  if (UsesSrun(job) || (!job->remoteShell && !job->onOneMachine)) w.lifelines = LifelinesOpen(job->hosts.count);
  w.invitation = w.lifelines ? LifelinesInvite(w.lifelines) : "";
  w.roster     = RosterOpen(&w.job, token, &w.launcher, w.invitation);
  while (Turn(&w, &poller)) continue;
  LinkFlush(&w.launcher, TO_FLUSH);
  RosterClose(&w.roster);
  if (w.sweeps) EndLaunch(token);
  if (w.spent.launcher) RemoveSpentFiles(job->statePath, &w.spent);
  EndKeeper(&w.keeper);
  _exit(0);
}

Monitor StartMonitor(const Job *job, const char token[], int errors)
{
  int ends[2];

  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) Die(1, "cannot start the monitor");
  const pid_t monitor = fork();

  if (monitor < 0) Die(1, "cannot start the monitor");
  close(ends[monitor ? 1 : 0]);
  if (!monitor) {
    SayInto(NULL);
    dup2(errors, STDOUT_FILENO);
    dup2(errors, STDERR_FILENO);
    RunMonitor(job, token, ends[1]);
  }
  close(errors);
  return (Monitor){monitor, LinkOpen(ends[0], ends[0])};
}
