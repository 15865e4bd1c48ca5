#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include "tools/run/launcher/outcome.h"

/* Seconds for output in flight after a death, for the other ranks to end after an error, and for a spare that missed its release. */
static const double AFTER_DEATH = 0.1, AFTER_EXIT = 3, AFTER_SUCCESS = 15;

/* Seconds for which every process has been seen waiting when a recovery counts as stuck. */
static const double UNTIL_STUCK = 10;

static const Outcome LOSS = {OUTCOME_DEATH, RPIPE_GAVE_UP_STATUS};

static int Processes(const Verdict *v)
{
  return v->job->workers + v->job->spares;
}

Verdict VerdictOpen(const Job *job)
{
  return (Verdict){.job = job, .deadline = INFINITY, .processes = Allocate(job->workers + job->spares, sizeof(Standing))};
}

/* A death outranks the error exits that it may cause, and an interrupt outranks both. Returns whether this one counts. */
static bool Decide(Verdict *v, Outcome outcome, double grace)
{
  if (v->decided && outcome.kind <= v->outcome.kind) return false;
  v->decided = true;
  v->outcome = outcome;
  if (Now() + grace < v->deadline) v->deadline = Now() + grace;
  return true;
}

static bool HasSucceeded(const Verdict *v)
{
  return v->decided ? v->outcome.kind == OUTCOME_EXIT && !v->outcome.code : v->succeeded == Processes(v);
}

static void TakeDeath(Verdict *v, const Report *report)
{
  const int number = report->code;

  v->survived += report->phase == RPIPE_PHASE_PROTECTED;
  if (report->phase == RPIPE_PHASE_PROTECTED)
    Say("process %d died of signal %d (%s); the others go on", report->process, number, strsignal(number));
  else if (Decide(v, (Outcome){OUTCOME_DEATH, 128 + number}, AFTER_DEATH))
    Say("process %d died of signal %d (%s)%s", report->process, number, strsignal(number),
        report->phase <= RPIPE_PHASE_IN_PETSC ? "" : " outside a protected solve");
}

static void TakeExit(Verdict *v, const Report *report)
{
  const RPipePhase phase = report->phase;

  if (phase == RPIPE_PHASE_GAVE_UP) {
    /* To the other ranks the program's own exit looks like a death. */
    Decide(v, v->decided ? v->outcome : (Outcome){OUTCOME_DEATH, report->code}, AFTER_DEATH);
  } else if (report->code && phase == RPIPE_PHASE_PROTECTED && (v->survived || v->lost)) {
    /* Some MPIs take a dead peer for a fatal error. The program's own errors first leave the solve. */
    if (Decide(v, (Outcome){OUTCOME_DEATH, report->code}, AFTER_DEATH))
      Say("process %d failed with status %d in a solve, after another had died", report->process, report->code);
  } else if (report->code) Decide(v, (Outcome){OUTCOME_EXIT, report->code}, AFTER_EXIT);
  else if (phase == RPIPE_PHASE_OUTSIDE || phase == RPIPE_PHASE_IN_PETSC) {
    if (Decide(v, (Outcome){OUTCOME_EXIT, 1}, AFTER_EXIT))
      Say("process %d exited without calling %sFinalize()", report->process, phase == RPIPE_PHASE_OUTSIDE ? "RPipe" : "Petsc");
  } else {
    v->succeeded++;
    if (phase != RPIPE_PHASE_FINISHED) return;
    v->workers    = report->workers;
    v->lastWorker = report->lastWorker;
    if (++v->finished == v->workers) Decide(v, (Outcome){OUTCOME_EXIT, 0}, AFTER_SUCCESS);
  }
}

/* When the other workers have finished and gone, no watcher is left to miss a lost one, and the spares would wait for ever. */
static void CheckForLostWorker(Verdict *v)
{
  if (!v->lost || !v->finished || v->decided) return;
  for (int process = 0; process <= v->lastWorker && process < Processes(v); process++)
    if (!v->processes[process].ended) return;
  /* The monitor's word may have overtaken the report of a worker that had finished. */
  if (v->deadline == INFINITY) v->deadline = Now() + AFTER_EXIT;
}

