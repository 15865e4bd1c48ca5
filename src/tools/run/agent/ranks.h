/*
  The agent's end of the tunnel: the ranks that it runs in place of their stubs.

  The data of MESSAGE_START are a Place, and then strings that each end with a NUL: the working directory, a word of START_ flags, the
  number of arguments, the watcher's arguments, and the stub's environment.
*/
#ifndef RPIPE_RUN_RANKS_H
#define RPIPE_RUN_RANKS_H

#include "tools/run/agent/binding.h"
#include "tools/run/base/switchboard.h"

enum {
  START_TERMINAL = 't', /* the standard output is a terminal, which decides how the C library buffers it */
  START_PMI      = 'p',
  START_PMIX     = 'x'
};

typedef struct {
  Link        *link;
  Switchboard *watchers;
  struct Rank *ranks;
  int          count;
  Buffer       lost; /* an int for each process of the job that is lost */
} Ranks;

/* Returns false if the message is for the watchers too. */
bool RanksTake(Ranks *ranks, const Message *message);

/* Before and after a wait. */
void RanksPrepare(const Ranks *ranks, Poller *poller);
void RanksTransfer(Ranks *ranks, const Poller *poller);

#endif
