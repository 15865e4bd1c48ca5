#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include "tools/run/base/roles.h"
#include "tools/run/launcher/ledger.h"

/* Seconds for a signal to reach the whole job, and for its deaths to follow. */
static const double WAVE_SECONDS = 2, DEATHS_OF_A_WAVE = 5;

/* Seconds for the last reports after mpiexec's success, and after its failure. */
static const double AFTER_SUCCESS = 5, AFTER_FAILURE = 0.5;

/* Seconds for the news that a spare has become a worker: before any worker has finished, and after. */
static const double FOR_SPARE = 1, FOR_FINISHING_SPARE = 5;

/* Seconds for which every process has been seen waiting when a recovery counts as stuck. */
static const double UNTIL_STUCK = 10;

static int Processes(const Ledger *l)
{
  return l->job->workers + l->job->spares;
}

static int Alive(const Ledger *l)
{
  return l->count[STANDING_WORKING] + l->count[STANDING_IDLE];
}

static bool IsIn(const Ledger *l, State state)
{
  return l->verdict.state == state;
}

static bool HasSucceeded(const Ledger *l)
{
  return IsIn(l, STATE_FINISHING) || IsIn(l, STATE_SUCCEEDED);
}

Ledger LedgerOpen(const Job *job)
{
  Ledger l = {.job = job, .verdict.deadline = INFINITY, .wave.began = -INFINITY, .stopBy = INFINITY, .mpiexecEnded = INFINITY};

  l.killedAt = l.brokenAt  = -INFINITY;
  l.processes              = Allocate(Processes(&l), sizeof(Entry));
  l.hostWaves              = Allocate(job->hosts.count, sizeof(double));
  l.count[STANDING_ABSENT] = Processes(&l);
  for (int process = 0; process < Processes(&l); process++) l.processes[process].host = NO_HOST;
  return l;
}

bool LedgerTake(Ledger *l, Event event, int code)
{
  return VerdictTake(&l->verdict, event, code, l->now);
}

/* A signal such as USR2 stops the job only if it kills: a rank, or else mpiexec or what reaches the hosts. */
static void BlameWave(Ledger *l)
{
  const Wave *wave = &l->wave;

  if (!wave->isTheJobs || l->now > wave->began + DEATHS_OF_A_WAVE || HasSucceeded(l)) return;
  const bool killed = l->killedAt > wave->began - WAVE_SECONDS, broken = l->brokenAt > wave->began - WAVE_SECONDS;

  if (killed ? l->killedBy != wave->number : !broken) return;
  LedgerTake(l, EVENT_STOP, wave->number);
  if (killed) LedgerTake(l, EVENT_COVERED_DEATH, 0);
}

static void NoteBreak(Ledger *l)
{
  l->brokenAt = l->now;
  BlameWave(l);
}

static void JoinWave(Ledger *l, int number)
{
  int hosts = 0;

  if (l->wave.number == number && l->now < l->wave.began + WAVE_SECONDS) return;
  for (int host = 0; host < l->job->hosts.count; host++) hosts += l->job->hosts.items[host].answer == HOST_UP;
  l->wave =
    (Wave){.number = number, .began = l->now, .processesLeft = l->count[STANDING_WORKING] + l->count[STANDING_ABSENT], .hostsLeft = hosts};
}

static void CompleteWave(Ledger *l)
{
  l->wave.isTheJobs = true;
  if (IsStopSignal(l->wave.number)) LedgerTake(l, EVENT_STOP, l->wave.number);
  BlameWave(l);
}

/* The mark is where a process or a host notes the wave that has reached it, and left the count of those like it. */
static void TakeLocalSignal(Ledger *l, int number, double *mark, int *left)
{
  JoinWave(l, number);
  if (*mark == l->wave.began) return;
  *mark = l->wave.began;
  if (!--*left) CompleteWave(l);
}

void LedgerTakeHostSignal(Ledger *l, int host, int number)
{
  TakeLocalSignal(l, number, &l->hostWaves[host], &l->wave.hostsLeft);
}

void LedgerTakeSignal(Ledger *l, int number, double seconds)
{
  JoinWave(l, number);
  CompleteWave(l);
  if (!IsStopSignal(number)) return;
  if (l->now + seconds < l->stopBy) l->stopBy = l->now + seconds;
  if (l->count[STANDING_ABSENT]) LedgerTake(l, EVENT_FORCE, number); /* those would never get it */
}

static void Move(Ledger *l, Entry *process, Standing standing)
{
  l->count[process->standing]--;
  l->count[standing]++;
  process->standing = standing;
  l->changed        = l->now;
}

