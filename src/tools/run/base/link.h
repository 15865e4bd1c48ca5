/*
  Messages over a pair of descriptors, without ever blocking. Each is one line, because srun holds back anything else. Other lines,
  such as a login shell may print, are passed over.
*/
#ifndef RPIPE_RUN_LINK_H
#define RPIPE_RUN_LINK_H

#include "tools/run/base/util.h"

enum {
  EVERY_PROCESS = -1,
  NO_HOST       = -1
};

/* After each: what its number and its data are. */
typedef enum {
  /* Between the monitor and an agent. The answer to each of the first three is a message of the same kind. */
  MESSAGE_HELLO = 'A', /* to the agent: a Greeting; its answer: a double, the age of its host's newest state file */
  MESSAGE_HEARTBEAT,   /* from the agent */
  MESSAGE_END,         /* from the launcher to the agent; 1 if that is to end what is left of the launch; a Spent after a success */
  MESSAGE_GUARD,       /* its turn; to the agent, with no answer; see guard.h */

  /* From the launcher to the monitor: 1 for a tunnel; two ints for each host, its workers and spares. The answer: see lifeline.h. */
  MESSAGE_PLACEMENT,
  MESSAGE_INVITATION,

  /* Between the launcher and the watchers. Those between pass them on. */
  MESSAGE_REPORT, /* a host, once the monitor has put it in; a Report */
  MESSAGE_SIGNAL, /* a process; a Signal */
  MESSAGE_HALT,   /* the ranks are to be killed */

  /* Between the launcher and the keepers, likewise. */
  MESSAGE_ERRAND,  /* a host; an Errand */
  MESSAGE_OUTCOME, /* a host, once the monitor has put it in; an Outcome */

  /* Between the monitor and an agent, in a tunnelled launch. */
  MESSAGE_START,        /* a process; see ranks.h */
  MESSAGE_CONNECTED,    /* a process, which has called its PMIx server */
  MESSAGE_ENDED,        /* a process whose watcher reported its end */
  MESSAGE_PROCESS_LOST, /* a process that went with its watcher; the monitor passes this on to all watchers */
  MESSAGE_DATA,         /* a stream; its bytes */
  MESSAGE_TAKEN,        /* a stream; an int, the bytes that were delivered */
  MESSAGE_CLOSED,       /* a stream */

  /* To the launcher. */
  MESSAGE_HOST_UP,       /* a host; its answer to MESSAGE_HELLO */
  MESSAGE_HOST_LOST,     /* a host; the cause */
  MESSAGE_HOST_SILENT,   /* likewise, for one that may only be cut off */
  MESSAGE_HOST_SIGNALLED /* a host; an int, the signal that its agent has got */
} MessageKind;

/* The data are followed by a NUL, and last until the next LinkTransfer(). */
typedef struct {
  MessageKind kind;
  int         number;
  char       *data;
  size_t      size;
} Message;

typedef struct {
  int    in, out; /* may be the same */
  Buffer received, unsent;
  size_t parsed;
  bool   closed; /* nothing more will be received */
} Link;

#define NO_LINK ((Link){.in = -1, .out = -1, .closed = true})

Link LinkOpen(int in, int out);
void LinkClose(Link *link);

void LinkSend(Link *link, MessageKind kind, int number, const void *data, size_t size);
void LinkSendText(Link *link, MessageKind kind, int number, const char text[]);
void LinkPassOn(Link *link, const Message *message);

/* Before a wait: sends what it can. After it: receives what has come. */
void LinkPrepare(Link *link, Poller *poller);
void LinkTransfer(Link *link, const Poller *poller);
bool LinkNext(Link *link, Message *message);

/* Waits, for at most so long, until all is sent. */
void LinkFlush(Link *link, double seconds);

/* Copies the data out, if they have that size. */
bool MessageRead(const Message *message, void *data, size_t size);

/* The data of a message that holds one int. */
int MessageInt(const Message *message);

#endif
