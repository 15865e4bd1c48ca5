/*
  TCP connections to the monitor: from the agents that srun starts, which share its streams and whose crash it does not notice, and
  from watchers with no agent. The invitation holds two secrets, and comes by the environment that the job's starter hands on. The
  caller shows one and the monitor the other, so that each takes messages only from its own job.
*/
#ifndef RPIPE_RUN_LIFELINE_H
#define RPIPE_RUN_LIFELINE_H

#include "tools/run/base/util.h"

typedef struct {
  Secret secret;
  char   host[256]; /* of an agent; empty for a watcher */
} Caller;

/* The monitor's side. */
typedef struct Lifelines Lifelines;
Lifelines               *LifelinesOpen(int hosts); /* or NULL */
char                    *LifelinesInvite(const Lifelines *lifelines);
void                     LifelinesPrepare(const Lifelines *lifelines, Poller *poller);

/* After a wait, until it returns -1: a connection whose caller has shown the secret. */
int LifelinesNext(Lifelines *lifelines, const Poller *poller, Caller *caller);

/* The caller's side. Without an address it calls the name that the monitor's host gives itself. Returns the connection, or -1. */
int LifelineCall(const char invitation[], const char address[], const char host[]);

#endif