static void Blame(const Ledger *l, const Entry *process, int troubles)
{
  if (process->host != NO_HOST) l->job->hosts.items[process->host].troubles += troubles;
}

static void TakeCoveredDeath(Ledger *l, Entry *process, bool idle)
{
  l->workerDeaths += !idle;
  Move(l, process, STANDING_GONE);
  if (!idle) LedgerTake(l, EVENT_COVERED_DEATH, 0);
}

static void TakeDeath(Ledger *l, Entry *process, const Report *report)
{
  const int   number = report->code ? report->code : SIGKILL;
  const Event event  = !report->lingers ? EVENT_DEATH : l->job->restartsLeft ? EVENT_SCRIPTED_DEATH : EVENT_LAST_DEATH;
  char       *how    = report->code ? Text("died of signal %d (%s)", number, strsignal(number)) : Text("was killed");

  l->killedBy = number;
  l->killedAt = l->now;
  /* As when each rank runs under timeout(1). */
  if (IsJobSignal(number) && !report->idle && l->job->workers > 1) TakeLocalSignal(l, number, &process->wave, &l->wave.processesLeft);
  BlameWave(l);
  if (report->phase == RPIPE_PHASE_PROTECTED) {
    if (IsIn(l, STATE_RUNNING)) Say("process %d %s; the others go on", report->process, how);
    if (IsIn(l, STATE_RUNNING) && report->scripted && !report->idle)
      Say("warning: the script of process %d goes on too early, and no other script takes its rank", report->process);
    Blame(l, process, 1);
    TakeCoveredDeath(l, process, report->idle);
  } else {
    const bool inPlace =
      report->phase == RPIPE_PHASE_OUTSIDE || (report->phase > RPIPE_PHASE_OUTSIDE && l->job->inPlace && report->workers);

    if (LedgerTake(l, event, 128 + number) && IsIn(l, STATE_DEAD)) {
      Say("process %d %s%s", report->process, how, inPlace ? " outside a protected solve" : "");
      Blame(l, process, 1);
    }
    if (!report->lingers) Move(l, process, STANDING_GONE);
  }
  free(how);
}

static void TakeExit(Ledger *l, Entry *process, const Report *report)
{
  const RPipePhase phase   = report->phase;
  const bool       inSolve = phase == RPIPE_PHASE_PROTECTED && !report->idle;

  if (phase == RPIPE_PHASE_GAVE_UP) LedgerTake(l, EVENT_ECHO, report->code);
  else if (report->code && phase == RPIPE_PHASE_PROTECTED && l->count[STANDING_GONE]) {
    /* Some MPIs take a dead peer for a fatal error. The program's own errors first leave the solve. */
    if (LedgerTake(l, EVENT_DEATH, report->code) && IsIn(l, STATE_DEAD))
      Say("process %d failed with status %d in a solve, after another had died", report->process, report->code);
  } else if (report->kind == REPORT_ABORTED) {
    /* MPI can lose its own message. */
    if (LedgerTake(l, report->lingers ? EVENT_LATE_ERROR : EVENT_ERROR, report->code))
      Say("process %d has called MPI_Abort() with status %d", report->process, report->code);
  } else if (report->code) LedgerTake(l, phase == RPIPE_PHASE_FINISHED ? EVENT_LATE_ERROR : EVENT_ERROR, report->code);
  else if (inSolve || phase == RPIPE_PHASE_OUTSIDE || phase == RPIPE_PHASE_IN_PETSC) {
    if (LedgerTake(l, EVENT_ERROR, 1))
      Say("process %d exited without calling %sFinalize()", report->process, phase == RPIPE_PHASE_IN_PETSC ? "Petsc" : "RPipe");
  } else if (phase == RPIPE_PHASE_FINISHED && !report->idle) {
    l->finished++;
    l->workers = report->workers;
  }
  if (report->kind == REPORT_EXITED) Move(l, process, STANDING_ENDED);
}

static void TakeChange(Ledger *l, Entry *process, const Report *report)
{
  process->latest = *report;
  Move(l, process, report->idle ? STANDING_IDLE : STANDING_WORKING);
  if (report->activity == ACTIVITY_IGNORES_ERRORS && LedgerTake(l, EVENT_DEATH, RPIPE_GAVE_UP_STATUS))
    Say("the recovery is stuck: process %d runs code that ignores MPI's errors", report->process);
}

