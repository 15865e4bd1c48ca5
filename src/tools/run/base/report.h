/* What a watcher and the launcher tell each other, as the data of messages. */
#ifndef RPIPE_RUN_REPORT_H
#define RPIPE_RUN_REPORT_H

#include <stdbool.h>
#include "comm/launch.h"

typedef enum {
  ACTIVITY_MOVING,        /* its MPI calls come to an end */
  ACTIVITY_BUSY,          /* it has made none for a while, or is stopped */
  ACTIVITY_WAITING,       /* it has been in one for a while */
  ACTIVITY_IGNORES_ERRORS /* they fail because of a death, and yet it does not come to the repair */
} Activity;

typedef enum {
  REPORT_STARTED,
  REPORT_CHANGED,   /* one of the fields from activity on is new */
  REPORT_SIGNALLED, /* the watcher has got the signal that the code names */
  REPORT_STRANDED,  /* it cannot do without the lost process that the code names */
  REPORT_STALLED,   /* its solve has done no step for the timeout */
  REPORT_ABORTED,   /* the code is that of MPI_Abort() */
  REPORT_EXITED,    /* the code is its status */
  REPORT_KILLED,    /* the code is the signal, or 0 if a script has hidden it */
  REPORT_VANISHED   /* the watcher is gone; others say this for it */
} ReportKind;

typedef struct {
  ReportKind kind;
  int        process, code;
  bool       scripted; /* the program runs below a script or the like */
  bool       lingers;  /* which goes on, so that a last report follows */
  RPipePhase phase;
  int        workers;
  Activity   activity;
  bool       usesPetsc, idle, stopped;
  int        outlived; /* this and the rest are those of RPipeStatus */
  bool       toldToStop;
  char       jobName[RPIPE_JOB_NAME_BYTES];
} Report;

/* One signal to the job can reach a watcher by several ways. */
typedef enum {
  FROM_OUTSIDE,
  FROM_MPI, /* its daemon */
  FROM_AGENT,
  FROM_LAUNCHER
} Origin;

typedef struct {
  int    number;
  Origin origin;
} Signal;

/* The rank in MPI_COMM_WORLD that mpiexec has given this process, or -1. */
int OwnProcess(void);

/* The signals that are meant for the program, whichever process of rpipe-run gets them. */
#define JOB_SIGNALS SIGTERM, SIGINT, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM
bool IsJobSignal(int number);
bool IsStopSignal(int number); /* the first four of them */

#endif
