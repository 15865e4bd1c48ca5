/* What is known of a launch's processes. It turns their reports, and what else happens, into the events of verdict.h. */
#ifndef RPIPE_RUN_LEDGER_H
#define RPIPE_RUN_LEDGER_H

#include "tools/run/base/link.h"
#include "tools/run/base/report.h"
#include "tools/run/launcher/verdict.h"
#include "tools/run/start/job.h"

typedef enum {
  STANDING_ABSENT,
  STANDING_WORKING,
  STANDING_IDLE,
  STANDING_ENDED, /* by an exit */
  STANDING_GONE,  /* in any other way */
  STANDING_COUNT
} Standing;

typedef struct {
  Standing standing;
  int      host; /* whose agent has passed its reports on, or NO_HOST */
  Report   latest;
  double   wave; /* the start of the latest that has reached it */
} Entry;

/* One signal, on its way through the job. It is the whole job's once it has reached the launcher, every worker or every agent. */
typedef struct {
  int    number;
  double began;
  int    processesLeft, hostsLeft;
  bool   isTheJobs;
} Wave;

typedef struct {
  const Job *job;
  Verdict    verdict;
  double     now; /* the caller keeps it */

  Entry *processes;
  int    count[STANDING_COUNT];
  double changed;           /* when some process last did */
  int    workerDeaths;      /* that the others were to outlive */
  int    finished, workers; /* workers that have left MPI and exited, and how many the last of them knew of */
  bool   usesPetsc;
  bool   toldToStop; /* a worker that then exited, perhaps with work left to do */
  char   jobName[RPIPE_JOB_NAME_BYTES];
  int    killedBy;           /* the signal of the latest death */
  double killedAt, brokenAt; /* the latter is when a watcher, a host or mpiexec was last lost */

  Wave    wave;
  double *hostWaves;
  double  stopBy; /* the end of the time that a signal to stop has given */

  bool   hostLost;
  int    mpiexecResult;
  double mpiexecEnded; /* when it did so by itself, or INFINITY */
} Ledger;

Ledger LedgerOpen(const Job *job);

void LedgerTakeReport(Ledger *ledger, int host, const Report *report);
void LedgerTakeHostSignal(Ledger *ledger, int host, int number);
void LedgerTakeMpiexecEnd(Ledger *ledger, int result);

/* A signal that the launcher has got and passes on. After one that stops the job, the ranks have so many seconds. */
void LedgerTakeSignal(Ledger *ledger, int number, double seconds);

/* With covered, the ranks that are left decide whether they can go on. */
void LedgerTakeLostHost(Ledger *ledger, int host, const char cause[], bool covered); /* the cause is NULL if it is no news */

/* For what the caller has found and named itself. Returns whether the state has changed. */
bool LedgerTake(Ledger *ledger, Event event, int code);

/* For each turn of the launcher: whether it is time to end what is left. It also fails a recovery that stands still. */
bool LedgerIsOver(Ledger *ledger);

/* Whether the launch has ended as under a plain mpiexec, so that what its ranks have left running is theirs. */
bool LedgerIsOrderly(const Ledger *ledger);

/* Both once all processes are gone. With backlog, a slow reader was holding output back when mpiexec or a host was lost. */
bool LedgerIsSuccess(const Ledger *ledger, bool backlog);
void LedgerSettle(Ledger *ledger, bool backlog);

Verdict LedgerClose(Ledger *ledger);

#endif
