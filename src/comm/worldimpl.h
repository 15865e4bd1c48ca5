/* What the files of this folder share. They call MPI by its PMPI names, past their own wrappers. */
#ifndef RPIPE_WORLDIMPL_H
#define RPIPE_WORLDIMPL_H

#include <stdbool.h>
#include "comm/launch.h"
#include "comm/world.h"

/* One MPI's way to go on after a death. A process is named by its rank in MPI_COMM_WORLD. */
typedef struct {
  const char *name;
  /* Tries the mechanism. Returns NULL if it works, or else what is missing. */
  const char *(*start)(void);
  /* All processes, once start() has worked on each. May be NULL. */
  void (*prepare)(void);
  /* Adds to RPipeWorld.dead, and says whether another process has called for a repair. Cheap unless thorough. */
  bool (*poll)(bool thorough);
  /* All live processes: each entry becomes its maximum over them. False if a further death calls for a new try. */
  bool (*agree)(int votes[], int count);
  /* All live processes, after agree(): makes the members' communicator; the others get MPI_COMM_NULL. False as above. */
  bool (*form)(const int members[], int count, MPI_Comm *comm);
  /* Frees the processes that block in a call on comm which has failed here. May be NULL. */
  void (*revoke)(MPI_Comm comm);
  /* Starts a duplication that a death cannot wedge, if MPI_Comm_dup() is not one. May be NULL. */
  int (*duplicate)(MPI_Comm comm, MPI_Comm *made, MPI_Request *request);
  /* Takes the place of MPI_Finalize(). */
  int (*leave)(void);
} RPipeBackend;
extern const RPipeBackend RPipeHydraBackend, RPipeULFMBackend;

/* For a call that every process has entered. It takes milliseconds, unless one is stopped or MPI is stuck. */
#define RPIPE_STEP_SECONDS 15

#define RPIPE_GAVE_UP_STATUS 75 /* EX_TEMPFAIL: another try may succeed */

enum {
  RPIPE_TAG_RELEASE = 1,
  RPIPE_TAG_BACKEND /* and all above */
};

typedef struct {
  const RPipeBackend *backend;
  bool                started, ownsMPI;
  bool                polling;     /* the wrappers turn blocking calls into polls */
  bool                crowded;     /* some node has more processes than cores */
  bool                interrupted; /* see RPipeWorldInterrupted() */
  bool                deaf;
  bool                silenced;   /* our error handler is on PETSc's stack */
  int                 size, self; /* of MPI_COMM_WORLD */
  MPI_Comm            control;    /* reaches every live process, the spares too */
  MPI_Comm            workers;    /* MPI_COMM_NULL on an idle spare */
  int                *roster;     /* the process behind each rank of workers */
  int                 workerCount;
  bool               *dead;
  int                 deadCount;
  int                 deadCountSeen; /* when the roster was last checked for deaths */
  volatile double     signalled;     /* when a back end last heard of a death by a signal */
  double              timeout;
  RPipeStatus        *status;
  RPipeRepairInfo     repair;
} RPipeWorldState;
extern RPipeWorldState RPipeWorld;

/* world.c */
void *RPipeWorldAllocate(size_t count, size_t size);
int   RPipeWorldLeave(void);
void  RPipeWorldExitIfReleased(void);
int   RPipeWorldTranslate(MPI_Comm from, int rank, MPI_Comm to);
int   RPipeWorldFindSelf(const int processes[], int count);

/* notice.c */
void RPipeMarkDead(int process);
bool RPipeRepairIsDue(bool thorough);
bool RPipeInterrupt(bool thorough);
int  RPipeExplain(int error);
void RPipeResume(void);

/* wait.c */
typedef struct {
  unsigned long polls;
  double        last, waited;
} RPipeWait;
void RPipePause(RPipeWait *wait);
int  RPipeKeepWaiting(RPipeWait *wait);
void RPipeGuardBegin(const char activity[]);
void RPipeGuardBeginWithin(const char activity[], double seconds);
void RPipeGuardEnd(void);

/* stale.c */
void RPipeRefuseStaleComm(MPI_Comm comm);
void RPipeRefuseStaleRequest(MPI_Request request);
void RPipeTrackRequest(MPI_Request request, MPI_Comm comm);
void RPipeForgetRequest(MPI_Request request);

/* nodes.c */
bool RPipeIsCrowded(void);

#endif
