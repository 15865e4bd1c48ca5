#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/agent/agent.h"
#include "tools/run/base/roles.h"
#include "tools/run/monitor/roster.h"
#include "tools/run/start/command.h"
#include "tools/run/state/parts.h"

/* Seconds for an agent that has answered MESSAGE_END to finish, and for its ssh or srun to go after it. */
static const double TO_FINISH = 6, SHELL_TO_GO = 0.5;

enum {
  GUARDS = 3 /* see guard.h */
};

typedef struct Agent {
  enum {
    AGENT_GONE,
    AGENT_STARTING,
    AGENT_UP,
    AGENT_FINISHING
  } state;
  pid_t  shell; /* is reaped only at the end, so the id stays its own */
  bool   alone; /* in that shell, whose streams are its link unless it calls */
  int    turn;  /* as a guard, from 1 */
  double heard, deadline;
} Agent;

static void Greet(Roster *r, int host, Link link)
{
  Greeting greeting = {.beat = r->pulse.beat, .launcher = HashText(r->job->name)};

  greeting.beat.host = host;
  snprintf(greeting.token, sizeof greeting.token, "%s", r->token);
  snprintf(greeting.stateDirectory, sizeof greeting.stateDirectory, "%s", r->job->statePath ? r->job->statePath : "");
  snprintf(greeting.archiveFolder, sizeof greeting.archiveFolder, "%s", r->job->archivePath ? r->job->archivePath : "");
  r->links[host] = link;
  LinkSend(&r->links[host], MESSAGE_HELLO, 0, &greeting, sizeof greeting);
}

/* For this host, and the later ones of its step. */
static void StartShell(Roster *r, int first, const char invitation[])
{
  const Hosts *hosts = &r->job->hosts;
  const int    step  = hosts->items[first].step;
  const bool   alone = !UsesSrun(r->job) || HostsInStep(hosts, step) == 1;
  int          toAgent[2], fromAgent[2];

  if (pipe2(toAgent, O_CLOEXEC) || pipe2(fromAgent, O_CLOEXEC)) Die(1, "cannot make a pipe to an agent");
  const pid_t shell = fork();

  if (shell < 0) Die(1, "cannot start an agent");
  if (!shell) {
    dup2(toAgent[0], STDIN_FILENO);
    if (alone) dup2(fromAgent[1], STDOUT_FILENO);
    RestoreFileLimit();
    ExecuteAgents(r->job, &hosts->items[first], invitation);
  }
  close(toAgent[0]);
  close(fromAgent[1]);
  for (int host = first; host < hosts->count; host++)
    if (host == first || (!alone && hosts->items[host].step == step))
      r->agents[host] = (Agent){.state = AGENT_STARTING, .shell = shell, .alone = alone, .deadline = Now() + SecondsToStart(r->timeout)};
  if (alone) Greet(r, first, LinkOpen(fromAgent[0], toAgent[1]));
  else {
    close(toAgent[1]);
    close(fromAgent[0]);
  }
}

Roster RosterOpen(const Job *job, const char token[], Link *launcher, const char invitation[])
{
  const int hosts = job->hosts.count;
  Roster    r     = {.job = job, .token = token, .timeout = job->nodeTimeout ? (double)job->nodeTimeout : INFINITY, .launcher = launcher};

  r.agents = Allocate(hosts, sizeof(Agent));
  r.links  = Allocate(hosts, sizeof(Link));
  r.pulse  = job->remoteShell && strcmp(job->remoteShell, SHELL_FORK) != 0 ? PulseListen() : (Pulse){.socket = -1};
  for (int host = 0; host < hosts; host++) r.links[host] = NO_LINK;
  for (int host = 0; host < hosts && job->remoteShell; host++)
    if (!r.agents[host].shell) StartShell(&r, host, invitation);
  return r;
}

void RosterTakeCall(Roster *r, const char name[], int connection)
{
  for (int host = 0; host < r->job->hosts.count; host++) {
    if (r->agents[host].state != AGENT_STARTING || strcmp(r->job->hosts.items[host].name, name) != 0) continue;
    LinkClose(&r->links[host]);
    Greet(r, host, LinkOpen(connection, connection));
    return;
  }
  Close(&connection);
}

static void AppointGuards(Roster *r)
{
  const char *own               = FirstVariable(LIST("SLURMD_NODENAME"));
  const int   hosts             = UsesSrun(r->job) && own ? r->job->hosts.count : 0;
  bool        taken[GUARDS + 1] = {0};

  for (int host = 0; host < hosts; host++) taken[r->agents[host].turn] |= r->agents[host].state == AGENT_UP;
  for (int turn = 1, host = 0; turn <= GUARDS; turn++) {
    if (taken[turn]) continue;
    while (host < hosts && (r->agents[host].state != AGENT_UP || r->agents[host].turn || !strcmp(r->job->hosts.items[host].name, own)))
      host++;
    if (host == hosts) return;
    r->agents[host].turn = turn;
    LinkSend(&r->links[host], MESSAGE_GUARD, turn, NULL, 0);
  }
}

