/*
  Replays the events of launches, one launch to a line of the input, and prints each one's state, its code, and when it was over.

  A line is WORKERS SPARES RESTARTS TUNNELLED, and then events, each of a word and three numbers:
    exit, kill, abort, scripted (a kill below a script that goes on), vanish, signalled, stranded, stalled: PROCESS CODE PHASE
    waiting: PROCESS OUTLIVED PHASE      launcher: SIGNAL SECONDS 0      agent: HOST SIGNAL 0      host: HOST COVERED 0
    mpiexec: STATUS SIGNAL 0             force, output: CODE 0 0         pause: MILLISECONDS 0 0   backlog: 0 0 0
*/
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include "tools/run/launcher/ledger.h"

static double over;
static bool   backlog;

static void Pause(Ledger *ledger, int milliseconds)
{
  for (int step = 0; step < milliseconds / 10; step++) {
    if (over < 0 && LedgerIsOver(ledger)) over = ledger->now;
    ledger->now += 0.01;
  }
}

static Report Of(const Ledger *ledger, ReportKind kind, int process, int code, int phase)
{
  const Job *job = ledger->job;

  return (Report){.kind      = kind,
                  .process   = process,
                  .code      = code,
                  .phase     = (RPipePhase)phase,
                  .workers   = job->spares || job->tunnelled ? job->workers : 0,
                  .usesPetsc = phase != RPIPE_PHASE_UNPROTECTED,
                  .idle      = process >= job->workers && phase == RPIPE_PHASE_PROTECTED};
}

static void TakeReport(Ledger *ledger, const char word[], int process, int code, int phase)
{
  static const char *const words[] = {"started", "waiting", "signalled", "stranded", "stalled",
                                      "abort",   "exit",    "kill",      "vanish",   "scripted"};
  int                      kind    = 0;

  while (strcmp(word, words[kind]) != 0)
    if (++kind == LENGTH(words)) exit(2);
  Report report = Of(ledger, kind > REPORT_VANISHED ? REPORT_KILLED : (ReportKind)kind, process, code, phase);

  report.lingers = kind > REPORT_VANISHED;
  if (kind == REPORT_CHANGED) report.activity = ACTIVITY_WAITING;
  report.outlived = code;
  LedgerTakeReport(ledger, process % 2, &report);
}

static void Take(Ledger *ledger, const char word[], int first, int second, int third)
{
  if (!strcmp(word, "pause")) Pause(ledger, first);
  else if (!strcmp(word, "launcher")) LedgerTakeSignal(ledger, first, second);
  else if (!strcmp(word, "agent")) LedgerTakeHostSignal(ledger, first, second);
  else if (!strcmp(word, "host")) LedgerTakeLostHost(ledger, first, "a test", second);
  else if (!strcmp(word, "mpiexec")) LedgerTakeMpiexecEnd(ledger, W_EXITCODE(first, second));
  else if (!strcmp(word, "force")) LedgerTake(ledger, EVENT_FORCE, first);
  else if (!strcmp(word, "output")) LedgerTake(ledger, EVENT_OUTPUT_LOST, first);
  else if (!strcmp(word, "backlog")) backlog = true;
  else TakeReport(ledger, word, first, second, third);
}

int main(void)
{
  static const char *const states[] = {"running", "finishing", "succeeded", "failed", "dead", "stopping", "stopped", "final"};
  Host                     hosts[]  = {{.name = "a", .workers = 1, .answer = HOST_UP}, {.name = "b", .workers = 1, .answer = HOST_UP}};
  char                     line[1024], word[16];

  while (fgets(line, sizeof line, stdin)) {
    Job   job = {.timeout = 60, .hosts = {hosts, 2}};
    int   tunnelled, used, a, b, c;
    char *next = line;

    if (sscanf(next, "%d %d %d %d%n", &job.workers, &job.spares, &job.restartsLeft, &tunnelled, &used) != 4) return 2;
    job.tunnelled = tunnelled;
    Ledger ledger = LedgerOpen(&job);

    ledger.now = 1000;
    over       = -1;
    backlog    = false;
    for (int process = 0; process < job.workers + job.spares; process++) {
      const Report started = Of(&ledger, REPORT_STARTED, process, 0, process < job.workers ? 0 : RPIPE_PHASE_PROTECTED);

      LedgerTakeReport(&ledger, process % 2, &started);
    }
    while (sscanf(next += used, "%15s %d %d %d%n", word, &a, &b, &c, &used) == 4) Take(&ledger, word, a, b, c);
    Pause(&ledger, 100000);
    if (over >= 0) LedgerSettle(&ledger, backlog);
    const Verdict verdict = LedgerClose(&ledger);

    printf("%s %d %.0f\n", states[verdict.state], verdict.code, over < 0 ? -1 : over - 1000);
  }
  return 0;
}
