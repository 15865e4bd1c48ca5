/* What one process knows of the job. Private to this folder, whose files call MPI by its PMPI names, past their own wrappers. */
#ifndef RPIPE_PROCESS_H
#define RPIPE_PROCESS_H

#include "comm/backend.h"
#include "comm/launch.h"
#include "comm/world.h"

/* For a call that every process has entered. It takes milliseconds, unless one is stopped or MPI is stuck. */
#define RPIPE_STEP_SECONDS 15

enum {
  RPIPE_TAG_RELEASE = 1,
  RPIPE_TAG_BACKEND /* and all above */
};

typedef struct {
  const RPipeBackend *backend;
  int (*leave)(void); /* takes the place of MPI_Finalize(), whether or not the back end works */
  bool            started, ownsMPI;
  bool            polling;        /* the wrappers turn blocking calls into polls */
  bool            oversubscribed; /* some node has more processes than cores */
  bool            interrupted;    /* see RPipeWorldInterrupted() */
  bool            replacement;    /* see RPipeWorldIsReplacement() */
  bool            masked;         /* see RPipeWorldMaskDeaths() */
  bool            silenced;       /* our error handler is on PETSc's stack */
  const char     *fragile;        /* see RPipeWorldSetFragile() */
  int             size, self;     /* of MPI_COMM_WORLD */
  MPI_Comm        control;        /* reaches every live process, the spares too */
  MPI_Comm        workers;        /* MPI_COMM_NULL on an idle spare */
  int            *processOfRank;  /* the process behind each rank of workers */
  int             workerCount;
  bool           *dead;
  int             deadCount;
  int             deadCountSeen; /* when the workers were last checked for deaths */
  volatile double signalled;     /* when a back end last heard of a death by a signal */
  double          timeout;
  RPipeStatus    *status;
  RPipeRepairInfo repair;
} RPipeWorldState;
extern RPipeWorldState RPipeWorld;

/* Shares the status with the watcher, if rpipe-run has started this process, and says whether it has. */
bool RPipeMapStatus(void);
void RPipeShowWorkers(void);

void  RPipeMarkDead(int process);
void *RPipeWorldAllocate(size_t count, size_t size);
int   RPipeWorldTranslate(MPI_Comm from, int rank, MPI_Comm to);
int   RPipeWorldFindSelf(const int processes[], int count);

#endif
