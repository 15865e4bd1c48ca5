/* The agents of one launch, one for each host: their start, their heartbeats and their loss. */
#ifndef RPIPE_RUN_ROSTER_H
#define RPIPE_RUN_ROSTER_H

#include "tools/run/base/link.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/pulse.h"
#include "tools/run/monitor/tunnel.h"
#include "tools/run/start/job.h"

typedef struct {
  const Job    *job;
  const char   *token;
  double        timeout;
  Link         *launcher;
  struct Agent *agents;
  Link         *links;
  Pulse         pulse;
  Tunnel       *tunnel; /* or NULL */
  Family        shells; /* that have not gone by themselves */
} Roster;

/* Starts them all, unless the job has no remote shell. The invitation is for those that srun starts. */
Roster RosterOpen(const Job *job, const char token[], Link *launcher, const char invitation[]);
void   RosterClose(Roster *roster);

/* Takes over the connection of an agent that has called. */
void RosterTakeCall(Roster *roster, const char host[], int connection);

/* Gives up, without a word, those that have not answered yet. */
void RosterStopAsking(Roster *roster);

/* Before a wait: returns whether some agent is left. And after it. */
bool RosterPrepare(Roster *roster, Poller *poller);
void RosterTransfer(Roster *roster, const Poller *poller);

#endif
