/*
  The job's standard output and error. They pass through the launcher, so that no child can change the user's descriptors and no
  failed write goes unseen. It never blocks: a slow reader holds up the writers, and not the signals.
*/
#ifndef RPIPE_RUN_OUTPUT_H
#define RPIPE_RUN_OUTPUT_H

#include "tools/run/base/util.h"

typedef enum {
  SOURCE_OUTPUT, /* of mpiexec */
  SOURCE_ERRORS,
  SOURCE_REMARKS, /* of the monitor and its remote shells */
  SOURCE_COUNT
} Source;

typedef struct {
  int    descriptor;
  bool   isFile;
  Buffer pending;
  size_t written; /* of that */
  int    error;   /* of a write, after which all is dropped */
} Sink;

typedef struct {
  int    sources[SOURCE_COUNT];
  int    inlets[SOURCE_COUNT]; /* the other ends of mpiexec's */
  Sink   sinks[2];
  int    sinkCount; /* 1 if both are the same file, whose lines must not be mixed */
  bool   muted;     /* mpiexec's errors are dropped */
  double lastRead, lastHeldBack;
} Output;

/* Until it is closed, Say() goes through it too. */
void OutputOpen(Output *output);
void OutputClose(Output *output);

/* Returns the descriptor that a child writes to, to be closed by the caller. */
int OutputConnect(Output *output, Source source);

/* Takes what has been written, and waits for no more: some other process may hold the descriptor for ever. */
void OutputDisconnect(Output *output, Source source);

/* Before and after a wait. */
void OutputPrepare(const Output *output, Poller *poller);
void OutputTransfer(Output *output, const Poller *poller);

bool OutputIsPending(const Output *output);

/* The sink whose write has failed, or NULL. */
const Sink *OutputFailure(const Output *output);

#endif
