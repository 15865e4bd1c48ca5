/* One launch: starts the monitor, runs mpiexec until the ledger says that it is over, and ends what is left. */
#include <errno.h>
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <sysexits.h>
#include <unistd.h>
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/launcher/launcher.h"
#include "tools/run/launcher/ledger.h"
#include "tools/run/launcher/output.h"
#include "tools/run/monitor/monitor.h"
#include "tools/run/start/command.h"

/* Seconds for mpiexec to obey SIGTERM, and the same when it may be waiting for a lost host. */
static const double AFTER_SIGTERM = 3, AFTER_SIGTERM_AND_LOSS = 0.3;
/* Seconds for the agents, and for the reader of the output, once a signal has stopped the job. */
static const double AFTER_STOP = 2;
/* Seconds of silence after which halted ranks have no output under way: after a failure, and after a success. And for all of it. */
static const double QUIET = 0.05, SURELY_QUIET = 1, TO_DRAIN = 5;
/* Seconds within which mpiexec refuses a command line. Under Slurm, a later failure with no rank started is the controller's. */
static const double TO_REFUSE = 3;
/* Seconds for an archive that shows no progress, once the ranks have ended. */
static const double FOR_ARCHIVE = 20;
/* Seconds within which two signals are one: timeout(1) sends each to its child and to the group. */
static const double SAME_SIGNAL = 0.1;

typedef struct {
  Job   *job;
  Input *input;
  Output output;
  char  *token;
  Ledger ledger;
  Poller poller;

  int    signals, lastSignal, interrupts;
  double lastSignalTime;

  Monitor    monitor;
  char      *invitation; /* for watchers; NULL until the monitor has taken the placement */
  Survey    *survey;
  Archiving *archiving;
  bool       placed;
  bool       halted, ending;

  pid_t  mpiexec; /* 0 before it runs, and once it has ended */
  double mpiexecBegan;
  Family family; /* its descendants */
  bool   inputWanted, backlogLost;
} Supervisor;

static void NoteBacklog(Supervisor *s)
{
  s->backlogLost |= Now() < s->output.lastHeldBack + SURELY_QUIET;
}

static void SendSignal(Supervisor *s, int number)
{
  LinkSend(&s->monitor.link, MESSAGE_SIGNAL, EVERY_PROCESS, &(Signal){number, FROM_LAUNCHER}, sizeof(Signal));
}

/* The monitor goes on, and so the heartbeats. */
static void Suspend(Supervisor *s)
{
  SendSignal(s, SIGTSTP);
  LinkFlush(&s->monitor.link, 1);
  RaiseUnblocked(SIGTSTP);
  SendSignal(s, SIGCONT);
}

static void TakeJobSignal(Supervisor *s, int number)
{
  const Starter *starter = TheStarter();

  if (number == s->lastSignal && Now() < s->lastSignalTime + SAME_SIGNAL) return;
  s->lastSignal     = number;
  s->lastSignalTime = Now();
  SendSignal(s, starter->endsRanksByTerm && IsStopSignal(number) ? SIGTERM : number);
  LedgerTakeSignal(&s->ledger, number, starter->waitsAfterSignal && number != SIGHUP ? INFINITY : TO_OBEY_SIGNAL);
  if (s->mpiexec && !s->halted) ArchivingOrder(s->archiving, ERRAND_SAVE); /* the ranks may use up all of the time that is left */
  if (number == SIGINT && ++s->interrupts > 1) LedgerTake(&s->ledger, EVENT_FORCE, number);
}

static void TakeSignals(Supervisor *s)
{
  int result;

  for (int number; (number = NextSignal(s->signals, NULL));) {
    if (number == SIGTSTP) Suspend(s);
    else if (IsJobSignal(number)) TakeJobSignal(s, number);
  }
  if (!s->mpiexec || waitpid(s->mpiexec, &result, WNOHANG) <= 0) return;
  s->mpiexec = 0;
  if (s->output.muted) return;
  if (result) NoteBacklog(s);
  LedgerTakeMpiexecEnd(&s->ledger, result);
}

