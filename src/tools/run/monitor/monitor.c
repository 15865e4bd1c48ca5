#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/base/lifeline.h"
#include "tools/run/base/local.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/monitor/monitor.h"
#include "tools/run/monitor/tunnel.h"
#include "tools/run/start/command.h"

/* Seconds for an agent that has answered MESSAGE_END to finish, and for its ssh or srun to go after it. */
static const double TO_FINISH = 6, SHELL_TO_GO = 0.5;

typedef struct {
  enum {
    AGENT_GONE,
    AGENT_STARTING,
    AGENT_UP,
    AGENT_FINISHING
  } state;
  pid_t  shell;
  double deadline; /* for its next word */
} Agent;

typedef struct {
  const Job  *job;
  double      timeout;
  Link        launcher;
  Agent      *agents; /* one for each host, as are the links */
  Link       *links;
  Switchboard watchers;  /* that have no agent */
  Tunnel     *tunnel;    /* or NULL */
  Lifelines  *lifelines; /* or NULL */
  Family      shells;    /* that have not gone by themselves */
  bool        ending, sweeps;
} Watch;

static void StartAgent(Watch *w, int host, const char token[])
{
  int toAgent[2], fromAgent[2];

  if (pipe2(toAgent, O_CLOEXEC) || pipe2(fromAgent, O_CLOEXEC)) Die(1, "cannot make a pipe to an agent");
  w->agents[host] = (Agent){AGENT_STARTING, fork(), Now() + START_WITHIN * w->timeout};
  if (w->agents[host].shell < 0) Die(1, "cannot start an agent");
  if (!w->agents[host].shell) {
    dup2(toAgent[0], STDIN_FILENO);
    dup2(fromAgent[1], STDOUT_FILENO);
    RestoreFileLimit();
    ExecuteAgent(w->job, &w->job->hosts.items[host]);
  }
  close(toAgent[0]);
  close(fromAgent[1]);
  w->links[host] = LinkOpen(fromAgent[0], toAgent[1]);
  if (w->lifelines) {
    const Invitation invitation = LifelinesInvite(w->lifelines, host);

    LinkSend(&w->links[host], MESSAGE_INVITATION, 0, &invitation, sizeof invitation);
  }
  LinkSendText(&w->links[host], MESSAGE_HELLO, 0, token);
}

static void DropAgent(Watch *w, int host)
{
  w->agents[host].state = AGENT_GONE;
  LinkClose(&w->links[host]);
}

static void LoseHost(Watch *w, int host)
{
  const bool wasUp = w->agents[host].state == AGENT_UP;
  char       cause[64];

  if (w->links[host].closed) snprintf(cause, sizeof cause, wasUp ? "its connection closed" : "its agent could not be started");
  else if (wasUp) snprintf(cause, sizeof cause, "it was silent for %g s", w->timeout);
  else snprintf(cause, sizeof cause, "its agent did not start within %g s", START_WITHIN * w->timeout);
  LinkSendText(&w->launcher, MESSAGE_HOST_LOST, host, cause);
  DropAgent(w, host);
  if (w->tunnel) TunnelLoseHost(w->tunnel, host);
  FamilyAdd(&w->shells, w->agents[host].shell); /* it is reaped only at the end, so the id is still its own */
  kill(w->agents[host].shell, SIGKILL);
}

static void TakeMessage(Watch *w, int host, const Message *message)
{
  Agent *agent = &w->agents[host];

  if (message->kind == MESSAGE_HELLO) {
    agent->state = AGENT_UP;
    LinkSend(&w->launcher, MESSAGE_HOST_UP, host, NULL, 0);
  } else if (message->kind == MESSAGE_HEARTBEAT) LinkSend(&w->links[host], MESSAGE_HEARTBEAT, 0, NULL, 0);
  else if (message->kind == MESSAGE_END) agent->state = AGENT_FINISHING;
  else if (message->kind == MESSAGE_REPORT || message->kind == MESSAGE_HOST_SIGNALLED)
    LinkSend(&w->launcher, message->kind, host, message->data, message->size);
  else if (w->tunnel) TunnelTake(w->tunnel, host, message);
  agent->deadline = Now() + (agent->state == AGENT_FINISHING ? TO_FINISH : w->timeout);
}

static void ServeAgent(Watch *w, int host, const Poller *poller)
{
  Link   *link = &w->links[host];
  Message message;

  LinkTransfer(link, poller);
  while (LinkNext(link, &message)) TakeMessage(w, host, &message);
  if (w->lifelines && LifelineIsCut(w->lifelines, host)) link->closed = true;
  if (!link->closed && Now() < w->agents[host].deadline) return;
  if (w->agents[host].state == AGENT_FINISHING) DropAgent(w, host);
  else LoseHost(w, host);
}

