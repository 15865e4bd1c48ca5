/*
  The monitor starts the agents of one launch, tells the launcher when a host is up or lost, and carries messages between it and the
  watchers. It is a process of its own, so that heartbeats go on while the launcher is stopped.
*/
#ifndef RPIPE_RUN_MONITOR_H
#define RPIPE_RUN_MONITOR_H

#include "tools/run/base/link.h"
#include "tools/run/start/job.h"

typedef struct {
  pid_t process;
  Link  link;
} Monitor;

/*
  It takes over the descriptor, as the standard error of itself and its remote shells.
  After MESSAGE_END, or when the link closes, each host answers or is reported lost, and the monitor ends.
*/
Monitor StartMonitor(const Job *job, const char token[], int errors);

#endif
