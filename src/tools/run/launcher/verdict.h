/* The fate of one launch, as a table of states and events. ledger.h says which event a report is. */
#ifndef RPIPE_RUN_VERDICT_H
#define RPIPE_RUN_VERDICT_H

#include <stdbool.h>

typedef enum {
  STATE_RUNNING,
  STATE_FINISHING, /* the workers have succeeded; a spare is left, or some process has died */
  STATE_SUCCEEDED, /* every process has */
  STATE_FAILED,    /* by the program's own error, unless a death turns out to be its cause */
  STATE_DEAD,      /* another launch may succeed */
  STATE_STOPPING,  /* the job has got a signal to stop, and the program has its say */
  STATE_STOPPED,   /* by that signal */
  STATE_FINAL,     /* an error that nothing can turn into a relaunch */
  STATE_UNSTARTED, /* the program has not run, and another try uses no restart */
  STATE_COUNT
} State;

typedef enum {
  EVENT_WORKERS_SUCCEEDED,
  EVENT_ALL_SUCCEEDED,
  EVENT_LATE_ERROR,     /* of a rank that the others do not wait for, or whose script goes on */
  EVENT_ERROR,          /* of any other */
  EVENT_COVERED_DEATH,  /* the others are to go on */
  EVENT_DEATH,          /* they cannot, or the launch itself is broken */
  EVENT_SCRIPTED_DEATH, /* likewise, but the rank's script goes on */
  EVENT_LAST_DEATH,     /* likewise, and no relaunch waits for that script */
  EVENT_ECHO,           /* a rank has missed another, which may have ended by its own error */
  EVENT_NO_WORKER,      /* is left */
  EVENT_HOST_LOST,      /* and the others cannot go on */
  EVENT_STOP,           /* a signal to the whole job */
  EVENT_FORCE,          /* a second Ctrl-C, or the time for the first is up */
  EVENT_OUTPUT_LOST,
  EVENT_NO_START, /* and there is time for another try */
  EVENT_GIVE_UP,  /* there is none */
  EVENT_COUNT
} Event;

typedef struct {
  State  state;
  int    code;     /* the exit status; in STATE_STOPPING and STATE_STOPPED, the signal */
  double deadline; /* when to end what is left of the launch */
} Verdict;

/* Returns whether the state has changed. */
bool VerdictTake(Verdict *verdict, Event event, int code, double now);

#endif
