/*
  The agent of one host. It takes orders only from the ssh or srun that started it, or from the lifeline that this names. The
  monitor only ever answers heartbeats, so the agent finds out that it is cut off whichever direction has failed.
*/
#include <glob.h>
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/agent/agent.h"
#include "tools/run/agent/guard.h"
#include "tools/run/agent/ranks.h"
#include "tools/run/base/lifeline.h"
#include "tools/run/base/local.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/report.h"
#include "tools/run/base/roles.h"
#include "tools/run/state/keeper.h"

/* Seconds within which a link that closes has been closed by a signal. */
static const double AFTER_SIGNAL = 1;

typedef struct {
  Link        link, keeper;
  Pulse       pulse;
  Switchboard watchers;
  Ranks       ranks;
  const char *token, *stateDirectory;
  Spent       spent; /* if the job has succeeded */
  double      timeout, nextHeartbeat, answered, fenceAt, signalled;
  int         turn; /* as a guard, or 0 */
  bool        done, sweeps;
} Agent;

static double AgeOfState(const char directory[])
{
  glob_t      files = {0};
  struct stat file;
  double      age     = INFINITY;
  char       *pattern = Text("%s/rank-[0-9]*/*", directory);

  if (*directory) glob(pattern, GLOB_NOSORT, NULL, &files);
  for (size_t i = 0; i < files.gl_pathc; i++)
    if (!stat(files.gl_pathv[i], &file)) age = Earlier(age, difftime(time(NULL), file.st_mtime));
  globfree(&files);
  free(pattern);
  return age;
}

static void TakeGreeting(Agent *agent, const Greeting *greeting)
{
  agent->token             = Text("%s", greeting->token);
  agent->stateDirectory    = Text("%s", greeting->stateDirectory);
  agent->keeper            = StartKeeper(greeting->archiveFolder, greeting->stateDirectory, greeting->launcher);
  agent->nextHeartbeat     = Now();
  agent->pulse             = PulseConnect(&greeting->beat);
  agent->watchers.listener = LocalListen(agent->token, LOCAL_AGENT); /* of several agents on one machine, the first serves all */
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  LinkSend(&agent->link, MESSAGE_HELLO, 0, &(double){AgeOfState(greeting->stateDirectory)}, sizeof(double));
}

static void TakeMessage(Agent *agent, const Message *message)
{
  Greeting greeting;

  if (message->kind == MESSAGE_HELLO && MessageRead(message, &greeting, sizeof greeting)) TakeGreeting(agent, &greeting);
  if (message->kind == MESSAGE_HELLO || message->kind == MESSAGE_HEARTBEAT) {
    agent->answered = Now();
    agent->fenceAt  = Now() + FENCE_AFTER * agent->timeout;
  } else if (message->kind == MESSAGE_END) {
    SwitchboardClose(&agent->watchers);
    LinkSend(&agent->link, MESSAGE_END, 0, NULL, 0);
    LinkFlush(&agent->link, 1);
    agent->done   = true;
    agent->sweeps = message->number;
    MessageRead(message, &agent->spent, sizeof agent->spent);
  } else if (message->kind == MESSAGE_GUARD) agent->turn = message->number;
  else if (message->kind == MESSAGE_ERRAND) LinkPassOn(&agent->keeper, message);
  else if (!RanksTake(&agent->ranks, message)) SwitchboardTake(&agent->watchers, message);
}

/* Slurm may signal only the tasks of a step, and the agent is one. */
static void TakeSignal(Agent *agent, int number)
{
  agent->signalled = Now();
  LinkSend(&agent->keeper, MESSAGE_ERRAND, 0, &(Errand){.kind = ERRAND_SAVE}, sizeof(Errand)); /* the launcher may be gone */
  LinkSend(&agent->link, MESSAGE_HOST_SIGNALLED, 0, &number, sizeof number);
  SwitchboardTake(&agent->watchers, &(Message){MESSAGE_SIGNAL, EVERY_PROCESS, (char *)&(Signal){number, FROM_AGENT}, sizeof(Signal)});
}