static void CheckForEnd(Ledger *l)
{
  if (l->count[STANDING_ABSENT] || l->count[STANDING_WORKING]) return;
  if (l->count[STANDING_ENDED] == Processes(l))
    LedgerTake(l, l->hostLost ? EVENT_WORKERS_SUCCEEDED : EVENT_ALL_SUCCEEDED, 0); /* mpiexec may wait for that host */
  else if (l->finished && l->finished == l->workers) LedgerTake(l, EVENT_WORKERS_SUCCEEDED, 0);
  if (l->count[STANDING_IDLE] && l->now < l->changed + (l->finished ? FOR_FINISHING_SPARE : FOR_SPARE)) return;
  /* Where watchers have only vanished, mpiexec knows why. */
  if ((l->workerDeaths || l->count[STANDING_IDLE]) && LedgerTake(l, EVENT_NO_WORKER, RPIPE_GAVE_UP_STATUS) && IsIn(l, STATE_DEAD))
    Say("the job was lost before the program finished: %s died", l->finished ? "a worker" : "every rank");
}

void LedgerTakeReport(Ledger *l, int host, const Report *report)
{
  if (report->process < 0 || report->process >= Processes(l) || l->processes[report->process].standing >= STANDING_ENDED) return;
  Entry *process = &l->processes[report->process];

  l->usesPetsc |= report->usesPetsc;
  l->toldToStop |= report->kind == REPORT_EXITED && report->toldToStop && !report->idle;
  if (*report->jobName) memcpy(l->jobName, report->jobName, sizeof l->jobName);
  switch (report->kind) {
  case REPORT_STARTED:
  case REPORT_CHANGED:
    process->host = host;
    TakeChange(l, process, report);
    return;
  case REPORT_SIGNALLED:
    if (process->standing != STANDING_IDLE) TakeLocalSignal(l, report->code, &process->wave, &l->wave.processesLeft);
    return;
  case REPORT_STRANDED:
    if (LedgerTake(l, EVENT_ECHO, RPIPE_GAVE_UP_STATUS) && IsIn(l, STATE_DEAD))
      Say("process %d was lost outside a protected solve", report->code);
    return;
  case REPORT_STALLED:
    if (LedgerTake(l, EVENT_DEATH, RPIPE_GAVE_UP_STATUS) && IsIn(l, STATE_DEAD))
      Say("the solve has made no progress for %d s (rpipe-run --timeout)", l->job->timeout);
    return;
  case REPORT_ABORTED:
  case REPORT_EXITED:
    TakeExit(l, process, report);
    break;
  case REPORT_KILLED:
    TakeDeath(l, process, report);
    break;
  case REPORT_VANISHED:
    NoteBreak(l);
    if (l->job->tunnelled) TakeCoveredDeath(l, process, process->standing == STANDING_IDLE);
    else Move(l, process, STANDING_GONE);
  }
  CheckForEnd(l);
}

/* Whether the launch still needs a host: not one that stands by, nor one whose ranks have all exited. */
static bool Needs(const Ledger *l, int host)
{
  const Host *given = &l->job->hosts.items[host];
  int         ended = 0;

  for (const Entry *process = l->processes; process < l->processes + Processes(l); process++) {
    if (process->host == host && process->standing != STANDING_ENDED) return true;
    ended += process->host == host;
  }
  return given->mayBeUsed ? l->count[STANDING_ABSENT] : ended < given->workers + given->spares;
}

void LedgerTakeLostHost(Ledger *l, int host, const char cause[], bool covered)
{
  const Host *lost = &l->job->hosts.items[host];

  l->hostLost |= HostIsUsed(lost);
  if (HostIsUsed(lost)) NoteBreak(l);
  if (cause && !IsIn(l, STATE_STOPPING) && !IsIn(l, STATE_STOPPED)) Say("host %s is lost: %s", lost->name, cause);
  if (HostIsUsed(lost) && (!IsIn(l, STATE_RUNNING) || (!covered && Needs(l, host)))) LedgerTake(l, EVENT_HOST_LOST, RPIPE_GAVE_UP_STATUS);
}

void LedgerTakeMpiexecEnd(Ledger *l, int result)
{
  l->mpiexecResult = result;
  l->mpiexecEnded  = l->now;
  if (result) NoteBreak(l);
}

