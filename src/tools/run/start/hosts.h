/* The job's hosts, and which process runs on which. */
#ifndef RPIPE_RUN_HOSTS_H
#define RPIPE_RUN_HOSTS_H

#include "tools/run/base/util.h"

typedef struct {
  const char *name;
  int         slots;
  int         step; /* hosts with one number get their agents from one srun */

  enum {
    HOST_ASKED,
    HOST_UP,
    HOST_MISSING
  } answer;            /* to the latest survey */
  double stateAge;     /* of its newest state file then, or INFINITY */
  bool   lost, silent; /* a silent one may only be cut off */
  bool   doneWithout;  /* the last launch went on without it */
  int    troubles;     /* one for each death there, and two for a launch that has waited for it */

  int  workers, spares; /* in this launch */
  bool mayBeUsed;       /* even with none of those, since mpiexec places the ranks */
  bool wasUsed;         /* in the launch before */
} Host;

typedef struct {
  Host *items;
  int   count;
  int  *hostOf; /* for each process: the workers host by host, and then the spares */
  int   processes;
  int   steps; /* the highest number of one */
} Hosts;

/* Fills the slots of the hosts that are not lost, and then shares them. With spread, the workers get two hosts at least. */
void HostsPlace(Hosts *hosts, int workers, int spares, bool spread);
void HostsNumber(Hosts *hosts, int processes); /* its last part, which fills hostOf */

int HostsInStep(const Hosts *hosts, int step);
int HostsLost(const Hosts *hosts);
int HostsLiveSlots(const Hosts *hosts);
int HostsWithWorkers(const Hosts *hosts);

bool HostIsUsed(const Host *host);
bool HostIsLocal(const Host *host);

/* The placement as a list like a:2,b:2; the slots of the hosts that it uses, likewise; and the host of each process, as in a,a,b,b. */
char *HostsPlacementList(const Hosts *hosts);
char *HostsSlotList(const Hosts *hosts);
char *HostsProcessList(const Hosts *hosts);
char *HostsStepList(const Hosts *hosts, int step);

#endif
