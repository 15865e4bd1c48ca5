/*
  The keeper runs one host's errands to the archive, each in a child that may hang. It is nobody's descendant, since Slurm may kill a
  step with no warning. When its link closes it saves the state once more, unless it has been dismissed.
*/
#ifndef RPIPE_RUN_KEEPER_H
#define RPIPE_RUN_KEEPER_H

#include "tools/run/base/link.h"
#include "tools/run/state/archive.h"

typedef enum {
  ERRAND_NONE,
  ERRAND_SAVE,
  ERRAND_FETCH,
  ERRAND_DISMISS, /* ends the errand that is under way */
  ERRAND_ERASE
} ErrandKind;

typedef struct {
  ErrandKind kind;
  int        serial;                /* which the outcome repeats; 0 if nobody waits for it */
  int        first, count, workers; /* see ArchiveFetch() */
} Errand;

typedef struct {
  int  serial;
  bool done; /* or only under way */
  bool found, lacking;
  char trouble[sizeof((Archive *)0)->trouble];
} Outcome;

/* With an empty folder there is none, and the link is closed. The caller must not be a subreaper. */
Link StartKeeper(const char folder[], const char stateDirectory[], uint64_t launcher);

/* After a wait: passes its outcomes on, as those of that host. */
void KeeperTransfer(Link *keeper, const Poller *poller, Link *upstream, int host);

/* Closes the link, and waits for the last save. */
void EndKeeper(Link *keeper);

#endif
