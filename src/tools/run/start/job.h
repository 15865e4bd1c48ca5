/* What the user has asked for, and how the launcher has decided to run it. */
#ifndef RPIPE_RUN_JOB_H
#define RPIPE_RUN_JOB_H

#include <string.h>
#include "comm/launch.h"
#include "tools/run/base/roles.h"
#include "tools/run/start/hosts.h"

typedef struct {
  int         workers, spares, restarts, restartsLeft, timeout, nodeTimeout, archiveEvery;
  const char *stateDirectory, *archiveDirectory, *givenName;
  const char *statePath;   /* the first, absolute */
  const char *archivePath; /* the job's folder in the second, absolute */
  Words       mpiexecArguments;
  char      **program; /* ends with NULL */
  const char *name;    /* random, and the same in all launches */

  enum {
    IN_PLACE_OFF,
    IN_PLACE_OFFERED, /* the program is a script or the like: it gets the slower transports only if it turns out to need them */
    IN_PLACE_ON
  } inPlace;

  bool sharesMemory; /* in place, within a host; a death can then wedge a queue */

  Hosts hosts;         /* none if only mpiexec knows them */
  bool  mayLackShell;  /* the hosts are those of a batch system that need not allow ssh, and no agent has come up yet */
  bool  onOneMachine;  /* nothing names or implies another */
  bool  mpiexecPlaces; /* the user's arguments tell it where ranks go */
  /*
    Both MPIs end the job when one of their daemons dies. So to outlive a host in place, mpiexec and its daemons stay on this host
    and run stubs, and the agents run the ranks.
  */
  bool tunnelled;
  /* Followed by a host and a command, it starts an agent. It is one of the names below, or NULL if there can be no agents. */
  const char *remoteShell;
} Job;

#define SHELL_SRUN "srun"
#define SHELL_FORK "fork" /* every host is this machine */

static inline bool UsesSrun(const Job *job)
{
  return job->remoteShell && !strcmp(job->remoteShell, SHELL_SRUN);
}

/* For the waits that must end even with --node-timeout 0. */
static inline double NodeTimeoutOrDefault(const Job *job)
{
  return job->nodeTimeout ? job->nodeTimeout : DEFAULT_NODE_TIMEOUT;
}

#endif