static void MarkEnded(Verdict *v, int process)
{
  if (process >= 0 && process < Processes(v)) v->processes[process].ended = true;
  v->changed = Now();
  CheckForLostWorker(v);
}

static void TakeActivity(Verdict *v, const Report *report)
{
  if (report->process < 0 || report->process >= Processes(v)) return;
  v->processes[report->process].activity = (Activity)report->code;
  v->processes[report->process].inSolve  = report->phase == RPIPE_PHASE_PROTECTED;
  v->changed                             = Now();
  if (report->code != ACTIVITY_IGNORES_ERRORS || v->decided) return;
  Say("the recovery is stuck: process %d runs code that ignores MPI's errors", report->process);
  VerdictFail(v);
}

void VerdictCheckRecovery(Verdict *v)
{
  const double still   = Now() - v->changed;
  bool         waiting = still > UNTIL_STUCK, overdue = v->job->timeout && still > v->job->timeout;

  if (v->decided || !(v->survived || v->lost)) return;
  for (const Standing *process = v->processes; process < v->processes + Processes(v); process++) {
    waiting &= process->ended || process->activity == ACTIVITY_WAITING;
    overdue &= process->ended || (process->activity != ACTIVITY_MOVING && process->inSolve);
  }
  if (waiting) Say("the recovery is stuck: every process waits in MPI, and nothing moves");
  else if (overdue) Say("the recovery is stuck: no process has moved for %d s (rpipe-run --timeout)", v->job->timeout);
  if (waiting || overdue) VerdictFail(v);
}

void VerdictTakeReport(Verdict *v, const Report *report)
{
  if (report->event == REPORT_STARTED) v->started++;
  else if (report->event == REPORT_ACTIVITY) TakeActivity(v, report);
  else if (report->event == REPORT_STRANDED) {
    if (!v->aborted && Decide(v, v->decided ? v->outcome : LOSS, AFTER_DEATH))
      Say("process %d was lost outside a protected solve", report->code);
  } else {
    if (report->event == REPORT_KILLED) TakeDeath(v, report);
    else TakeExit(v, report);
    MarkEnded(v, report->process);
  }
}

/* MPI_Abort() ends the watchers too, as a lost host does. Where there are no agents, only MPI's own messages tell the two apart. */
void VerdictTakeLine(Verdict *v, const char line[])
{
  if (strcasestr(line, "MPI_Abort")) v->aborted = true;
  if (strstr(line, "has lost communication with a remote daemon") || (strstr(line, "[mpiexec@") && strstr(line, "assert (!closed) failed")))
    v->lostHost = true;
}

void VerdictTakeInterrupt(Verdict *v, int number)
{
  Decide(v, (Outcome){OUTCOME_INTERRUPT, number}, 0);
}

void VerdictTakeLostProcess(Verdict *v, int process)
{
  v->lost++;
  MarkEnded(v, process);
}

void VerdictTakeLostHost(Verdict *v, const Host *host, const char cause[], bool running)
{
  if (v->decided && v->outcome.kind == OUTCOME_INTERRUPT) return;
  Say("host %s is lost: %s", host->name, cause);
  if (HasSucceeded(v)) return;
  /* In a tunnelled launch the survivors decide. */
  if (!v->job->tunnelled || !running || v->decided || v->aborted) Decide(v, LOSS, AFTER_DEATH);
}

void VerdictFail(Verdict *v)
{
  if (!HasSucceeded(v)) Decide(v, LOSS, 0);
}

Outcome VerdictClose(Verdict *v, int mpiexecStatus)
{
  const int  status      = WIFEXITED(mpiexecStatus) && WEXITSTATUS(mpiexecStatus) ? WEXITSTATUS(mpiexecStatus) : 1;
  const bool errorIsEcho = v->lostHost && v->outcome.kind == OUTCOME_EXIT && v->outcome.code;

  free(v->processes);
  if (v->decided && !errorIsEcho) return v->outcome;
  if (v->succeeded == Processes(v)) return (Outcome){OUTCOME_EXIT, 0};
  if ((v->aborted && !v->lostHost) || (!v->started && !v->lost && WIFEXITED(mpiexecStatus))) return (Outcome){OUTCOME_EXIT, status};
  Say("the job was lost before the program finished: a node, mpiexec or every rank died");
  return (Outcome){OUTCOME_DEATH, status};
}
