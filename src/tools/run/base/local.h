/* Sockets within one host, named after a launch's token and outside the file system. Each end turns other users away. */
#ifndef RPIPE_RUN_LOCAL_H
#define RPIPE_RUN_LOCAL_H

typedef enum {
  LOCAL_AGENT,   /* for watchers */
  LOCAL_MONITOR, /* for watchers on a host with no agent */
  LOCAL_TUNNEL   /* for stubs; it keeps the bounds of messages */
} LocalService;

/* Each returns a socket, or -1. */
int LocalListen(const char token[], LocalService service);
int LocalAccept(int listener);
int LocalConnect(const char token[], LocalService service);

#endif
