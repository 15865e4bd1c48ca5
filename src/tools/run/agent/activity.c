#include "tools/run/agent/activity.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/util.h"

/* In looks: until a rank counts as still, and for an error to unwind a solve, which takes microseconds. */
static const int UNTIL_STILL = 5, TO_UNWIND = 15;

/* A rank that polls less often than this between two looks has other work too. Outside a solve, so may one that polls more often. */
static const unsigned SPINNING_POLLS = 1000;

void Observe(Observer *o, const RPipeStatus *status, pid_t process)
{
  const Observer before = *o;

  if (Now() < o->nextLook) return;
  const ProcessState state = StateOfProcess(process);

  *o         = (Observer){.nextLook = Now() + LOOK_SECONDS, .calls = status->calls, .polls = status->polls, .pages = state.pages};
  o->stopped = state.stopped;
  o->steps   = status->steps;
  if (o->steps && o->steps == before.steps) o->stalled = before.stalled + 1;
  if (status->phase < RPIPE_PHASE_OUTSIDE) return;
  /* A long message that is arriving finishes no call, but fills memory. */
  if (o->calls == before.calls && o->pages == before.pages) o->still = before.still + 1;
  const bool spins = status->phase == RPIPE_PHASE_PROTECTED && o->polls - before.polls > SPINNING_POLLS;

  if (o->still && !state.stopped && (spins || (status->inCall && o->polls == before.polls))) o->waiting = before.waiting + 1;
  if (status->unwinding && !state.stopped) o->unwinding = before.unwinding + 1;

  if (o->unwinding >= TO_UNWIND) o->activity = ACTIVITY_IGNORES_ERRORS;
  else if (o->waiting >= UNTIL_STILL) o->activity = ACTIVITY_WAITING;
  else if (o->still >= UNTIL_STILL) o->activity = ACTIVITY_BUSY;
}