static void Drop(Roster *r, int host)
{
  r->agents[host].state = AGENT_GONE;
  LinkClose(&r->links[host]);
}

static void GiveUp(Roster *r, int host)
{
  Drop(r, host);
  if (r->tunnel) TunnelLoseHost(r->tunnel, host);
  if (!r->agents[host].alone) return;
  FamilyAdd(&r->shells, r->agents[host].shell);
  kill(r->agents[host].shell, SIGKILL);
}

void RosterStopAsking(Roster *r)
{
  for (int host = 0; host < r->job->hosts.count; host++)
    if (r->agents[host].state == AGENT_STARTING) GiveUp(r, host);
}

static void Lose(Roster *r, int host, bool silent)
{
  const bool wasUp = r->agents[host].state == AGENT_UP;
  char       cause[64];

  if (!silent) snprintf(cause, sizeof cause, wasUp ? "its connection closed" : "its agent could not be started");
  else if (wasUp) snprintf(cause, sizeof cause, "it was silent for %g s", r->timeout);
  else snprintf(cause, sizeof cause, "its agent did not start within %g s", SecondsToStart(r->timeout));
  LinkSendText(r->launcher, silent ? MESSAGE_HOST_SILENT : MESSAGE_HOST_LOST, host, cause);
  GiveUp(r, host);
  if (r->agents[host].turn) AppointGuards(r);
}

static void TakeMessage(Roster *r, int host, const Message *message)
{
  Agent *agent = &r->agents[host];

  if (message->kind == MESSAGE_HELLO) {
    agent->state = AGENT_UP;
    LinkSend(r->launcher, MESSAGE_HOST_UP, host, message->data, message->size);
    AppointGuards(r);
  } else if (message->kind == MESSAGE_HEARTBEAT) LinkSend(&r->links[host], MESSAGE_HEARTBEAT, 0, NULL, 0);
  else if (message->kind == MESSAGE_END) agent->state = AGENT_FINISHING;
  else if (message->kind == MESSAGE_REPORT || message->kind == MESSAGE_HOST_SIGNALLED || message->kind == MESSAGE_OUTCOME)
    LinkSend(r->launcher, message->kind, host, message->data, message->size);
  else if (r->tunnel) TunnelTake(r->tunnel, host, message);
  agent->heard    = Now();
  agent->deadline = Now() + (agent->state == AGENT_FINISHING ? TO_FINISH : r->timeout);
}

static bool HasEnded(pid_t shell)
{
  siginfo_t end = {0};

  return waitid(P_PID, (id_t)shell, &end, WEXITED | WNOHANG | WNOWAIT) || end.si_pid;
}

static void Serve(Roster *r, int host, const Poller *poller)
{
  const Agent *agent = &r->agents[host];
  Link        *link  = &r->links[host];
  Message      message;

  LinkTransfer(link, poller);
  while (LinkNext(link, &message)) TakeMessage(r, host, &message);
  const bool closed = link->in < 0 ? HasEnded(agent->shell) : link->closed;

  if (!closed && Now() < agent->deadline) return;
  if (agent->state == AGENT_FINISHING) Drop(r, host);
  else Lose(r, host, !closed);
}

bool RosterPrepare(Roster *r, Poller *poller)
{
  bool someLeft = false;

  PollerAdd(poller, r->pulse.socket, POLLIN);
  for (int host = 0; host < r->job->hosts.count; host++) {
    if (r->agents[host].state == AGENT_GONE) continue;
    LinkPrepare(&r->links[host], poller);
    PollerLimit(poller, r->agents[host].deadline - Now());
    someLeft = true;
  }
  return someLeft;
}

void RosterTransfer(Roster *r, const Poller *poller)
{
  const int hosts = r->job->hosts.count;

  for (int host; PollerReady(poller, r->pulse.socket) && (host = PulseAnswer(&r->pulse, hosts)) >= 0;)
    if (r->agents[host].state == AGENT_UP) r->agents[host].deadline = Earlier(Now(), r->agents[host].heard + r->timeout) + r->timeout;
  for (int host = 0; host < hosts; host++)
    if (r->agents[host].state != AGENT_GONE) Serve(r, host, poller);
}

void RosterClose(Roster *r)
{
  const double deadline = Now() + SHELL_TO_GO;
  pid_t        last     = 0;

  for (const Agent *agent = r->agents; agent < r->agents + r->job->hosts.count; last = agent++->shell) {
    if (!agent->shell || agent->shell == last) continue;
    while (!HasEnded(agent->shell) && Now() < deadline) usleep(1000);
    if (!HasEnded(agent->shell)) FamilyAdd(&r->shells, agent->shell);
  }
  FamilyEnd(&r->shells);
  while (waitpid(-1, NULL, WNOHANG) > 0) continue;
}