static void PassDown(Watch *w, const Message *message)
{
  if (w->ending) return;
  w->ending = message->kind == MESSAGE_END;
  w->sweeps = w->ending && message->number;
  for (int host = 0; host < w->job->hosts.count; host++) LinkPassOn(&w->links[host], message);
  if (w->ending) SwitchboardClose(&w->watchers);
  else SwitchboardTake(&w->watchers, message);
}

static void ServeLauncher(Watch *w, const Poller *poller)
{
  Message message;

  LinkTransfer(&w->launcher, poller);
  while (LinkNext(&w->launcher, &message)) PassDown(w, &message);
  if (w->launcher.closed) PassDown(w, &(Message){.kind = MESSAGE_END, .number = true});
}

/* Returns false once there is nothing left to wait for. */
static bool Turn(Watch *w, Poller *poller)
{
  const int hosts    = w->job->hosts.count;
  double    deadline = INFINITY;
  bool      busy     = !w->ending;

  if (w->tunnel) TunnelPrepare(w->tunnel, poller);
  if (w->lifelines) LifelinesPrepare(w->lifelines, poller);
  SwitchboardPrepare(&w->watchers, poller);
  LinkPrepare(&w->launcher, poller);
  for (int host = 0; host < hosts; host++) {
    if (w->agents[host].state == AGENT_GONE) continue;
    LinkPrepare(&w->links[host], poller);
    if (w->agents[host].deadline < deadline) deadline = w->agents[host].deadline;
    busy = true;
  }
  if (!busy) return false;
  PollerWait(poller, deadline - Now());
  SwitchboardTransfer(&w->watchers, poller);
  ServeLauncher(w, poller);
  if (w->lifelines) LifelinesTransfer(w->lifelines, poller);
  for (int host = 0; host < hosts; host++)
    if (w->agents[host].state != AGENT_GONE) ServeAgent(w, host, poller);
  if (w->tunnel) TunnelTransfer(w->tunnel, poller);
  return true;
}

static void EndShells(Watch *w)
{
  const double deadline = Now() + SHELL_TO_GO;

  for (Agent *agent = w->agents; agent < w->agents + w->job->hosts.count; agent++) {
    pid_t ended = 0;

    while (agent->shell && !(ended = waitpid(agent->shell, NULL, WNOHANG)) && Now() < deadline) usleep(1000);
    if (agent->shell && !ended) FamilyAdd(&w->shells, agent->shell);
  }
  FamilyEnd(&w->shells);
}

static _Noreturn void RunMonitor(const Job *job, const char token[], int launcher)
{
  const Hosts *hosts  = &job->hosts;
  const bool   bySrun = job->remoteShell && !strcmp(job->remoteShell, SHELL_SRUN);
  Watch        w      = {.job = job, .timeout = job->nodeTimeout ? (double)job->nodeTimeout : INFINITY};
  Poller       poller = {0};

  /* It ends when the launcher does, and not before it has cleaned up. */
  close(OpenSignals((int[]){JOB_SIGNALS, SIGTSTP, SIGPIPE, 0}));
  RaiseFileLimit();
  w.launcher = LinkOpen(launcher, launcher);
  w.agents   = Allocate(hosts->count, sizeof(Agent));
  w.links    = Allocate(hosts->count, sizeof(Link));
  w.watchers = (Switchboard){.upstream = &w.launcher, .listener = LocalListen(token, LOCAL_MONITOR)};
  if (bySrun || (!job->remoteShell && !job->onOneMachine)) w.lifelines = LifelinesOpen(hosts->count, &w.watchers);
  if (job->tunnelled) w.tunnel = TunnelOpen(hosts, w.links, &w.launcher, token);
  LinkSendText(&w.launcher, MESSAGE_INVITATION, 0, w.lifelines ? LifelinesInviteWatchers(w.lifelines) : "");
  for (int host = 0; host < hosts->count; host++) {
    w.links[host] = (Link){.in = -1, .out = -1, .closed = true};
    if (job->remoteShell && HostIsUsed(&hosts->items[host])) StartAgent(&w, host, token);
  }
  while (Turn(&w, &poller)) continue;
  LinkFlush(&w.launcher, TO_FINISH);
  EndShells(&w);
  if (w.sweeps) EndLaunch(token);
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