/* A host that fails a step of several may not be at fault. */
static void LoseHost(Supervisor *s, int number, const char cause[], bool silent)
{
  Hosts     *hosts = &s->job->hosts;
  Host      *host  = &hosts->items[number];
  const bool known = host->lost, sharesStep = UsesSrun(s->job) && HostsInStep(hosts, host->step) > 1;

  if (!known) host->silent = silent;
  host->answer = HOST_MISSING;
  if (!s->placed && (sharesStep || s->job->mayLackShell)) return;
  host->lost = true;
  if (sharesStep) host->step = ++hosts->steps;
  if (!s->placed) {
    if (!known) Say("host %s is lost: %s", host->name, cause);
    return;
  }
  if (!s->job->tunnelled && HostIsUsed(host)) NoteBacklog(s);
  LedgerTakeLostHost(&s->ledger, number, known ? NULL : cause, s->job->tunnelled && s->mpiexec);
}

static void TakeReport(Supervisor *s, int host, const Report *report)
{
  LedgerTakeReport(&s->ledger, host, report);
  if (report->kind != REPORT_STARTED) return;
  s->inputWanted |= !report->process;
  /* mpiexec may end before its daemons and remote shells do. */
  if (s->mpiexec && (!report->process || !s->ledger.count[STANDING_ABSENT])) FamilyAdd(&s->family, s->mpiexec);
}

static void TakeMessages(Supervisor *s)
{
  Link      *link    = &s->monitor.link;
  const bool wasOpen = !link->closed;
  Message    message;
  Report     report;
  Outcome    outcome;
  double     age;

  LinkTransfer(link, &s->poller);
  while (LinkNext(link, &message)) {
    if (message.kind == MESSAGE_INVITATION) s->invitation = Text("%s", message.data);
    else if (message.kind == MESSAGE_HOST_UP && MessageRead(&message, &age, sizeof age)) {
      if (!s->placed && !s->ending) SurveyTakeAnswer(s->survey, &s->job->hosts.items[message.number], age);
    } else if (message.kind == MESSAGE_HOST_LOST || message.kind == MESSAGE_HOST_SILENT)
      LoseHost(s, message.number, message.data, message.kind == MESSAGE_HOST_SILENT);
    else if (message.kind == MESSAGE_HOST_SIGNALLED) LedgerTakeHostSignal(&s->ledger, message.number, MessageInt(&message));
    else if (message.kind == MESSAGE_OUTCOME && MessageRead(&message, &outcome, sizeof outcome))
      ArchivingTake(s->archiving, message.number, &outcome);
    else if (MessageRead(&message, &report, sizeof report)) TakeReport(s, message.number, &report);
  }
  if (wasOpen && link->closed && !s->ending && LedgerTake(&s->ledger, EVENT_DEATH, RPIPE_GAVE_UP_STATUS))
    Say("the monitor of the hosts has died");
}

/* A reader that has gone, as head(1) does, needs no message. */
static void CheckOutput(Supervisor *s)
{
  const Sink *sink = OutputFailure(&s->output);

  if (sink && LedgerTake(&s->ledger, EVENT_OUTPUT_LOST, sink->error == EPIPE ? 128 + SIGPIPE : EX_IOERR) && sink->error != EPIPE)
    Say("cannot write the job's %s: %s", sink->descriptor == STDOUT_FILENO ? "output" : "errors", strerror(sink->error));
}

/* Waits for something to happen, until the deadline at most, and deals with it. */
static void Turn(Supervisor *s, double deadline)
{
  PollerAdd(&s->poller, s->signals, POLLIN);
  OutputPrepare(&s->output, &s->poller);
  LinkPrepare(&s->monitor.link, &s->poller);
  if (s->inputWanted) InputPrepare(s->input, &s->poller);
  PollerWait(&s->poller, deadline - Now());
  s->ledger.now = Now();
  TakeSignals(s);
  OutputTransfer(&s->output, &s->poller);
  CheckOutput(s);
  if (s->inputWanted) InputTransfer(s->input, &s->poller);
  TakeMessages(s);
}

