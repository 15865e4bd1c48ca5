/* Works out how a launch has ended, from what the watchers, the monitor and mpiexec say. */
#ifndef RPIPE_RUN_OUTCOME_H
#define RPIPE_RUN_OUTCOME_H

#include "tools/run/base/report.h"
#include "tools/run/start/job.h"

typedef struct {
  enum {
    OUTCOME_EXIT,     /* the program ended by itself, with this status */
    OUTCOME_DEATH,    /* another launch may succeed */
    OUTCOME_INTERRUPT /* by this signal */
  } kind;
  int code;
} Outcome;

typedef struct {
  bool     ended, inSolve;
  Activity activity;
} Standing;

typedef struct {
  const Job *job;
  bool       decided;
  Outcome    outcome;
  double     deadline; /* once decided: when to stop waiting for mpiexec */

  Standing *processes;
  double    changed;                            /* when one of them last did */
  int       started, succeeded, lost, survived; /* the last are deaths that the others were to outlive */
  int       finished, workers, lastWorker;      /* workers that have left MPI and exited, and what the last of them knew */
  bool      aborted;                            /* some rank has called MPI_Abort() */
  bool      lostHost;                           /* at a time when an error of the program may have been its echo */
} Verdict;

Verdict VerdictOpen(const Job *job);

void VerdictTakeReport(Verdict *verdict, const Report *report);
void VerdictTakeLine(Verdict *verdict, const char line[]); /* of the standard error */
void VerdictTakeInterrupt(Verdict *verdict, int number);
void VerdictTakeLostProcess(Verdict *verdict, int process);

/* With running, the launch had its mpiexec at the time. */
void VerdictTakeLostHost(Verdict *verdict, const Host *host, const char cause[], bool running);

/* For each turn of the launcher. Fails a launch that has stood still since a death. */
void VerdictCheckRecovery(Verdict *verdict);

/* For a fault of the launch itself, which the caller has named. */
void VerdictFail(Verdict *verdict);

/* Once all processes are gone. */
Outcome VerdictClose(Verdict *verdict, int mpiexecStatus);

#endif
