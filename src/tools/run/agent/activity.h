/* What a rank is doing, as its parent sees it. This needs nothing of the rank, which may be wedged inside MPI. */
#ifndef RPIPE_ACTIVITY_H
#define RPIPE_ACTIVITY_H

#include <sys/types.h>
#include "tools/run/base/report.h"

#define LOOK_SECONDS 1

typedef struct {
  Activity activity;
  double   nextLook;
  unsigned calls, polls, steps;
  bool     stopped;
  long     pages;
  int      still, waiting, unwinding, stalled; /* for how many looks in a row */
} Observer;

/* Looks at the rank if it is time to. */
void Observe(Observer *observer, const RPipeStatus *status, pid_t process);

#endif
