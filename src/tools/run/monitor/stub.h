/*
  A stub is what mpiexec takes for a rank in a tunnelled launch. It hands its descriptors to the monitor, passes on the signals that
  it gets, and ends when it is told to.
*/
#ifndef RPIPE_RUN_STUB_H
#define RPIPE_RUN_STUB_H

#include <netinet/in.h>
#include "tools/run/base/stream.h"

int RunStub(char *arguments[]); /* all of its command line */

typedef struct {
  int                process;
  struct sockaddr_in pmixServer;                /* if it has no STREAM_PMI */
  int                descriptors[STREAM_COUNT]; /* or -1 */
  Buffer             start;                     /* the data of MESSAGE_START, with an empty Place */
} Handover;

/* The monitor's side. */
bool StubReceive(int connection, Handover *handover);

/* The signal that the stub has got, or 0 if it is gone. */
int StubNextSignal(int connection);

void StubRelease(int connection, bool byDeath);

#endif
