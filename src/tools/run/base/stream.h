/*
  One end of a descriptor that is carried over a link. Only so much of each stream is under way at a time, so a reader that is slow
  holds up its own writer, and neither the other streams nor the heartbeats.
*/
#ifndef RPIPE_RUN_STREAM_H
#define RPIPE_RUN_STREAM_H

#include "tools/run/base/link.h"

/* The streams of a rank. In messages, stream s of process p has the number p * STREAM_COUNT + s. */
enum {
  STREAM_INPUT,
  STREAM_OUTPUT,
  STREAM_ERROR,
  STREAM_PMI, /* or PMIx: between MPI and mpiexec */
  STREAM_COUNT
};

typedef struct {
  Link  *link;
  int    number, descriptor;
  bool   reading;    /* from the descriptor, until its end */
  bool   draining;   /* its writer is gone, so the end is where nothing more can be read at once */
  bool   peerClosed; /* nothing will be added to pending */
  bool   asked;      /* the last bytes went to the descriptor, and none has come back */
  int    underWay;   /* bytes sent and not yet taken */
  Buffer pending;    /* for the descriptor */
} Stream;

/* The descriptor may be -1: what comes for it is then dropped. */
Stream StreamOpen(Link *link, int number, int descriptor, bool reading);
void   StreamClose(Stream *stream);

/* Before and after a wait. */
void StreamPrepare(const Stream *stream, Poller *poller);
void StreamTransfer(Stream *stream, const Poller *poller);

bool IsStreamMessage(const Message *message);
void StreamTake(Stream *stream, const Message *message);

/* Whether the other end has closed, and all that it sent is delivered. */
bool StreamIsDelivered(const Stream *stream);

#endif
