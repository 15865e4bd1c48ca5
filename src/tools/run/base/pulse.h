/*
  After an outage TCP may stay quiet for as long again, since it doubles its pauses. So an agent whose heartbeats go unanswered also
  sends datagrams, which the monitor returns. They carry no orders, and only stretch the wait for the link. A firewall may stop them.
*/
#ifndef RPIPE_RUN_PULSE_H
#define RPIPE_RUN_PULSE_H

#include "tools/run/base/util.h"

typedef struct {
  Secret         secret;
  int            host;
  unsigned short port;
} Beat;

typedef struct {
  int  socket; /* or -1 */
  Beat beat;
} Pulse;

/* The monitor's side. It gives each agent its beat, with the host put in. PulseAnswer() returns the host of the next one, or -1. */
Pulse PulseListen(void);
int   PulseAnswer(const Pulse *pulse, int hosts);

/* The agent's side. It calls the host from which its ssh or srun came. */
Pulse PulseConnect(const Beat *beat);
void  PulseSend(const Pulse *pulse);
bool  PulseIsAnswered(const Pulse *pulse);

#endif
