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
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/monitor/monitor.h"
#include "tools/run/monitor/tunnel.h"
#include "tools/run/start/command.h"

/* Seconds for an agent that has answered MESSAGE_END to finish, and for its ssh or srun to go after it. */
static const double TO_FINISH = 6;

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
  const Job *job;
  double     timeout;
  Link       launcher;
  Agent     *agents; /* one for each host, as are the links */
  Link      *links;
  Tunnel    *tunnel;    /* or NULL */
  Lifelines *lifelines; /* or NULL */
  bool       ending;
} Monitor;

static void StartAgent(Monitor *m, int host, const char token[])
{
  int toAgent[2], fromAgent[2];

  if (pipe2(toAgent, O_CLOEXEC) || pipe2(fromAgent, O_CLOEXEC)) Die(1, "cannot make a pipe to an agent");
  m->agents[host] = (Agent){AGENT_STARTING, fork(), Now() + START_WITHIN * m->timeout};
  if (m->agents[host].shell < 0) Die(1, "cannot start an agent");
  if (!m->agents[host].shell) {
    dup2(toAgent[0], STDIN_FILENO);
    dup2(fromAgent[1], STDOUT_FILENO);
    RestoreFileLimit();
    UnblockSignals();
    ExecuteAgent(m->job, &m->job->hosts.items[host]);
  }
  close(toAgent[0]);
  close(fromAgent[1]);
  m->links[host] = LinkOpen(fromAgent[0], toAgent[1]);
  if (m->lifelines) {
    const Invitation invitation = LifelinesInvite(m->lifelines, host);

    LinkSend(&m->links[host], MESSAGE_INVITATION, 0, &invitation, sizeof invitation);
  }
  LinkSendText(&m->links[host], MESSAGE_HELLO, 0, token);
}

static void DropAgent(Monitor *m, int host)
{
  m->agents[host].state = AGENT_GONE;
  LinkClose(&m->links[host]);
}

static void LoseHost(Monitor *m, int host)
{
  const bool wasUp = m->agents[host].state == AGENT_UP;
  char       cause[64];

  if (m->links[host].closed) snprintf(cause, sizeof cause, wasUp ? "its connection closed" : "its agent could not be started");
  else if (wasUp) snprintf(cause, sizeof cause, "it was silent for %g s", m->timeout);
  else snprintf(cause, sizeof cause, "its agent did not start within %g s", START_WITHIN * m->timeout);
  LinkSendText(&m->launcher, MESSAGE_HOST_LOST, host, cause);
  kill(m->agents[host].shell, SIGKILL); /* it is reaped only after the monitor has gone, so the id is still its own */
  DropAgent(m, host);
  if (m->tunnel) TunnelLoseHost(m->tunnel, host);
}

static void TakeMessage(Monitor *m, int host, const Message *message)
{
  Agent *agent = &m->agents[host];

  if (message->kind == MESSAGE_HELLO) {
    agent->state = AGENT_UP;
    LinkSendText(&m->launcher, MESSAGE_HOST_UP, host, message->data);
  } else if (message->kind == MESSAGE_HEARTBEAT) LinkSend(&m->links[host], MESSAGE_HEARTBEAT, 0, NULL, 0);
  else if (message->kind == MESSAGE_END) agent->state = AGENT_FINISHING;
  else if (m->tunnel) TunnelTake(m->tunnel, host, message);
  agent->deadline = Now() + (agent->state == AGENT_FINISHING ? TO_FINISH : m->timeout);
}

static void ServeAgent(Monitor *m, int host, const Poller *poller)
{
  Link   *link = &m->links[host];
  Message message;

  LinkTransfer(link, poller);
  while (LinkNext(link, &message)) TakeMessage(m, host, &message);
  if (m->lifelines && LifelineIsCut(m->lifelines, host)) link->closed = true;
  if (!link->closed && Now() < m->agents[host].deadline) return;
  if (m->agents[host].state == AGENT_FINISHING) DropAgent(m, host);
  else LoseHost(m, host);
}

static void ServeLauncher(Monitor *m, const Poller *poller)
{
  Message message;

  LinkTransfer(&m->launcher, poller);
  if (m->ending || !(LinkNext(&m->launcher, &message) || m->launcher.closed)) return;
  m->ending = true;
  for (int host = 0; host < m->job->hosts.count; host++) LinkSend(&m->links[host], MESSAGE_END, 0, NULL, 0);
}

/* Returns false once there is nothing left to wait for. */
static bool Turn(Monitor *m, Poller *poller)
{
  const int hosts    = m->job->hosts.count;
  double    deadline = INFINITY;
  bool      busy     = !m->ending;

  if (m->tunnel) TunnelPrepare(m->tunnel, poller);
  if (m->lifelines) LifelinesPrepare(m->lifelines, poller);
  LinkPrepare(&m->launcher, poller);
  for (int host = 0; host < hosts; host++) {
    if (m->agents[host].state == AGENT_GONE) continue;
    LinkPrepare(&m->links[host], poller);
    if (m->agents[host].deadline < deadline) deadline = m->agents[host].deadline;
    busy = true;
  }
  if (!busy) return false;
  PollerWait(poller, deadline - Now());
  ServeLauncher(m, poller);
  if (m->lifelines) LifelinesTransfer(m->lifelines, poller);
  for (int host = 0; host < hosts; host++)
    if (m->agents[host].state != AGENT_GONE) ServeAgent(m, host, poller);
  if (m->tunnel) TunnelTransfer(m->tunnel, poller);
  return true;
}

static _Noreturn void RunMonitor(const Job *job, const char token[], int launcher)
{
  const Hosts *hosts  = &job->hosts;
  Monitor      m      = {.job = job, .timeout = job->nodeTimeout ? (double)job->nodeTimeout : INFINITY};
  Poller       poller = {0};

  /* It ends when the launcher does, and not before it has cleaned up. */
  close(OpenSignals((int[]){SIGINT, SIGTERM, SIGHUP, SIGTSTP, SIGPIPE, SIGUSR1, SIGUSR2, 0}));
  RaiseFileLimit();
  m.launcher = LinkOpen(launcher, launcher);
  m.agents   = Allocate(hosts->count, sizeof(Agent));
  m.links    = Allocate(hosts->count, sizeof(Link));
  if (!strcmp(job->remoteShell, SHELL_SRUN)) m.lifelines = LifelinesOpen(hosts->count);
  if (job->tunnelled) m.tunnel = TunnelOpen(hosts, m.links, &m.launcher, token);
  for (int host = 0; host < hosts->count; host++) {
    m.links[host] = (Link){.in = -1, .out = -1, .closed = true};
    if (HostIsUsed(&hosts->items[host])) StartAgent(&m, host, token);
  }
  while (Turn(&m, &poller)) continue;
  LinkFlush(&m.launcher, TO_FINISH);
  if (m.launcher.closed) EndLaunch(token); /* the launcher was killed, and mpiexec may wait for a lost host for ever */
  _exit(0);
}

Link StartMonitor(const Job *job, const char token[])
{
  int ends[2];

  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends)) Die(1, "cannot start the monitor");
  const pid_t monitor = fork();

  if (monitor < 0) Die(1, "cannot start the monitor");
  close(ends[monitor ? 1 : 0]);
  if (!monitor) RunMonitor(job, token, ends[1]);
  return LinkOpen(ends[0], ends[0]);
}
