/*
  What a watcher runs: the user's command, in a process group of its own. The command may be the PETSc program, or a script or
  the like with the program somewhere below it.
*/
#ifndef RPIPE_RUN_CHILD_H
#define RPIPE_RUN_CHILD_H

#include <sys/types.h>
#include "tools/run/base/report.h"

typedef struct {
  RPipeStatus *status;
  int          statusFile;
  int          trigger; /* of a pipe whose closing kills the group, so that it does not outlive a watcher that is killed */

  pid_t command;
  bool  commandEnded;
  int   commandResult; /* as from wait() */

  pid_t program;       /* the latest that was seen, or 0 */
  int   programHandle; /* readable once it has ended, or -1 */
  enum {
    PROGRAM_NONE,
    PROGRAM_RUNS,
    PROGRAM_EXITED,
    PROGRAM_DIED
  } programState;
  int programCode; /* then its status; or the signal, which is 0 if only its parent knows it */
} Child;

/* Replaces this process. The words still have the prefix that hid them from mpiexec. */
_Noreturn void ExecuteCommand(char *words[]);

Child ChildStart(const char token[], char *words[]);

/* Brings the fields up to date. */
void ChildLook(Child *child);

void ChildSignal(const Child *child, int number);
void ChildKill(Child *child);  /* with all that it has started */
void ChildLetGo(Child *child); /* what it has left running may then outlive the watcher, as it would outlive mpiexec */

#endif
