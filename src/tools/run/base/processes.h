/* Looks at processes, and leaves none behind. */
#ifndef RPIPE_RUN_PROCESSES_H
#define RPIPE_RUN_PROCESSES_H

#include <stdbool.h>
#include <sys/types.h>

/* All zero if the process is gone. */
typedef struct {
  pid_t parent;
  bool  stopped;
  long  pages; /* in memory */
} ProcessState;
ProcessState StateOfProcess(pid_t process);

/* For a subreaper, whose child every orphan below it becomes. */
void EndDescendants(void);

/* Ends this user's processes of one launch on this host, whoever started them: ranks, their watchers and MPI's daemons. */
void EndLaunch(const char token[]);

/* Lifts the limit on open files as far as it goes, and puts it back, for a child. */
void RaiseFileLimit(void);
void RestoreFileLimit(void);

#endif
