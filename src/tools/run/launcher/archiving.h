/* When the hosts' keepers run their errands to the archive, and what the user hears of it. See state/keeper.h. */
#ifndef RPIPE_RUN_ARCHIVING_H
#define RPIPE_RUN_ARCHIVING_H

#include "tools/run/start/job.h"
#include "tools/run/state/keeper.h"

/* It lasts for all launches. */
typedef struct {
  const Job *job;
  Link      *monitor; /* of this launch */
  double     due, retryAfter;
  bool       hostsAreAhead; /* of the archive, or it cannot be had */

  Errand  errand;  /* the latest that was given */
  bool   *awaited; /* for each host */
  double  moved;   /* when one last showed progress */
  Outcome outcome; /* of all of them so far */
  char   *lastWarning;
} Archiving;

/* The job's folder below the directory that the user has named. */
char *ArchiveFolder(const Job *job, const char directory[]);

/* For the job, and for each launch. */
Archiving ArchivingOpen(const Job *job);
void      ArchivingBegin(Archiving *archiving, Link *monitor);

/* Whether the hosts that have answered the survey may lack the state. Call it before the ranks are placed. */
bool ArchivingMustFetch(const Archiving *archiving);

/* It takes the place of the errand before it. Without an archive it does nothing. */
void ArchivingOrder(Archiving *archiving, ErrandKind kind);
void ArchivingTake(Archiving *archiving, int host, const Outcome *outcome);

/* Whether to wait for the errand, which is given up when no host has shown progress for so long. */
bool ArchivingGoesOn(Archiving *archiving, double patience);

/* For each turn while the ranks run, and after the last save of all. */
void ArchivingTurn(Archiving *archiving);
void ArchivingSayLast(Archiving *archiving);

#endif
