/* One launch: starts the agents, runs mpiexec until the outcome is known, and leaves nothing behind. */
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/launcher/launcher.h"
#include "tools/run/monitor/monitor.h"
#include "tools/run/start/command.h"

/* Seconds for mpiexec to obey SIGTERM; the same when it may be waiting for a lost host; and for the agents after an interrupt. */
static const double AFTER_SIGTERM = 3, AFTER_SIGTERM_AND_LOSS = 0.3, AFTER_INTERRUPT = 2;

typedef struct {
  char *ownName; /* as the host calls itself; NULL until its agent is up */
  bool  started; /* some rank has started there */
} HostState;

typedef struct {
  Job       *job;
  Input     *input;
  char      *token;
  Verdict    verdict;
  Poller     poller;
  int        signals;
  Link       monitor; /* closed if there is none */
  HostState *hosts;
  bool       lostHost, ending;

  pid_t  mpiexec; /* 0 before it runs, and once it has ended */
  int    mpiexecStatus;
  bool   terminated;
  int    output, errors; /* from mpiexec */
  bool   inputWanted;    /* rank 0 has started */
  char   line[512];      /* the current line of the errors, or the report, so far */
  size_t length;
  bool   inReport;
} Supervisor;

static void TakeReport(Supervisor *s)
{
  Report report;

  if (!ReportParse(s->token, s->line, &report)) {
    fwrite(s->line, 1, s->length, stderr); /* the program's own text */
    return;
  }
  if (report.event == REPORT_STARTED || !s->terminated) VerdictTakeReport(&s->verdict, &report);
  s->inputWanted |= report.process <= 0;
  for (HostState *host = s->hosts; host < s->hosts + s->job->hosts.count; host++)
    host->started |= host->ownName && !strcmp(host->ownName, report.hostName);
}

static void TakeCharacter(Supervisor *s, char character)
{
  if (character == REPORT_MARK) {
    if (s->inReport) fwrite(s->line, 1, s->length, stderr);
    s->inReport = true;
    s->length   = 0;
  }
  s->line[s->length++] = character;
  s->line[s->length]   = '\0';
  if (!s->inReport && !s->terminated) putc(character, stderr); /* what follows our SIGTERM is only its echo */
  if (character != '\n' && s->length < sizeof s->line - 1) return;
  if (s->inReport) TakeReport(s);
  else if (!s->terminated) VerdictTakeLine(&s->verdict, s->line);
  s->inReport = false;
  s->length   = 0;
}

/* Returns false when there is nothing more to read. */
static bool TakeErrors(Supervisor *s)
{
  char          buffer[65536];
  const ssize_t length = read(s->errors, buffer, sizeof buffer);

  for (ssize_t i = 0; i < length; i++) TakeCharacter(s, buffer[i]);
  fflush(stderr);
  return length > 0;
}

static void TakeSignals(Supervisor *s)
{
  int status;

  for (int number; (number = NextSignal(s->signals));)
    if (number != SIGCHLD && number != SIGPIPE) VerdictTakeInterrupt(&s->verdict, number);
  for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;) {
    if (child != s->mpiexec) continue;
    s->mpiexec       = 0;
    s->mpiexecStatus = status;
  }
}

static void LoseHost(Supervisor *s, int host, const char cause[])
{
  s->job->hosts.items[host].lost = s->lostHost = true;
  VerdictTakeLostHost(&s->verdict, &s->job->hosts.items[host], cause, s->mpiexec);
}

static void TakeMessages(Supervisor *s)
{
  const bool wasOpen = !s->monitor.closed;
  Message    message;

  LinkTransfer(&s->monitor, &s->poller);
  while (LinkNext(&s->monitor, &message)) {
    if (message.kind == MESSAGE_HOST_UP) s->hosts[message.number].ownName = Text("%s", message.data);
    else if (message.kind == MESSAGE_HOST_LOST) LoseHost(s, message.number, message.data);
    else if (message.kind == MESSAGE_PROCESS_LOST) VerdictTakeLostProcess(&s->verdict, message.number);
    else if (message.kind == MESSAGE_ABORTED) s->verdict.aborted = true;
  }
  if (!wasOpen || !s->monitor.closed || s->ending) return;
  Say("the monitor of the hosts has died");
  VerdictFail(&s->verdict);
}

/* Waits for something to happen, until the deadline at most, and deals with it. */
static void Turn(Supervisor *s, double deadline)
{
  PollerAdd(&s->poller, s->signals, POLLIN);
  PollerAdd(&s->poller, s->output, POLLIN);
  PollerAdd(&s->poller, s->errors, POLLIN);
  LinkPrepare(&s->monitor, &s->poller);
  if (s->inputWanted) InputPrepare(s->input, &s->poller);
  PollerWait(&s->poller, deadline - Now());
  const double beforeOutput = Now();

  if (PollerReady(&s->poller, s->output) && !RelayOutput(s->output)) Close(&s->output);
  s->verdict.deadline += Now() - beforeOutput; /* a slow reader is not a slow job */
  if (s->inputWanted) InputTransfer(s->input, &s->poller);
  if (PollerReady(&s->poller, s->errors) && !TakeErrors(s)) Close(&s->errors);
  TakeMessages(s);
  TakeSignals(s);
}

