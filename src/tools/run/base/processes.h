/* Looks at processes, and leaves none behind. */
#ifndef RPIPE_RUN_PROCESSES_H
#define RPIPE_RUN_PROCESSES_H

#include "tools/run/base/util.h"

/* All zero if the process is gone. */
typedef struct {
  pid_t              parent;
  bool               stopped, ended;
  unsigned long long birth; /* tells it from a later one with its id */
  long               pages; /* in memory */
} ProcessState;
ProcessState StateOfProcess(pid_t process);

/* Processes that were seen below one of ours. One that has detached itself before, as ssh's shared connection does, is not among them. */
typedef struct {
  Buffer members;
} Family;
void FamilyAdd(Family *family, pid_t child); /* with the descendants that it and the other members have now */
void FamilyEnd(Family *family);

/* For a subreaper that has inherited no child. Every orphan below it becomes its own. */
void EndDescendants(void);

/* Ends this user's processes of one launch on this host, whoever started them: ranks, their watchers and MPI's daemons. */
void EndLaunch(const char token[]);

/* For a fork that runs on, so that nobody waits for it to close a pipe. Its standard streams become /dev/null. */
void CloseAllBut(int descriptor);

/* Returns in a new process group that descends from nobody. This process stands in for it: each ends with the other. */
void Detach(void);

/* Lifts the limit on open files as far as it goes, and puts it back, for a child. */
void RaiseFileLimit(void);
void RestoreFileLimit(void);

#endif
