/* How a process waits: politely, and for a bounded time. */
#ifndef RPIPE_WAIT_H
#define RPIPE_WAIT_H

typedef struct {
  unsigned long polls;
  double        last, waited;
  double        resumed, idle; /* when the last pause ended, and for how long the polls have found no work */
} RPipeWait;

/* Called between two polls. */
void RPipePause(RPipeWait *wait);

/* Watches over an MPI call that has no nonblocking form, by a timer. With no activity named it only shares the core. */
void RPipeGuardBegin(const char activity[]);
void RPipeGuardBeginWithin(const char activity[], double seconds);
void RPipeGuardEnd(void);

#endif