static void StartAgents(Supervisor *s)
{
  s->monitor = StartMonitor(s->job, s->token);
  for (int host = 0; host < s->job->hosts.count; host++)
    while (HostIsUsed(&s->job->hosts.items[host]) && !s->hosts[host].ownName && !s->verdict.decided) Turn(s, INFINITY);
}

static void StartMpiexec(Supervisor *s, int restart)
{
  const pid_t self  = getpid();
  int         input = InputConnect(s->input), output[2], errors[2];

  if (pipe2(output, O_CLOEXEC) || pipe2(errors, O_CLOEXEC)) Die(1, "cannot start mpiexec");
  s->mpiexec = fork();
  if (s->mpiexec < 0) Die(1, "cannot start mpiexec");
  if (!s->mpiexec) {
    if (prctl(PR_SET_PDEATHSIG, SIGTERM) || getppid() != self) _exit(1);
    if (isatty(STDERR_FILENO)) setenv("RPIPE_TERMINAL", "1", 1);
    UnblockSignals();
    if (input >= 0) dup2(input, STDIN_FILENO);
    if (TheStarter()->printsBanner) dup2(output[1], STDOUT_FILENO);
    dup2(errors[1], STDERR_FILENO);
    ExecuteMpiexec(s->job, restart, s->token);
  }
  s->output = output[0];
  s->errors = errors[0];
  close(output[1]);
  close(errors[1]);
  Close(&input);
}

/* If no rank has started at all, mpiexec may be the cause, or any host: none is then left out of the next launch. */
static void FailLateStart(Supervisor *s, int seconds)
{
  const char *late = "";

  for (int host = 0; host < s->job->hosts.count; host++) {
    if (!s->hosts[host].ownName || s->hosts[host].started || s->job->hosts.items[host].lost) continue;
    late = Text("%s%s %s", late, *late ? "," : " on", s->job->hosts.items[host].name);
    if (s->verdict.started && !s->job->mpiexecPlaces) LoseHost(s, host, "no rank has started there");
  }
  Say("the launch did not start within %d s%s", seconds, late);
  VerdictFail(&s->verdict);
}

static void RunMpiexec(Supervisor *s)
{
  const int toStart  = s->job->remoteShell ? START_WITHIN * s->job->nodeTimeout : 0;
  double    deadline = toStart ? Now() + toStart : INFINITY;

  while (s->mpiexec && Now() < s->verdict.deadline) {
    Turn(s, s->verdict.deadline);
    VerdictCheckRecovery(&s->verdict);
    if (s->verdict.started == s->job->workers + s->job->spares || s->verdict.decided) deadline = INFINITY;
    if (Now() > deadline) FailLateStart(s, toStart);
  }
  if (s->mpiexec) kill(s->mpiexec, SIGTERM);
  else
    while (poll(&(struct pollfd){s->errors, POLLIN, 0}, 1, 0) > 0 && TakeErrors(s)) continue;
  s->terminated = true; /* remote shells may yet remark on the end of MPI's daemons */
  deadline      = Now();
  while (s->mpiexec && Now() < deadline + (s->lostHost ? AFTER_SIGTERM_AND_LOSS : AFTER_SIGTERM)) Turn(s, Now() + 0.05);
  s->mpiexec = 0;
}

/* This also shows whether an error of the program came from a host that has gone silent. */
static void EndAgents(Supervisor *s)
{
  double deadline = INFINITY;

  s->ending = true;
  LinkSend(&s->monitor, MESSAGE_END, 0, NULL, 0);
  while (!s->monitor.closed && Now() < deadline) {
    if (s->verdict.outcome.kind == OUTCOME_INTERRUPT && deadline == INFINITY) deadline = Now() + AFTER_INTERRUPT;
    Turn(s, deadline);
  }
  LinkClose(&s->monitor);
}

static int OpenLauncherSignals(void)
{
  const bool underNohup = signal(SIGHUP, SIG_IGN) == SIG_IGN;

  if (!underNohup) signal(SIGHUP, SIG_DFL);
  /* A closed standard error must not orphan the job, so SIGPIPE is taken too. */
  return OpenSignals((int[]){SIGCHLD, SIGINT, SIGTERM, SIGPIPE, underNohup ? 0 : SIGHUP, 0});
}

Outcome Launch(Job *job, Input *input, int restart)
{
  Supervisor s = {.job = job, .input = input, .verdict = VerdictOpen(job), .signals = OpenLauncherSignals(), .output = -1, .errors = -1};

  s.token   = Text("%s-%d", job->name, restart);
  s.hosts   = Allocate(job->hosts.count, sizeof(HostState));
  s.monitor = (Link){.in = -1, .out = -1, .closed = true};
  if (job->remoteShell) StartAgents(&s);
  if (!s.verdict.decided) {
    StartMpiexec(&s, restart);
    RunMpiexec(&s);
    InputDisconnect(input);
  }
  EndAgents(&s);
  EndDescendants();
  while (RelayOutput(s.output)) continue;
  while (TakeErrors(&s)) continue;
  TakeSignals(&s);
  Close(&s.output);
  Close(&s.errors);
  Close(&s.signals);
  free(s.hosts);
  free(s.token);
  return VerdictClose(&s.verdict, s.mpiexecStatus);
}
