/* The links to some watchers, at their host's agent or at the monitor. It sends their reports on, and says when one is gone. */
#ifndef RPIPE_RUN_SWITCHBOARD_H
#define RPIPE_RUN_SWITCHBOARD_H

#include "tools/run/base/link.h"

typedef struct {
  Link        *upstream;
  int          listener; /* or -1 */
  struct Line *lines;
} Switchboard;

/* For a watcher that has not come by the listener. The process is -1 if only its reports will tell. */
Link *SwitchboardAdd(Switchboard *board, int connection, int process);

/* Whether a link to that process is open, or to any with EVERY_PROCESS. */
bool SwitchboardHolds(const Switchboard *board, int process);

/* Passes a message on to the watchers that it is for, if any. */
void SwitchboardTake(Switchboard *board, const Message *message);

/* Before and after a wait. */
void SwitchboardPrepare(Switchboard *board, Poller *poller);
void SwitchboardTransfer(Switchboard *board, const Poller *poller);

/* Sends on what has come so far, and hangs up, which ends the watchers' ranks. */
void SwitchboardClose(Switchboard *board);

#endif