/* A recovery lasts until every worker has come out of a solve that knew of all deaths. Later only a far longer wait is suspect. */
static void CheckRecovery(Ledger *l)
{
  const double still   = l->now - l->changed;
  const int    timeout = l->job->timeout;
  bool         waiting = true, inSolve = true, recovering = false;

  if (!IsIn(l, STATE_RUNNING) || !l->workerDeaths || !l->count[STANDING_WORKING]) return;
  for (const Entry *process = l->processes; process < l->processes + Processes(l); process++) {
    if (process->standing != STANDING_WORKING) continue;
    waiting &= process->latest.activity == ACTIVITY_WAITING;
    inSolve &= process->latest.activity != ACTIVITY_MOVING && process->latest.phase == RPIPE_PHASE_PROTECTED;
    recovering |= process->latest.outlived < l->workerDeaths;
  }
  const bool overdue = timeout && still > timeout;

  if (recovering && waiting && still > UNTIL_STUCK) Say("the recovery is stuck: every process waits in MPI, and nothing moves");
  else if (recovering && inSolve && overdue) Say("the recovery is stuck: no process has moved for %d s (rpipe-run --timeout)", timeout);
  else if (waiting && overdue)
    Say("since a recovery every process has waited in MPI for %d s (rpipe-run --timeout); a replacement may have taken another path "
        "through the program, so keep what decides that with RPipeKeepData()",
        timeout);
  else return;
  LedgerTake(l, EVENT_DEATH, RPIPE_GAVE_UP_STATUS);
}

bool LedgerIsOver(Ledger *l)
{
  CheckRecovery(l);
  if (l->count[STANDING_IDLE]) CheckForEnd(l);
  if (l->now > l->stopBy && !HasSucceeded(l)) return true;
  /* What looks like a death or a loss may be the first news of a signal to the whole job. */
  if (!l->wave.isTheJobs && l->now < l->wave.began + WAVE_SECONDS) return false;
  if (l->now >= l->verdict.deadline) return true;
  if (l->mpiexecEnded == INFINITY) return false;
  const double forReports = IsIn(l, STATE_STOPPING) || IsIn(l, STATE_STOPPED) ? TO_OBEY_SIGNAL
                            : l->mpiexecResult                                ? AFTER_FAILURE
                                                                              : AFTER_SUCCESS;

  return (!Alive(l) && !l->count[STANDING_ABSENT]) || l->now > l->mpiexecEnded + (Alive(l) ? forReports : AFTER_FAILURE);
}

bool LedgerIsOrderly(const Ledger *l)
{
  if (l->mpiexecEnded == INFINITY || WIFSIGNALED(l->mpiexecResult) || l->hostLost || Alive(l)) return false;
  return HasSucceeded(l) || (l->count[STANDING_ENDED] == Processes(l) && !l->mpiexecResult && !IsIn(l, STATE_DEAD));
}

bool LedgerIsSuccess(const Ledger *l, bool backlog)
{
  const bool exited = l->mpiexecEnded < INFINITY && WIFEXITED(l->mpiexecResult);
  const int  gone   = l->count[STANDING_GONE];

  if (IsIn(l, STATE_RUNNING)) return exited && !l->mpiexecResult && !gone && !Alive(l); /* some ran unwatched */
  /* After a death mpiexec fails for no further reason. */
  return HasSucceeded(l) && (l->hostLost ? !backlog : !l->mpiexecResult || (exited && gone));
}

void LedgerSettle(Ledger *l, bool backlog)
{
  const bool exited = l->mpiexecEnded < INFINITY && WIFEXITED(l->mpiexecResult);
  const int  status = WIFSIGNALED(l->mpiexecResult) ? 128 + WTERMSIG(l->mpiexecResult) : WEXITSTATUS(l->mpiexecResult);

  if (HasSucceeded(l) && l->job->stateDirectory && !l->usesPetsc)
    Say("warning: this job was not protected: no process has loaded RPipe; a script that sets PETSC_OPTIONS must add to it");
  for (const Entry *process = l->processes; IsIn(l, STATE_DEAD) && process < l->processes + Processes(l); process++)
    if (process->latest.stopped) Blame(l, process, 2);
  if (IsIn(l, STATE_STOPPING)) LedgerTake(l, EVENT_FORCE, 0);
  else if (LedgerIsSuccess(l, backlog)) LedgerTake(l, EVENT_ALL_SUCCEEDED, 0);
  else if (HasSucceeded(l)) {
    Say("the program has succeeded, but output may be lost with %s", l->hostLost ? "the host" : "mpiexec, which has failed");
    LedgerTake(l, EVENT_OUTPUT_LOST, l->hostLost ? RPIPE_GAVE_UP_STATUS : status);
  } else if (!IsIn(l, STATE_RUNNING)) return;
  else if (exited && !l->usesPetsc && !l->hostLost)
    LedgerTake(l, EVENT_ERROR, status ? status : 1); /* an abort that nobody could announce */
  else {
    Say("the job was lost before the program finished: a node, mpiexec or every rank died");
    LedgerTake(l, EVENT_DEATH, exited && status ? status : 1);
  }
}

Verdict LedgerClose(Ledger *l)
{
  free(l->processes);
  free(l->hostWaves);
  return l->verdict;
}