static bool IsRunning(const Supervisor *s)
{
  return s->ledger.verdict.state == STATE_RUNNING;
}

/* Such a job ran before there were agents for it, and must still. */
static bool LacksShell(Job *job)
{
  bool reached = false, awaited = false;

  if (!job->mayLackShell || !job->remoteShell) return false;
  for (const Host *host = job->hosts.items; host < job->hosts.items + job->hosts.count; host++) {
    reached |= host->answer == HOST_UP && !HostIsLocal(host);
    awaited |= host->answer == HOST_ASKED;
  }
  job->mayLackShell = !reached && awaited;
  return !reached && !awaited;
}

static void SurveyHosts(Supervisor *s)
{
  Finding finding = SURVEY_WAIT;

  while (IsRunning(s) && finding == SURVEY_WAIT) {
    if (LacksShell(s->job)) {
      PlanWithoutAgents(s->job);
      finding = SURVEY_AGAIN;
    } else if ((finding = SurveyJudge(s->survey, s->job)) == SURVEY_WAIT) Turn(s, Now() + QUIET);
  }
  if (finding == SURVEY_AGAIN || finding == SURVEY_GIVE_UP)
    LedgerTake(&s->ledger, finding == SURVEY_AGAIN ? EVENT_NO_START : EVENT_GIVE_UP, RPIPE_GAVE_UP_STATUS);
}

static void PlaceRanks(Supervisor *s)
{
  const Hosts *hosts   = &s->job->hosts;
  const bool   fetches = ArchivingMustFetch(s->archiving);
  Buffer       counts  = {0};

  PlanLaunch(s->job);
  s->placed = true;
  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++)
    BufferAppend(&counts, (int[]){host->workers, host->spares}, 2 * sizeof(int));
  LinkSend(&s->monitor.link, MESSAGE_PLACEMENT, s->job->tunnelled, counts.bytes, counts.size);
  free(counts.bytes);
  while (IsRunning(s) && !s->invitation) Turn(s, INFINITY);
  if (fetches) ArchivingOrder(s->archiving, ERRAND_FETCH);
  while (fetches && IsRunning(s) && ArchivingGoesOn(s->archiving, NodeTimeoutOrDefault(s->job))) Turn(s, INFINITY);
}

/* In a process group of its own, so that a signal to the launcher's reaches the ranks only once. */
static void StartMpiexec(Supervisor *s)
{
  const pid_t self   = getpid();
  int         input  = InputConnect(s->input);
  int         output = OutputConnect(&s->output, SOURCE_OUTPUT), errors = OutputConnect(&s->output, SOURCE_ERRORS);

  s->mpiexec = fork();
  if (s->mpiexec < 0) Die(1, "cannot start mpiexec");
  if (!s->mpiexec) {
    SayInto(NULL);
    setpgid(0, 0);
    if (prctl(PR_SET_PDEATHSIG, SIGTERM) || getppid() != self) _exit(1);
    if (isatty(STDERR_FILENO)) setenv("RPIPE_TERMINAL", "1", 1);
    if (input >= 0) dup2(input, STDIN_FILENO);
    dup2(output, STDOUT_FILENO);
    dup2(errors, STDERR_FILENO);
    ExecuteMpiexec(s->job, s->token, s->invitation);
  }
  Close(&output);
  Close(&errors);
  Close(&input);
}

