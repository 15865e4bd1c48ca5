/* Leaves no process behind. */
#ifndef RPIPE_RUN_PROCESSES_H
#define RPIPE_RUN_PROCESSES_H

/* For a subreaper, whose child every orphan below it becomes. */
void EndDescendants(void);

/* Ends this user's processes of one launch on this host, whoever started them: ranks, their watchers and MPI's daemons. */
void EndLaunch(const char token[]);

/* Lifts the limit on open files as far as it goes, and puts it back, for a child. */
void RaiseFileLimit(void);
void RestoreFileLimit(void);

#endif
