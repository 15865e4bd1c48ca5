/* What a watcher tells the launcher. It is a line on the job's standard error, which every MPI carries across hosts. */
#ifndef RPIPE_RUN_REPORT_H
#define RPIPE_RUN_REPORT_H

#include <stdbool.h>
#include "comm/launch.h"

#define REPORT_MARK '\036' /* the first character of the line */

typedef enum {
  ACTIVITY_MOVING,        /* its MPI calls come to an end */
  ACTIVITY_BUSY,          /* it has made none for a while, or is stopped */
  ACTIVITY_WAITING,       /* it has been in one for a while */
  ACTIVITY_IGNORES_ERRORS /* they fail because of a death, and yet it does not come to the repair */
} Activity;

typedef struct {
  enum {
    REPORT_STARTED,
    REPORT_ACTIVITY, /* the code is what its Activity has changed to */
    REPORT_EXITED,   /* the code is its status */
    REPORT_KILLED,   /* the code is the signal */
    REPORT_STRANDED  /* it cannot do without the lost process that the code names */
  } event;
  int        process, code;
  RPipePhase phase;
  int        workers, lastWorker; /* their number, and the highest process among them */
  char       hostName[65];
} Report;

/* The rank in MPI_COMM_WORLD that mpiexec has given this process, or -1. */
int OwnProcess(void);

void ReportWrite(const char token[], const Report *report);

/* False if the line is no report of this launch. */
bool ReportParse(const char token[], const char line[], Report *report);

#endif
