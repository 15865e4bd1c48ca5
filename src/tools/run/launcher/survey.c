#include <math.h>
#include "tools/run/base/roles.h"
#include "tools/run/launcher/survey.h"

/* In node timeouts: the wait for any launch to start. */
static const double FOR_ANY = 10;

/* Seconds beyond twice the others' time for a host that was lost, if it is needed and if not; and for another that is not needed. */
static const double FOR_NEEDED = 2, FOR_UNNEEDED = 0.3, FOR_STANDBY = 10;

Survey SurveyOpen(void)
{
  return (Survey){.first = Now(), .began = -INFINITY};
}

void SurveyBegin(Survey *s, Job *job)
{
  s->pause = s->began == -INFINITY ? 0 : Earlier(Later(1, 2 * s->pause), NodeTimeoutOrDefault(job) / 2);
  s->began = s->lastAnswer = s->anyAnswer = Now();
  for (int host = 0; host < job->hosts.count; host++) job->hosts.items[host].answer = job->remoteShell ? HOST_ASKED : HOST_UP;
}

void SurveyTakeAnswer(Survey *s, Host *host, double stateAge)
{
  if (host->lost) Say("host %s is back", host->name);
  else s->lastAnswer = Now();
  s->anyAnswer   = Now();
  host->answer   = HOST_UP;
  host->lost     = false;
  host->stateAge = stateAge;
}

bool SurveyMayGoOn(const Survey *s, const Job *job)
{
  if (job->restarts && Now() < s->first + FOR_ANY * NodeTimeoutOrDefault(job)) return true;
  if (job->restarts) Say("giving up: no launch has started within %g s", FOR_ANY * NodeTimeoutOrDefault(job));
  return false;
}

static int SlotsUp(const Hosts *hosts)
{
  int slots = 0;

  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++) slots += host->answer == HOST_UP ? host->slots : 0;
  return slots;
}

/* The monitor bounds the wait for a host that is needed and was not lost. */
static bool AwaitsAnswer(const Survey *s, const Job *job, bool enough)
{
  /* After an outage all answer late, and at about the same time. */
  const double spent = Now() - s->began, allowed = Later(2 * (s->lastAnswer - s->began) + s->pause, s->anyAnswer - s->began);

  for (const Host *host = job->hosts.items; host < job->hosts.items + job->hosts.count; host++) {
    if (host->answer != HOST_ASKED) continue;
    if (host->lost ? spent < allowed + (enough ? FOR_UNNEEDED : FOR_NEEDED)
                   : !enough || spent < allowed + Earlier(FOR_STANDBY, NodeTimeoutOrDefault(job)))
      return true;
  }
  return false;
}

/* One node that srun cannot reach fails a whole step. So those of a step that have not answered are split over two new ones. */
static bool SplitSteps(Job *job)
{
  Hosts    *hosts = &job->hosts;
  const int steps = hosts->steps;

  for (int step = 0; step <= steps && UsesSrun(job); step++) {
    int missing = 0, seen = 0;

    for (int host = 0; host < hosts->count; host++) missing += hosts->items[host].step == step && hosts->items[host].answer != HOST_UP;
    if (!missing || HostsInStep(hosts, step) == 1) continue;
    for (Host *host = hosts->items; host < hosts->items + hosts->count; host++)
      if (host->step == step && host->answer != HOST_UP) host->step = hosts->steps + 1 + (2 * seen++ >= missing);
    hosts->steps += 2;
  }
  return hosts->steps > steps;
}

/* Copies cover one host. So it pays to wait for several that may only be cut off, and for those without which the rest are crowded. */
static int ManyMissing(const Hosts *hosts, bool enough)
{
  int missing = 0, silent = 0;

  for (const Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    missing += host->lost && !host->doneWithout;
    silent += host->lost && !host->doneWithout && host->silent && HostIsUsed(host);
  }
  return (missing > 1 && !enough) || silent > 1 || (silent && !enough && 2 * missing >= hosts->count) ? missing : 0;
}

Finding SurveyJudge(Survey *s, Job *job)
{
  Hosts     *hosts  = &job->hosts;
  const int  slots  = SlotsUp(hosts);
  const bool enough = slots >= job->workers + job->spares;

  if (!job->remoteShell) return SURVEY_LAUNCH;
  if (AwaitsAnswer(s, job, enough)) return SURVEY_WAIT;
  if (SplitSteps(job)) {
    if (slots) s->pause = 0;
    return SURVEY_AGAIN;
  }
  for (Host *host = hosts->items; host < hosts->items + hosts->count; host++) {
    if (host->answer == HOST_ASKED && !host->lost) Say("host %s is lost: it has not answered", host->name);
    host->lost = host->answer != HOST_UP;
  }
  const int  many  = ManyMissing(hosts, enough);
  const bool waits = job->restarts && (!slots || (many && Now() < s->first + WAIT_FOR_HOSTS * NodeTimeoutOrDefault(job)));

  if (waits && !s->announced)
    Say("waiting up to %g s for %d of %d hosts", (slots ? WAIT_FOR_HOSTS : FOR_ANY) * NodeTimeoutOrDefault(job),
        slots ? many : hosts->count, hosts->count);
  s->announced |= waits;
  if (waits) return SurveyMayGoOn(s, job) ? SURVEY_AGAIN : SURVEY_GIVE_UP;
  if (!job->restarts && !enough && HostsLost(hosts)) return SURVEY_GIVE_UP;
  for (Host *host = hosts->items; host < hosts->items + hosts->count; host++) host->doneWithout = host->lost;
  return SURVEY_LAUNCH;
}
