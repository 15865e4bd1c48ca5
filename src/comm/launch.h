/* What rpipe-run and the library tell each other. It needs neither MPI nor PETSc. */
#ifndef RPIPE_LAUNCH_H
#define RPIPE_LAUNCH_H

#define RPIPE_ENV_SPARES        "RPIPE_SPARES"        /* how many of the last ranks of MPI_COMM_WORLD are spares */
#define RPIPE_ENV_IN_PLACE      "RPIPE_IN_PLACE"      /* 1: MPI has the flags for recovery in place; 0: it is off on purpose */
#define RPIPE_ENV_TIMEOUT       "RPIPE_TIMEOUT"       /* seconds that a wait in a solve or a repair may last */
#define RPIPE_ENV_RESTART       "RPIPE_RESTART"       /* launches before this one */
#define RPIPE_ENV_RESTARTS_LEFT "RPIPE_RESTARTS_LEFT" /* launches that may follow this one */
#define RPIPE_ENV_JOB_NAME      "RPIPE_JOB_NAME"      /* the default of -rpipe_job */
#define RPIPE_ENV_STATE_DIR     "RPIPE_STATE_DIR"     /* the default of -ksp_rpipe_state_dir */
#define RPIPE_ENV_SWEPT_DIR     "RPIPE_SWEPT_DIR"     /* that directory, absolute, if rpipe-run removes the job's files from it */
#define RPIPE_ENV_NODE          "RPIPE_NODE"          /* the same text for ranks that fail together */
#define RPIPE_ENV_PHASE_FD      "RPIPE_PHASE_FD"      /* a descriptor that maps to an RPipeStatus */
#define RPIPE_ENV_WATCHER       "RPIPE_WATCHER"       /* the id of the process that made it */
#define RPIPE_ENV_JOB           "RPIPE_JOB"           /* names one run of rpipe-run, with all of its launches */
#define RPIPE_ENV_NODE_TIMEOUT  "RPIPE_NODE_TIMEOUT"  /* seconds until a silent host is lost, if agents watch the hosts */
#define RPIPE_ENV_TRANSPORT     "RPIPE_TRANSPORT" /* words like NAME=value, to be set before MPI_Init() by a program linked with RPipe */

#define RPIPE_DEFAULT_TIMEOUT 600
#define RPIPE_GAVE_UP_STATUS  75    /* EX_TEMPFAIL: another try may succeed */
#define RPIPE_MOST_PROCESSES  65536 /* that RPipeStatus can tell apart; any beyond count as workers */

/* Of state files: the byte that the owner locks; the one that a reader locks, so that the file is not written over; and a mode bit. */
#define RPIPE_BYTE_OF_OWNER  0
#define RPIPE_BYTE_OF_READER 1
#define RPIPE_MODE_OF_KEPT   01000 /* the sticky one: the file stays after its job's success */
#define RPIPE_JOB_NAME_BYTES 64

/* Characters in Hydra's list of dead processes. Hydra cuts it at 1024 without a word, and MPICH cannot read quite so many. */
#define RPIPE_LONGEST_DEAD_LIST 950

/* What the death of a process would mean. */
typedef enum {
  RPIPE_PHASE_UNPROTECTED, /* this program or MPI does not recover in place */
  RPIPE_PHASE_IN_PETSC,    /* likewise, and PETSc is running, so an exit would leave the others waiting */
  RPIPE_PHASE_OUTSIDE,     /* a worker between solves: nobody holds its state */
  RPIPE_PHASE_PROTECTED,   /* a worker in a solve or a recovery, or an idle spare: the others go on */
  RPIPE_PHASE_GAVE_UP,     /* it is about to exit because of another's death */
  RPIPE_PHASE_FINISHED     /* a rank that has left MPI */
} RPipePhase;

/* How a program ends, as far as it can say so itself. A script above it may hide that from the watcher. */
typedef enum {
  RPIPE_END_NONE,
  RPIPE_END_EXIT,  /* the code is its status */
  RPIPE_END_ABORT, /* the code is that of MPI_Abort() */
  RPIPE_END_SIGNAL /* the code is the signal */
} RPipeEnd;

/* Shared between a rank's PETSc process and its watcher. The process locks the file, which shows its id and, later, its end. */
typedef struct {
  volatile int programs; /* how many have held it */
  volatile int phase;
  volatile int end, code;
  volatile int workers;
  volatile int scripted;    /* it is not the watcher's own child; in a container it may be gone before the watcher looks */
  volatile int idle;        /* a spare that has not been needed */
  volatile int awaitsHydra; /* a request on PMI_FD may be unanswered */

  /* By these the watcher tells a stuck recovery from a slow one. */
  volatile int      inCall;       /* how many MPI calls and repairs it is in */
  volatile unsigned calls, polls; /* that have returned; a poll, such as MPI_Test(), may have achieved nothing */
  volatile int      unwinding;    /* it knows of a death, and has not yet come to the repair */
  volatile unsigned steps;        /* changes with each step of a solve that all its ranks have entered; 0 outside one */
  volatile int      outlived;     /* deaths of workers before the end of its latest solve */

  /* What names its state files. The name is empty unless earlier submissions are of the same job. */
  char               jobName[RPIPE_JOB_NAME_BYTES];
  unsigned long long command;
  volatile int       leftFiles; /* the number of the program that has succeeded and left them to rpipe-run, until they are removed */

  /* The watcher writes these. */
  unsigned long     idSpace;    /* the inode of its namespace of process ids */
  volatile int      toldToStop; /* it has passed on a signal of the job */
  volatile int      abortReported;
  volatile unsigned news;     /* how often Hydra has signalled a death */
  volatile double   newsTime; /* and when it last did, on CLOCK_MONOTONIC */

  volatile char isWorker[RPIPE_MOST_PROCESSES];
} RPipeStatus;

#endif