/* If no rank has started at all, mpiexec may be the cause, or any host: none then goes last in the next launch. */
static void FailLateStart(Supervisor *s, double seconds)
{
  const int   processes = s->job->workers + s->job->spares;
  const char *late      = "";

  for (int number = 0; number < s->job->hosts.count; number++) {
    Host *host    = &s->job->hosts.items[number];
    bool  started = false;

    for (int process = 0; process < processes; process++) started |= s->ledger.processes[process].host == number;
    if (started || host->lost || !HostIsUsed(host)) continue;
    late = Text("%s%s %s", late, *late ? "," : " on", host->name);
    if (s->ledger.count[STANDING_ABSENT] < processes && !s->job->mpiexecPlaces) host->troubles += 2;
  }
  Say("the launch did not start within %g s%s", seconds, late);
  LedgerTake(&s->ledger, EVENT_DEATH, RPIPE_GAVE_UP_STATUS);
}

static void RunMpiexec(Supervisor *s)
{
  const double toStart = s->job->remoteShell && s->job->nodeTimeout ? SecondsToStart(s->job->nodeTimeout) : INFINITY;

  s->mpiexecBegan = Now();

  StartMpiexec(s);
  while (!LedgerIsOver(&s->ledger)) {
    Turn(s, Later(s->ledger.verdict.deadline, Now() + 0.01));
    ArchivingTurn(s->archiving);
    /* A rank that runs unwatched never reports. */
    s->inputWanted |= Now() > s->mpiexecBegan + TO_DRAIN;
    if (s->ledger.count[STANDING_ABSENT] && IsRunning(s) && Now() > s->mpiexecBegan + toStart) FailLateStart(s, toStart);
  }
  InputDisconnect(s->input);
}

/* A reader may take as long as it likes, unless a signal has stopped the job. */
static bool MayWaitForReader(const Supervisor *s, double since)
{
  return s->ledger.verdict.state != STATE_STOPPED || Now() < since + AFTER_STOP;
}

static void DrainOutput(Supervisor *s)
{
  const double began = Now(), quiet = s->ledger.verdict.code ? QUIET : SURELY_QUIET;

  while (s->mpiexec && MayWaitForReader(s, began)) {
    const double held = Later(began, s->output.lastHeldBack);

    if (Now() > Later(held, s->output.lastRead) + quiet || Now() > held + TO_DRAIN) return;
    Turn(s, Now() + QUIET / 2);
  }
}

/* The ranks end first and in silence, so that mpiexec still passes on all that they have written. */
static void EndMpiexec(Supervisor *s)
{
  s->halted = true;
  LinkSend(&s->monitor.link, MESSAGE_HALT, 0, NULL, 0);
  DrainOutput(s);
  if (s->mpiexec) {
    FamilyAdd(&s->family, s->mpiexec);
    s->output.muted = true; /* what follows is only the echo of this signal */
    kill(s->mpiexec, SIGTERM);
  }
  for (const double began = Now(); s->mpiexec && Now() < began + (s->ledger.hostLost ? AFTER_SIGTERM_AND_LOSS : AFTER_SIGTERM);)
    Turn(s, Now() + QUIET);
}

static void RunErrand(Supervisor *s, ErrandKind kind)
{
  ArchivingOrder(s->archiving, kind);
  while (s->interrupts < 2 && ArchivingGoesOn(s->archiving, Earlier(FOR_ARCHIVE, NodeTimeoutOrDefault(s->job)))) Turn(s, INFINITY);
}

/* The archive goes before the hosts' files, so that it is never the only thing left of a job that has succeeded. */
static void EndArchiving(Supervisor *s, bool finished)
{
  if (finished && s->ledger.usesPetsc) {
    RunErrand(s, ERRAND_DISMISS);
    RunErrand(s, ERRAND_ERASE);
    return;
  }
  if (s->ledger.usesPetsc && !(s->ledger.verdict.state == STATE_DEAD && s->job->restartsLeft)) {
    RunErrand(s, ERRAND_SAVE);
    ArchivingSayLast(s->archiving);
  }
  ArchivingOrder(s->archiving, ERRAND_DISMISS);
}

