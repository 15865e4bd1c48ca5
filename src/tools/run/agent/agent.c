/*
  The agent of one host. It listens to nothing but its standard input, which is the ssh or srun that started it. The monitor only
  ever answers heartbeats, so the agent finds out that it is cut off whichever direction has failed.
*/
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>
#include "tools/run/agent/agent.h"
#include "tools/run/agent/ranks.h"
#include "tools/run/base/lifeline.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"

typedef struct {
  Link        link;
  Lifeline    lifeline;
  Ranks       ranks;
  const char *token;
  double      timeout, nextHeartbeat, fenceAt;
  bool        done;
} Agent;

static void TakeMessage(Agent *agent, const Message *message)
{
  if (message->kind == MESSAGE_HELLO) {
    agent->token         = Text("%s", message->data);
    agent->nextHeartbeat = Now();
    LinkSendText(&agent->link, MESSAGE_HELLO, 0, OwnHostName());
  }
  if (message->kind == MESSAGE_HELLO || message->kind == MESSAGE_HEARTBEAT) agent->fenceAt = Now() + FENCE_AFTER * agent->timeout;
  else if (message->kind == MESSAGE_END) {
    LinkSend(&agent->link, MESSAGE_END, 0, NULL, 0);
    LinkFlush(&agent->link, 1);
    LifelineLetGo(&agent->lifeline);
    agent->done = true;
  } else if (message->kind == MESSAGE_INVITATION && message->size == sizeof(Invitation)) {
    Invitation invitation;

    memcpy(&invitation, message->data, sizeof invitation);
    agent->lifeline = LifelineOpen(getenv("SLURM_LAUNCH_NODE_IPADDR"), &invitation);
  } else RanksTake(&agent->ranks, message);
}

int RunAgent(int nodeTimeout)
{
  /* A batch system sends SIGUSR1 and SIGUSR2 to every process of a job, for the program's sake. */
  const int signals = OpenSignals((int[]){SIGCHLD, SIGTERM, SIGHUP, SIGPIPE, SIGUSR1, SIGUSR2, 0});
  Agent     agent   = {.link = LinkOpen(STDIN_FILENO, STDOUT_FILENO), .lifeline.socket = -1, .nextHeartbeat = INFINITY};
  Poller    poller  = {0};
  Message   message;

  agent.ranks.link = &agent.link;
  agent.timeout    = nodeTimeout ? (double)nodeTimeout : INFINITY;
  agent.fenceAt    = Now() + START_WITHIN * agent.timeout;
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  RaiseFileLimit();
  while (!agent.done && !agent.link.closed && Now() < agent.fenceAt) {
    if (Now() >= agent.nextHeartbeat) {
      LinkSend(&agent.link, MESSAGE_HEARTBEAT, 0, NULL, 0);
      LifelineKeepAlive(&agent.lifeline);
      agent.nextHeartbeat = Now() + HEARTBEAT_PERIOD * agent.timeout;
    }
    RanksPrepare(&agent.ranks, &poller);
    LifelinePrepare(&agent.lifeline, &poller);
    LinkPrepare(&agent.link, &poller);
    PollerAdd(&poller, signals, POLLIN);
    PollerWait(&poller, (agent.nextHeartbeat < agent.fenceAt ? agent.nextHeartbeat : agent.fenceAt) - Now());

    for (int number; (number = NextSignal(signals));) agent.done |= number == SIGTERM || number == SIGHUP;
    LifelineTransfer(&agent.lifeline, &poller);
    LinkTransfer(&agent.link, &poller);
    while (LinkNext(&agent.link, &message)) TakeMessage(&agent, &message);
    RanksTransfer(&agent.ranks, &poller);
  }
  /* Its own ranks are its descendants. Those that mpiexec started are known by the token. */
  if (agent.ranks.count) EndDescendants();
  else if (agent.token) EndLaunch(agent.token);
  return 0;
}
