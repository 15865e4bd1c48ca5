#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
#include "tools/run/launcher/archiving.h"

/* Seconds until another try, if the hosts have not caught the same point or there was none yet. They double. */
static const double FIRST_RETRY = 1;

static const size_t LONGEST_NAME = 100;

/* Without a name the same job is the same command in a requeue. */
char *ArchiveFolder(const Job *job, const char directory[])
{
  const char *text = getcwd(NULL, 0);

  for (char **word = job->program; *word; word++) text = Text("%s\n%s", text ? text : "", *word);
  if (!job->givenName) return Text("%s/slurm-%s-%016" PRIx64 ".rpipe", directory, getenv("SLURM_JOB_ID"), HashText(text));
  char *name = Text("%.*s", (int)LONGEST_NAME, job->givenName);

  for (char *c = name; *c; c++)
    if (!isalnum((unsigned char)*c) && !strchr("-_.", *c)) *c = '_';
  if (!strcmp(name, job->givenName)) return Text("%s/%s.rpipe", directory, name);
  return Text("%s/%s-%016" PRIx64 ".rpipe", directory, name, HashText(job->givenName));
}

/* With no agents the monitor has the one keeper. */
static int Keepers(const Job *job)
{
  return job->remoteShell ? job->hosts.count : 1;
}

static bool IsUp(const Job *job, int host)
{
  return !job->remoteShell || job->hosts.items[host].answer == HOST_UP;
}

Archiving ArchivingOpen(const Job *job)
{
  return (Archiving){
    .job = job, .due = Now() + job->archiveEvery, .retryAfter = FIRST_RETRY, .awaited = Allocate(Keepers(job), sizeof(bool))};
}

void ArchivingBegin(Archiving *a, Link *monitor)
{
  a->monitor     = monitor;
  a->errand.kind = ERRAND_NONE;
}

/* The copies cover one host. */
bool ArchivingMustFetch(const Archiving *a)
{
  const Hosts *hosts = &a->job->hosts;
  int          used = 0, lacking = 0;

  for (const Host *host = hosts->items; host < hosts->items + hosts->count && a->job->remoteShell; host++) {
    used += host->workers > 0;
    lacking += host->workers && (host->answer != HOST_UP || isinf(host->stateAge));
  }
  return !a->hostsAreAhead || lacking > 1 || (lacking && lacking == used);
}

void ArchivingOrder(Archiving *a, ErrandKind kind)
{
  const Job *job = a->job;

  if (!job->archivePath) return;
  a->errand  = (Errand){.kind = kind, .serial = a->errand.serial + 1, .workers = job->workers};
  a->outcome = (Outcome){.lacking = true};
  a->moved   = Now();
  for (int host = 0, given = 0; host < Keepers(job); host++) {
    const bool placed = job->remoteShell && !job->mpiexecPlaces;

    a->errand.first += placed ? a->errand.count : 0;
    a->errand.count  = placed ? job->hosts.items[host].workers : job->workers;
    a->awaited[host] = IsUp(job, host) && (kind != ERRAND_FETCH || a->errand.count) && (kind != ERRAND_ERASE || !given++);
    if (a->awaited[host]) LinkSend(a->monitor, MESSAGE_ERRAND, host, &a->errand, sizeof a->errand);
  }
}

/* The host that is last sees the entries whole. */
void ArchivingTake(Archiving *a, int host, const Outcome *outcome)
{
  a->moved = Now();
  if (!outcome->done || outcome->serial != a->errand.serial || host < 0 || host >= Keepers(a->job)) return;
  a->awaited[host] = false;
  a->outcome.found |= outcome->found;
  a->outcome.lacking &= outcome->lacking || !outcome->found || *outcome->trouble;
  if (!*a->outcome.trouble) memcpy(a->outcome.trouble, outcome->trouble, sizeof outcome->trouble);
}

static void Warn(Archiving *a, const char why[])
{
  char *warning = a->errand.kind == ERRAND_FETCH   ? Text("going on without the archived state: %s", why)
                  : a->errand.kind == ERRAND_ERASE ? Text("remove the archive before you use the job's name again: %s", why)
                                                   : Text("cannot archive the state: %s", why);

  if (!a->lastWarning || strcmp(warning, a->lastWarning) != 0) Say("warning: %s", warning);
  free(a->lastWarning);
  a->lastWarning = warning;
}

static void WarnOfNone(Archiving *a)
{
  char *why = Text("the hosts hold no %s in %s", a->outcome.found ? "common whole point or checkpoint" : "point or checkpoint of this job",
                   a->job->statePath);

  Warn(a, why);
  free(why);
}

static void Conclude(Archiving *a)
{
  const Outcome *outcome = &a->outcome;
  const bool     retries = outcome->lacking && !*outcome->trouble && a->retryAfter < a->job->archiveEvery;

  a->outcome.done = true;
  if (*outcome->trouble && a->errand.kind != ERRAND_DISMISS) Warn(a, outcome->trouble);
  else if (a->errand.kind == ERRAND_FETCH && outcome->found) Say("fetched the archived state from %s", a->job->archivePath);
  if (a->errand.kind == ERRAND_FETCH) a->hostsAreAhead = !outcome->found || *outcome->trouble;
  if (a->errand.kind != ERRAND_SAVE) return;
  a->hostsAreAhead |= outcome->found;
  if (outcome->lacking && !retries && !*outcome->trouble) WarnOfNone(a);
  a->due        = Now() + (retries ? a->retryAfter : a->job->archiveEvery);
  a->retryAfter = retries ? 2 * a->retryAfter : FIRST_RETRY;
}

bool ArchivingGoesOn(Archiving *a, double patience)
{
  bool awaits = false;

  if (!a->errand.kind || a->outcome.done) return false;
  for (int host = 0; host < Keepers(a->job); host++) awaits |= a->awaited[host] && IsUp(a->job, host) && !a->monitor->closed;
  if (awaits && Now() < a->moved + patience) return true;
  /* A silent host is not missed if the copies have made the state whole. */
  if (awaits && (a->errand.kind != ERRAND_SAVE || a->outcome.lacking))
    snprintf(a->outcome.trouble, sizeof a->outcome.trouble, "%s has not answered for %g s", a->job->archivePath, patience);
  Conclude(a);
  return false;
}

void ArchivingTurn(Archiving *a)
{
  if (!ArchivingGoesOn(a, Later(a->job->archiveEvery, NodeTimeoutOrDefault(a->job))) && Now() >= a->due) ArchivingOrder(a, ERRAND_SAVE);
}

void ArchivingSayLast(Archiving *a)
{
  if (!a->outcome.done || *a->outcome.trouble) return;
  if (a->outcome.lacking) WarnOfNone(a);
  else Say("archived the state in %s", a->job->archivePath);
}