static void Turn(Agent *agent, Poller *poller, int signals)
{
  Message message;

  if (Now() >= agent->nextHeartbeat) {
    LinkSend(&agent->link, MESSAGE_HEARTBEAT, 0, NULL, 0);
    const bool overdue = Now() > agent->answered + 2 * HEARTBEAT_PERIOD * agent->timeout;

    if (overdue) PulseSend(&agent->pulse);
    agent->nextHeartbeat = Now() + HEARTBEAT_PERIOD * agent->timeout / (overdue ? 4 : 1);
  }
  RanksPrepare(&agent->ranks, poller);
  SwitchboardPrepare(&agent->watchers, poller);
  PollerAdd(poller, agent->pulse.socket, POLLIN);
  LinkPrepare(&agent->link, poller);
  LinkPrepare(&agent->keeper, poller);
  PollerAdd(poller, signals, POLLIN);
  if (!agent->link.closed) PollerLimit(poller, agent->fenceAt - Now());
  PollerWait(poller, agent->nextHeartbeat - Now());

  for (int number; (number = NextSignal(signals, NULL));)
    if (IsJobSignal(number)) TakeSignal(agent, number);
  if (PollerReady(poller, agent->pulse.socket) && PulseIsAnswered(&agent->pulse))
    agent->fenceAt = Earlier(Now(), agent->answered + agent->timeout) + FENCE_AFTER * agent->timeout;
  SwitchboardTransfer(&agent->watchers, poller);
  KeeperTransfer(&agent->keeper, poller, &agent->link, NO_HOST);
  LinkTransfer(&agent->link, poller);
  while (LinkNext(&agent->link, &message)) TakeMessage(agent, &message);
  RanksTransfer(&agent->ranks, poller);
}

int RunAgent(int nodeTimeout, bool sharesStreams)
{
  const int   signals    = OpenSignals((int[]){JOB_SIGNALS, SIGCHLD, SIGPIPE, 0});
  const char *invitation = getenv(ENV_INVITATION), *node = getenv("SLURMD_NODENAME");
  const int   lifeline = invitation && node ? LifelineCall(invitation, getenv("SLURM_LAUNCH_NODE_IPADDR"), node) : -1;
  Agent       agent    = {.keeper = NO_LINK, .pulse.socket = -1, .nextHeartbeat = INFINITY, .signalled = -INFINITY};
  Poller      poller   = {0};

  if (lifeline < 0 && sharesStreams) return 0; /* the next try gives it streams of its own */
  agent.link     = lifeline < 0 ? LinkOpen(STDIN_FILENO, STDOUT_FILENO) : LinkOpen(lifeline, lifeline);
  agent.watchers = (Switchboard){.upstream = &agent.link, .listener = -1};
  agent.ranks    = (Ranks){.link = &agent.link, .watchers = &agent.watchers};
  agent.timeout  = nodeTimeout ? (double)nodeTimeout : INFINITY;
  agent.fenceAt  = Now() + SecondsToStart(agent.timeout);
  RaiseFileLimit();
  while (!agent.done && !agent.link.closed && Now() < agent.fenceAt) Turn(&agent, &poller, signals);
  const bool bySignal = Now() < agent.signalled + AFTER_SIGNAL;

  /* A signal to every process also ends the remote shell. The ranks may be answering it. */
  if (!agent.done && bySignal)
    for (const double end = Now() + TO_OBEY_SIGNAL; !agent.done && SwitchboardHolds(&agent.watchers, EVERY_PROCESS) && Now() < end;)
      Turn(&agent, &poller, signals);
  /* Its own ranks are its descendants. Those that mpiexec started are known by the token. */
  if (!agent.done || agent.sweeps) {
    if (agent.ranks.count) EndDescendants();
    else if (agent.token) EndLaunch(agent.token);
  }
  if (agent.spent.launcher) RemoveSpentFiles(agent.stateDirectory, &agent.spent);
  EndKeeper(&agent.keeper);
  const bool crashed = agent.link.closed;

  LinkClose(&agent.link);
  if (!agent.done && !bySignal && agent.turn) GuardJob(agent.turn, crashed ? 0 : OUTLIVED_OUTAGE * agent.timeout);
  return 0;
}
