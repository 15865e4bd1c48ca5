/*
  The monitor starts the agents of one launch, and tells the launcher when a host is up or lost. It is a process of its own, so that
  heartbeats go on while the launcher is stopped or waits for a slow reader of the output.
*/
#ifndef RPIPE_RUN_MONITOR_H
#define RPIPE_RUN_MONITOR_H

#include "tools/run/base/link.h"
#include "tools/run/start/job.h"

/*
  Returns the link to a new monitor. MESSAGE_END on it, or its closing, has every agent end what is left of the launch. Each host
  then answers or is reported lost, and the monitor closes the link.
*/
Link StartMonitor(const Job *job, const char token[]);

#endif
