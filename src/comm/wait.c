#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>
#include "comm/process.h"
#include "comm/wait.h"

#define GUARD_SIGNAL (SIGRTMIN + 5)

/* A blocking call that a death has wedged looks like a slow one; this long after a death it counts as wedged. */
static const double WEDGED_SECONDS = 3;

/* A poll that takes longer has moved a part of a long message, whose rest must not wait for a sleep. */
static const double WORKING_POLL_SECONDS = 5e-5;

/* Adds the time since the last tick, but not the time for which this process itself was stopped. */
static void Tick(RPipeWait *wait)
{
  const double now = RPipeNow();

  if (wait->last > 0) wait->waited += PetscMin(now - wait->last, 0.5);
  wait->last = now;
}

static bool Overdue(const RPipeWait *wait)
{
  const RPipeWorldState *w = &RPipeWorld;

  return w->timeout > 0 && wait->waited > w->timeout && w->status->phase == RPIPE_PHASE_PROTECTED && w->workers != MPI_COMM_NULL;
}

void RPipePause(RPipeWait *wait)
{
  const bool sharesCore = RPipeWorld.oversubscribed || RPipeWorld.workers == MPI_COMM_NULL;

  if (++wait->polls < 1000 && !sharesCore) return;
  const double before = wait->waited;

  Tick(wait);
  if (Overdue(wait)) RPipeWorldGiveUp("a rank has not answered for %g s (rpipe-run --timeout)", RPipeWorld.timeout);
  wait->idle = wait->last - wait->resumed > WORKING_POLL_SECONDS ? 0 : wait->idle + wait->waited - before;
  if (sharesCore && wait->idle > 0.005) usleep((useconds_t)PetscMin(wait->idle * 2e4, 10000));
  else sched_yield();
  wait->resumed = RPipeNow();
}

static struct {
  timer_t       timer;
  bool          tried, created;
  const char   *activity;
  double        began, limit;
  RPipeWait     wait;
  volatile long nanoseconds; /* between two ticks, or 0 */
} guard;

/* One tick at a time: a periodic timer would fire again before a process that has yielded its core gets anything done. */
static void AskForTick(long nanoseconds)
{
  const struct itimerspec once = {.it_value = {0, nanoseconds}};

  guard.nanoseconds = nanoseconds;
  if (guard.created) timer_settime(guard.timer, 0, &once, NULL);
}

static void OnGuardTick(int number)
{
  const int    saved     = errno;
  const double signalled = RPipeWorld.status->newsTime;

  (void)number;
  Tick(&guard.wait);
  const bool wedged = signalled > guard.began - WEDGED_SECONDS && signalled > 0 && guard.wait.waited > WEDGED_SECONDS &&
                      guard.wait.last > signalled + WEDGED_SECONDS;
  if (guard.activity && (wedged || guard.wait.waited > guard.limit || Overdue(&guard.wait))) {
    char line[256] = "RPipe: ending the job: ";

    stpcpy(
      stpcpy(stpcpy(line + strlen(line), wedged ? "a process died in the middle of " : "a process did not answer during "), guard.activity),
      "\n");
    RPipeWorld.status->phase = RPIPE_PHASE_GAVE_UP;
    _exit(write(STDERR_FILENO, line, strlen(line)) < 0 ? 1 : RPIPE_GAVE_UP_STATUS);
  }
  if (RPipeWorld.oversubscribed) sched_yield(); /* MPI spins while the process that it waits for has no core */
  AskForTick(guard.nanoseconds);
  errno = saved;
}

/* A debugger stops at each tick, and a tracer takes longer over one than the time to the next. */
static bool IsTraced(void)
{
  FILE *file = fopen("/proc/self/status", "re");
  char  line[256];
  int   tracer = 0;

  while (file && fgets(line, sizeof line, file) && sscanf(line, "TracerPid: %d", &tracer) != 1) continue;
  if (file) fclose(file);
  return tracer;
}

void RPipeGuardBegin(const char activity[])
{
  RPipeGuardBeginWithin(activity, HUGE_VAL);
}

void RPipeGuardBeginWithin(const char activity[], double seconds)
{
  if (!guard.tried) {
    struct sigaction action = {.sa_handler = OnGuardTick, .sa_flags = SA_RESTART};
    struct sigevent  event  = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = GUARD_SIGNAL};

    event._sigev_un._tid = gettid();
    guard.tried          = true;
    guard.created        = !IsTraced() && !sigaction(GUARD_SIGNAL, &action, NULL) && !timer_create(CLOCK_MONOTONIC, &event, &guard.timer);
  }
  guard.activity = activity;
  guard.began    = RPipeNow();
  guard.limit    = seconds;
  guard.wait     = (RPipeWait){0};
  AskForTick(RPipeWorld.oversubscribed ? 50000 : 100000000);
}

void RPipeGuardEnd(void)
{
  AskForTick(0);
}
