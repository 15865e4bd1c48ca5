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
  bool                started, ownsMPI;
  bool                polling;        /* the wrappers turn blocking calls into polls */
  bool                oversubscribed; /* some node has more processes than cores */
  bool                interrupted;    /* see RPipeWorldInterrupted() */
  bool                replacement;    /* see RPipeWorldIsReplacement() */
  bool                masked;         /* see RPipeWorldMaskDeaths() */
  bool                silenced;       /* our error handler is on PETSc's stack */
  const char         *fragile;        /* see RPipeWorldSetFragile() */
  int                 size, self;     /* of MPI_COMM_WORLD */
  MPI_Comm            control;        /* reaches every live process, the spares too */
  MPI_Comm            workers;        /* MPI_COMM_NULL on an idle spare */
  int                *processOfRank;  /* the process behind each rank of workers */
  int                 workerCount;
  bool               *dead;
  int                 deadCount;
  int                 deadCountSeen; /* when the workers were last checked for deaths */
  double              timeout;
  RPipeStatus        *status;
  RPipeRepairInfo     repair;
} RPipeWorldState;
extern RPipeWorldState RPipeWorld;

/* Tells the watcher who works. */
void RPipeShowWorkers(void);

/* How long the news of a death may lag behind an MPI error that the death caused. */
double RPipeSecondsForNews(void);

void  RPipeMarkDead(int process);
void *RPipeWorldAllocate(size_t count, size_t size);
int   RPipeWorldTranslate(MPI_Comm from, int rank, MPI_Comm to);
int   RPipeWorldFindSelf(const int processes[], int count);

/* watched.c: what any program does for its watcher, whether or not it calls RPipeInitialize(). */

/* Shares the status with the watcher, if there is one and no other process of this rank does, and says whether it is shared. */
bool RPipeShareStatus(void);

/* Has the watcher look at the status now, and not at its next turn. */
void RPipeWakeWatcher(void);

/* release.c: the end of a job, for workers and spares. */

/* On an idle spare. */
void RPipeWorldExitIfReleased(void);

/* On every worker, once all have arrived. Returns as MPI_Finalize() does. */
int RPipeWorldRelease(void);

/* mpich.c: what is known of MPICH's releases and devices. The library that runs is asked, not the one that RPipe was built with. */

/* Returns why this one cannot recover in place, or NULL. In that case *doubt is NULL too, unless it is untried. */
const char *RPipeMPICHJudge(const char **doubt);

/* At the start of MPI_Finalize(): keeps that from hanging over UCX's TCP transport. */
void RPipeMPICHKeepFinalizeMoving(void);

#endif
