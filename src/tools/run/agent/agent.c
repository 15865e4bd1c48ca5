/*
  The agent of one host. It takes orders only from its standard input, which is the ssh or srun that started it. The monitor only
  ever answers heartbeats, so the agent finds out that it is cut off whichever direction has failed.
*/
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>
#include "tools/run/agent/agent.h"
#include "tools/run/agent/ranks.h"
#include "tools/run/base/lifeline.h"
#include "tools/run/base/local.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"

/* Seconds within which a link that closes has been closed by a signal. */
static const double AFTER_SIGNAL = 1;

typedef struct {
  Link        link;
  Lifeline    lifeline;
  Switchboard watchers;
  Ranks       ranks;
  const char *token;
  double      timeout, nextHeartbeat, fenceAt, signalled;
  bool        done, sweeps;
} Agent;

static void TakeMessage(Agent *agent, const Message *message)
{
  Invitation invitation;

  if (message->kind == MESSAGE_HELLO) {
    agent->token             = Text("%s", message->data);
    agent->nextHeartbeat     = Now();
    agent->watchers.listener = LocalListen(agent->token, LOCAL_AGENT); /* of several agents on one machine, the first serves all */
    LinkSend(&agent->link, MESSAGE_HELLO, 0, NULL, 0);
  }
  if (message->kind == MESSAGE_HELLO || message->kind == MESSAGE_HEARTBEAT) agent->fenceAt = Now() + FENCE_AFTER * agent->timeout;
  else if (message->kind == MESSAGE_END) {
    SwitchboardClose(&agent->watchers);
    LinkSend(&agent->link, MESSAGE_END, 0, NULL, 0);
    LinkFlush(&agent->link, 1);
    LifelineLetGo(&agent->lifeline);
    agent->done   = true;
    agent->sweeps = message->number;
  } else if (message->kind == MESSAGE_INVITATION && MessageRead(message, &invitation, sizeof invitation))
    agent->lifeline = LifelineOpen(getenv("SLURM_LAUNCH_NODE_IPADDR"), &invitation);
  else if (!RanksTake(&agent->ranks, message)) SwitchboardTake(&agent->watchers, message);
}

/* Slurm may signal only the tasks of a step, and the agent is one. */
static void TakeSignal(Agent *agent, int number)
{
  agent->signalled = Now();
  LinkSend(&agent->link, MESSAGE_HOST_SIGNALLED, 0, &number, sizeof number);
  SwitchboardTake(&agent->watchers, &(Message){MESSAGE_SIGNAL, EVERY_PROCESS, (char *)&(Signal){number, FROM_AGENT}, sizeof(Signal)});
}

static void Turn(Agent *agent, Poller *poller, int signals)
{
  Message message;

  if (Now() >= agent->nextHeartbeat) {
    LinkSend(&agent->link, MESSAGE_HEARTBEAT, 0, NULL, 0);
    LifelineKeepAlive(&agent->lifeline);
    agent->nextHeartbeat = Now() + HEARTBEAT_PERIOD * agent->timeout;
  }
  RanksPrepare(&agent->ranks, poller);
  SwitchboardPrepare(&agent->watchers, poller);
  LifelinePrepare(&agent->lifeline, poller);
  LinkPrepare(&agent->link, poller);
  PollerAdd(poller, signals, POLLIN);
  PollerWait(poller, (agent->link.closed || agent->nextHeartbeat < agent->fenceAt ? agent->nextHeartbeat : agent->fenceAt) - Now());

  for (int number; (number = NextSignal(signals, NULL));)
    if (IsJobSignal(number)) TakeSignal(agent, number);
  LifelineTransfer(&agent->lifeline, poller);
  SwitchboardTransfer(&agent->watchers, poller);
  LinkTransfer(&agent->link, poller);
  while (LinkNext(&agent->link, &message)) TakeMessage(agent, &message);
  RanksTransfer(&agent->ranks, poller);
}

int RunAgent(int nodeTimeout)
{
  const int signals = OpenSignals((int[]){JOB_SIGNALS, SIGCHLD, SIGPIPE, 0});
  Agent  agent  = {.link = LinkOpen(STDIN_FILENO, STDOUT_FILENO), .lifeline.socket = -1, .nextHeartbeat = INFINITY, .signalled = -INFINITY};
  Poller poller = {0};

  agent.watchers = (Switchboard){.upstream = &agent.link, .listener = -1};
  agent.ranks    = (Ranks){.link = &agent.link, .watchers = &agent.watchers};
  agent.timeout  = nodeTimeout ? (double)nodeTimeout : INFINITY;
  agent.fenceAt  = Now() + START_WITHIN * agent.timeout;
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  RaiseFileLimit();
  while (!agent.done && !agent.link.closed && Now() < agent.fenceAt) Turn(&agent, &poller, signals);
  /* A signal to every process also ends the remote shell. The ranks may be answering it. */
  if (!agent.done && Now() < agent.signalled + AFTER_SIGNAL)
    for (const double end = Now() + TO_OBEY_SIGNAL; !agent.done && SwitchboardHolds(&agent.watchers, EVERY_PROCESS) && Now() < end;)
      Turn(&agent, &poller, signals);
  if (agent.done && !agent.sweeps) return 0;
  /* Its own ranks are its descendants. Those that mpiexec started are known by the token. */
  if (agent.ranks.count) EndDescendants();
  else if (agent.token) EndLaunch(agent.token);
  return 0;
}
