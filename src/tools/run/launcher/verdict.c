#include <math.h>
#include "tools/run/launcher/verdict.h"

/* Seconds that the processes get from an event on. */
#define AT_ONCE   0
#define MOMENT    0.1 /* for the others' last words */
#define WHILE     3   /* for the others to come to the same end, or for a pipeline to flush */
#define LONG      15  /* for a spare that has missed its release */
#define UNLIMITED INFINITY

typedef struct {
  enum {
    IGNORE,
    KEEP_CODE,
    TAKE_CODE
  } action;
  State  next;
  double grace;
} Rule;

#define TO(state, grace) \
  { \
    TAKE_CODE, STATE_##state, grace \
  }
#define KEEP(state, grace) \
  { \
    KEEP_CODE, STATE_##state, grace \
  }

/* A death outranks the errors that it may cause, and a signal to stop outranks both. What is not listed changes nothing. */
/* clang-format off */
static const Rule RULES[STATE_COUNT][EVENT_COUNT] = {
  [STATE_RUNNING] = {
    [EVENT_WORKERS_SUCCEEDED] = TO(FINISHING, LONG),
    [EVENT_ALL_SUCCEEDED]     = TO(SUCCEEDED, UNLIMITED),
    [EVENT_LATE_ERROR]        = TO(FAILED, UNLIMITED),
    [EVENT_ERROR]             = TO(FAILED, WHILE),
    [EVENT_DEATH]             = TO(DEAD, MOMENT),
    [EVENT_SCRIPTED_DEATH]    = TO(DEAD, WHILE),
    [EVENT_LAST_DEATH]        = TO(DEAD, UNLIMITED),
    [EVENT_ECHO]              = TO(DEAD, MOMENT),
    [EVENT_NO_WORKER]         = TO(DEAD, WHILE),
    [EVENT_HOST_LOST]         = TO(DEAD, MOMENT),
    [EVENT_STOP]              = TO(STOPPING, UNLIMITED),
    [EVENT_NO_START]          = TO(UNSTARTED, AT_ONCE),
    [EVENT_GIVE_UP]           = TO(FINAL, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_FINISHING] = {
    [EVENT_ALL_SUCCEEDED]     = KEEP(SUCCEEDED, UNLIMITED),
    [EVENT_HOST_LOST]         = KEEP(FINISHING, WHILE),
    [EVENT_STOP]              = KEEP(FINISHING, WHILE),
    [EVENT_FORCE]             = TO(STOPPED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_SUCCEEDED] = {
    [EVENT_HOST_LOST]         = KEEP(SUCCEEDED, WHILE),
    [EVENT_STOP]              = KEEP(SUCCEEDED, WHILE),
    [EVENT_FORCE]             = TO(STOPPED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_FAILED] = {
    [EVENT_ERROR]             = KEEP(FAILED, WHILE),
    [EVENT_DEATH]             = TO(DEAD, MOMENT),
    [EVENT_SCRIPTED_DEATH]    = TO(DEAD, WHILE),
    [EVENT_LAST_DEATH]        = TO(DEAD, UNLIMITED),
    [EVENT_ECHO]              = KEEP(FAILED, MOMENT),
    [EVENT_NO_WORKER]         = KEEP(FAILED, MOMENT),
    [EVENT_HOST_LOST]         = TO(DEAD, MOMENT),
    [EVENT_STOP]              = KEEP(FINAL, WHILE),
    [EVENT_NO_START]          = TO(UNSTARTED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_DEAD] = {
    [EVENT_DEATH]             = KEEP(DEAD, MOMENT),
    [EVENT_ECHO]              = KEEP(DEAD, MOMENT),
    [EVENT_HOST_LOST]         = KEEP(DEAD, MOMENT),
    [EVENT_STOP]              = TO(STOPPED, WHILE),
    [EVENT_NO_START]          = TO(UNSTARTED, AT_ONCE),
    [EVENT_GIVE_UP]           = KEEP(FINAL, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_STOPPING] = {
    [EVENT_WORKERS_SUCCEEDED] = TO(FINISHING, WHILE),
    [EVENT_ALL_SUCCEEDED]     = TO(SUCCEEDED, UNLIMITED),
    [EVENT_LATE_ERROR]        = TO(FINAL, UNLIMITED),
    [EVENT_ERROR]             = TO(FINAL, WHILE),
    [EVENT_COVERED_DEATH]     = KEEP(STOPPED, WHILE),
    [EVENT_DEATH]             = KEEP(STOPPED, WHILE),
    [EVENT_SCRIPTED_DEATH]    = KEEP(STOPPED, UNLIMITED),
    [EVENT_LAST_DEATH]        = KEEP(STOPPED, UNLIMITED),
    [EVENT_ECHO]              = KEEP(STOPPED, WHILE),
    [EVENT_NO_WORKER]         = KEEP(STOPPED, MOMENT),
    [EVENT_HOST_LOST]         = KEEP(STOPPED, LONG),
    [EVENT_FORCE]             = KEEP(STOPPED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = KEEP(STOPPED, LONG)}, /* the signal may have ended the reader too */
  [STATE_STOPPED] = {
    [EVENT_DEATH]             = KEEP(STOPPED, WHILE),
    [EVENT_NO_WORKER]         = KEEP(STOPPED, MOMENT),
    [EVENT_HOST_LOST]         = KEEP(STOPPED, LONG),
    [EVENT_FORCE]             = KEEP(STOPPED, AT_ONCE)},
  [STATE_UNSTARTED] = {
    [EVENT_STOP]              = TO(STOPPED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = TO(FINAL, AT_ONCE)},
  [STATE_FINAL] = {
    [EVENT_ERROR]             = KEEP(FINAL, WHILE),
    [EVENT_DEATH]             = KEEP(FINAL, WHILE),
    [EVENT_ECHO]              = KEEP(FINAL, WHILE),
    [EVENT_NO_WORKER]         = KEEP(FINAL, MOMENT),
    [EVENT_HOST_LOST]         = KEEP(FINAL, WHILE),
    [EVENT_FORCE]             = TO(STOPPED, AT_ONCE),
    [EVENT_OUTPUT_LOST]       = KEEP(FINAL, WHILE)}};
/* clang-format on */

bool VerdictTake(Verdict *verdict, Event event, int code, double now)
{
  const Rule *rule    = &RULES[verdict->state][event];
  const bool  changes = rule->next != verdict->state;

  if (rule->action == IGNORE) return false;
  if (rule->action == TAKE_CODE) verdict->code = code;
  if (changes || now + rule->grace < verdict->deadline) verdict->deadline = now + rule->grace;
  verdict->state = rule->next;
  return changes;
}
