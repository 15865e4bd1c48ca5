/* The job's hosts, and which process runs on which. */
#ifndef RPIPE_RUN_HOSTS_H
#define RPIPE_RUN_HOSTS_H

#include "tools/run/base/util.h"

typedef struct {
  const char *name;
  int         slots;
  bool        lost;
  int         workers, spares; /* in this launch */
  bool        mayBeUsed;       /* even with none of those, since mpiexec places the ranks */
} Host;

typedef struct {
  Host *items;
  int   count;
  int  *hostOf; /* for each process: the workers host by host, and then the spares */
  int   processes;
} Hosts;

/* Adds a list like a:2,b:2. Returns NULL, or the entry that is wrong. */
const char *HostsParse(Hosts *hosts, const char list[]);

/* Adds the nodes of the Slurm job that this process is in, if any. */
void HostsFromSlurm(Hosts *hosts);

/* Fills the slots of the hosts that are not lost, in order, and then shares them. With spread, the workers get two hosts at least. */
void HostsPlace(Hosts *hosts, int workers, int spares, bool spread);

int HostsLost(const Hosts *hosts);
int HostsLiveSlots(const Hosts *hosts);
int HostsWithWorkers(const Hosts *hosts);

bool HostIsUsed(const Host *host);
bool HostIsLocal(const Host *host);

/* The placement as a list like a:2,b:2; the slots of the hosts that it uses, likewise; and the host of each process, as in a,a,b,b. */
char *HostsPlacementList(const Hosts *hosts);
char *HostsSlotList(const Hosts *hosts);
char *HostsProcessList(const Hosts *hosts);

#endif
