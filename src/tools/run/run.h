/* rpipe-run: starts a job, watches each rank from a parent of its own, and works out how the job ended. */
#ifndef RPIPE_RUN_H
#define RPIPE_RUN_H

#include <stdbool.h>
#include "comm/launch.h"

typedef struct {
  int         workers, spares, restarts, timeout;
  bool        inPlace;
  const char *stateDirectory, *hosts;
  char      **mpiexecArguments; /* ends with NULL, as does the program */
  char      **program;
} Job;

typedef struct {
  enum {
    OUTCOME_EXIT,     /* the program ended by itself, with this status */
    OUTCOME_DEATH,    /* another launch may succeed */
    OUTCOME_INTERRUPT /* by this signal */
  } kind;
  int code;
} Outcome;

/*
  A rank's parent reports through the job's standard error, which every MPI carries across nodes. The line is REPORT_MARK,
  the launch's token, and then REPORT_FORMAT: the event, the rank, its signal or status, its phase, the number of workers.
*/
#define WATCH_FLAG    "--watch-rank"
#define REPORT_MARK   '\036'
#define REPORT_FORMAT " %c %d %d %d %d\n"
enum {
  EVENT_STARTED = 's',
  EVENT_EXITED  = 'e',
  EVENT_KILLED  = 'k'
};

/* main.c */
void           Say(const char format[], ...) __attribute__((format(printf, 1, 2)));
_Noreturn void Die(int status, const char what[]);

/* command.c */
extern const bool MPI_IS_OPEN_MPI;
const char       *WhyNotInPlace(void);
_Noreturn void    ExecuteMpiexec(const Job *job, int restart, const char token[]);

/* watch.c */
int WatchRank(const char token[], char *program[]);

/* supervise.c */
Outcome Launch(const Job *job, int restart);

/* banner.c. Returns false when there is nothing more to read. */
bool RelayOutput(int descriptor);

/* descendants.c */
void EndDescendants(void);

#endif
