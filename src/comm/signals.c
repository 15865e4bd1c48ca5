/*
  PETSc answers a fatal signal with a message and MPI_Abort(), which looks like the program's own error. Here its handler still runs,
  but the process then dies of the signal, and that is a death like any other.
*/
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <time.h>
#include "comm/signals.h"

#define TICK_SIGNAL (SIGRTMIN + 6) /* borrowed while PETSc's handler runs */

/* PETSc's handler is not safe in a signal, so it gets only so many ticks. They also end the sleep of up to 3 s that it starts with. */
static const long TICK_NANOSECONDS = 10000000, MOST_TICKS = 100;

static void (*petscHandler)(int), (*noteDeath)(int);
static volatile sig_atomic_t caught, ticks;
static timer_t               timer;

static void Die(int unused)
{
  sigset_t only;

  (void)unused;
  noteDeath(caught);
  signal(caught, SIG_DFL);
  sigemptyset(&only);
  sigaddset(&only, caught);
  sigprocmask(SIG_UNBLOCK, &only, NULL);
  raise(caught);
}

/* PETSc's own handler first restores the signal's default action. One that the program has pushed may take as long as it likes. */
static void OnTick(int unused)
{
  struct sigaction action;

  if (caught && !sigaction(caught, NULL, &action) && action.sa_handler == SIG_DFL && ++ticks > MOST_TICKS) Die(unused);
}

static void SetTicks(long nanoseconds)
{
  timer_settime(timer, 0, &(struct itimerspec){{0, nanoseconds}, {0, nanoseconds}}, NULL);
}

static void OnSignal(int number)
{
  const PetscBool  inDebugger = petscindebugger;
  const int        saved      = errno;
  struct sigaction onAbort, onTick;

  caught          = number;
  ticks           = 0;
  petscindebugger = PETSC_TRUE; /* PETSCABORT() then calls abort() */
  sigaction(SIGABRT, &(struct sigaction){.sa_handler = Die}, &onAbort);
  sigaction(TICK_SIGNAL, &(struct sigaction){.sa_handler = OnTick, .sa_flags = SA_RESTART}, &onTick);
  SetTicks(TICK_NANOSECONDS);
  petscHandler(number);
  SetTicks(0);
  sigaction(TICK_SIGNAL, &onTick, NULL);
  sigaction(SIGABRT, &onAbort, NULL);
  petscindebugger = inDebugger;
  caught          = 0;
  errno           = saved;
}

static PetscBool IsPetscs(void (*handler)(int))
{
  Dl_info its, petscs;

  return (PetscBool)(dladdr((void *)handler, &its) && dladdr(dlsym(RTLD_NEXT, "PetscSignalHandlerDefault"), &petscs) &&
                     its.dli_fbase == petscs.dli_fbase);
}

void RPipeDieOfSignals(void (*note)(int))
{
  static const int fatal[] = {SIGTERM, SIGSEGV, SIGBUS, SIGHUP, SIGQUIT, SIGILL, SIGFPE, SIGSYS, SIGTRAP, SIGPIPE};
  static PetscBool ticking;

  noteDeath = note;
  if (!ticking)
    ticking =
      (PetscBool)!timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = TICK_SIGNAL}, &timer);
  for (size_t i = 0; ticking && i < PETSC_STATIC_ARRAY_LENGTH(fatal); i++) {
    struct sigaction action;

    /* SIGSEGV comes before SIGFPE, for which -fp_trap has another handler. */
    if (sigaction(fatal[i], NULL, &action) || !IsPetscs(action.sa_handler) || (petscHandler && action.sa_handler != petscHandler)) continue;
    petscHandler      = action.sa_handler;
    action.sa_handler = OnSignal;
    sigaction(fatal[i], &action, NULL);
  }
}

static void PassOver(int unused)
{
  (void)unused;
}

void RPipeSpareSignals(RPipeSpared spared)
{
  static const int        numbers[] = {SIGUSR1, SIGUSR2, SIGALRM, SIGTERM, SIGINT, SIGHUP};
  static struct sigaction former[RPIPE_SPARE_ALL];

  for (int i = 0; i < RPIPE_SPARE_ALL; i++) {
    struct sigaction action;

    sigaction(numbers[i], NULL, &action);
    if (action.sa_handler == PassOver) {
      if (i >= (int)spared) sigaction(numbers[i], &former[i], NULL);
    } else if (i < (int)spared && (action.sa_handler == SIG_DFL || numbers[i] == SIGHUP)) { /* on that one UCX starts a log */
      sigaction(numbers[i], &(struct sigaction){.sa_handler = PassOver, .sa_flags = SA_RESTART}, &former[i]);
    }
  }
}
