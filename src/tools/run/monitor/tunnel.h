/* The monitor's end of the tunnel: it joins each stub to its rank, and shows mpiexec the loss of a host as the death of its ranks. */
#ifndef RPIPE_RUN_TUNNEL_H
#define RPIPE_RUN_TUNNEL_H

#include "tools/run/base/link.h"
#include "tools/run/start/hosts.h"

typedef struct Tunnel Tunnel;

/* There is a link to the agent of each host. */
Tunnel *TunnelOpen(const Hosts *hosts, Link agents[], Link *launcher, const char token[]);

void TunnelTake(Tunnel *tunnel, int host, const Message *message);
void TunnelLoseHost(Tunnel *tunnel, int host);

/* Before and after a wait. */
void TunnelPrepare(const Tunnel *tunnel, Poller *poller);
void TunnelTransfer(Tunnel *tunnel, const Poller *poller);

#endif