/* This also shows whether an error of the program came from a host that has gone silent. */
static void EndMonitor(Supervisor *s, bool sweep, bool finished)
{
  Spent  spent    = {.launcher = HashText(s->job->name)};
  double deadline = INFINITY;

  memcpy(spent.name, s->ledger.jobName, sizeof spent.name);
  s->ending = true;
  LinkSend(&s->monitor.link, MESSAGE_END, sweep, &spent, finished && s->job->statePath ? sizeof spent : 0);
  while (!s->monitor.link.closed && Now() < deadline) {
    if (s->ledger.verdict.state == STATE_STOPPED && deadline == INFINITY) deadline = Now() + AFTER_STOP;
    Turn(s, deadline);
  }
  if (!s->monitor.link.closed) {
    FamilyAdd(&s->family, s->monitor.process);
    FamilyEnd(&s->family);
    EndLaunch(s->token);
  }
  LinkClose(&s->monitor.link);
  waitpid(s->monitor.process, NULL, 0);
}

static void EndProcesses(Supervisor *s)
{
  const bool orderly = LedgerIsOrderly(&s->ledger);

  if (!orderly) EndMpiexec(s);
  OutputDisconnect(&s->output, SOURCE_OUTPUT);
  OutputDisconnect(&s->output, SOURCE_ERRORS);
  if (!orderly) FamilyEnd(&s->family);
  if (s->mpiexec) waitpid(s->mpiexec, NULL, 0);
  s->mpiexec          = 0;
  const bool finished = LedgerIsSuccess(&s->ledger, s->backlogLost) && !s->ledger.toldToStop;

  EndArchiving(s, finished);
  EndMonitor(s, !orderly, finished);
  OutputDisconnect(&s->output, SOURCE_REMARKS);
}

static void RetryIfUnstarted(Supervisor *s)
{
  const Ledger *ledger = &s->ledger;
  const int     absent = ledger->count[STANDING_ABSENT];
  const bool    slowController =
    UsesSrun(s->job) && absent == s->job->workers + s->job->spares && ledger->mpiexecEnded > s->mpiexecBegan + TO_REFUSE;
  const bool failed = ledger->verdict.state == STATE_DEAD || (ledger->verdict.state == STATE_FAILED && slowController);

  if (!failed || !absent || !s->job->remoteShell || !s->job->restarts || ledger->usesPetsc || ledger->killedBy) return;
  if (!SurveyMayGoOn(s->survey, s->job)) LedgerTake(&s->ledger, EVENT_GIVE_UP, RPIPE_GAVE_UP_STATUS);
  else if (LedgerTake(&s->ledger, EVENT_NO_START, RPIPE_GAVE_UP_STATUS)) Say("trying again, which uses no restart");
}

Verdict Launch(Job *job, Input *input, int signals, Survey *survey, Archiving *archiving)
{
  Supervisor s = {.job       = job,
                  .input     = input,
                  .token     = RandomName(),
                  .ledger    = LedgerOpen(job),
                  .signals   = signals,
                  .survey    = survey,
                  .archiving = archiving};

  OutputOpen(&s.output);
  SurveyBegin(survey, job);
  s.monitor = StartMonitor(job, s.token, OutputConnect(&s.output, SOURCE_REMARKS));
  ArchivingBegin(archiving, &s.monitor.link);
  SurveyHosts(&s);
  if (IsRunning(&s)) PlaceRanks(&s);
  if (IsRunning(&s)) RunMpiexec(&s);
  EndProcesses(&s);
  LedgerSettle(&s.ledger, s.backlogLost);
  RetryIfUnstarted(&s);
  while (s.ledger.verdict.state == STATE_UNSTARTED && Now() < survey->began + survey->pause) Turn(&s, INFINITY);
  for (const double began = Now(); OutputIsPending(&s.output) && MayWaitForReader(&s, began);) Turn(&s, INFINITY);
  OutputClose(&s.output);
  PollerFree(&s.poller);
  free(s.family.members.bytes);
  free(s.invitation);
  free(s.token);
  return LedgerClose(&s.ledger);
}
