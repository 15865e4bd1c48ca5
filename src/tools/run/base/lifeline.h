/*
  srun does not end when its node crashes: it waits until Slurm gives the node up. So under Slurm an agent also holds a TCP connection
  to the monitor, whose closing shows a crash at once. It carries no commands, and counts only once the agent has sent the secret that
  it got through srun. If it cannot be made, the node timeout still applies.

  A watcher with no agent on its host calls the same port, with a secret that all watchers share, and has its link there.
*/
#ifndef RPIPE_RUN_LIFELINE_H
#define RPIPE_RUN_LIFELINE_H

#include "tools/run/base/switchboard.h"

typedef struct {
  unsigned short port;
  int            host;
  unsigned char  secret[16];
} Invitation;

/* The monitor's side. */
typedef struct Lifelines Lifelines;
Lifelines               *LifelinesOpen(int hosts, Switchboard *watchers); /* or NULL */
char                    *LifelinesInviteWatchers(const Lifelines *lifelines);
Invitation               LifelinesInvite(const Lifelines *lifelines, int host);
void                     LifelinesPrepare(const Lifelines *lifelines, Poller *poller);
void                     LifelinesTransfer(Lifelines *lifelines, const Poller *poller);
bool                     LifelineIsCut(const Lifelines *lifelines, int host);

/* The agent's side. */
typedef struct {
  int        socket; /* or -1 */
  bool       proven;
  Invitation invitation;
} Lifeline;
Lifeline LifelineOpen(const char address[], const Invitation *invitation);
void     LifelinePrepare(const Lifeline *lifeline, Poller *poller);
void     LifelineTransfer(Lifeline *lifeline, const Poller *poller);
void     LifelineKeepAlive(const Lifeline *lifeline); /* a firewall may drop an idle connection */
void     LifelineLetGo(Lifeline *lifeline);           /* so that its closing means nothing */

/* The watcher's side. Returns the connection, or -1. */
int LifelineCall(const char invitation[]);

#endif
