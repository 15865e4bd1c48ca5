/* A starter is the program that starts MPI's processes, which the rest of rpipe-run calls mpiexec. Each has a file here. */
#ifndef RPIPE_RUN_STARTER_H
#define RPIPE_RUN_STARTER_H

#include "tools/run/start/job.h"

/* A command in the making, in the process that will execute it. */
typedef struct {
  const Job  *job;
  const char *token;
  Words       words;
  Words       exported; /* the names of the variables that every rank must get */
  const char *offered;  /* see RPIPE_ENV_TRANSPORT */
} Command;

typedef struct {
  const char        *whyNotInPlace;    /* or NULL */
  bool               listsTheDead;     /* in a string of limited length */
  const char        *falseEnding;      /* of its output, after any death */
  bool               endsRanksByTerm;  /* whatever signal or failure makes it end the job */
  bool               waitsAfterSignal; /* for the ranks, with no limit */
  int                replayKilobytes;  /* of standard input that it can pass on at once */
  int                inputPieceBytes;  /* the most that it may get in one read, or 0 */
  const char        *exportFlag;       /* for a variable, unless it passes all on */
  const char *const *listingOptions;   /* that name hosts */
  const char *const *placingOptions;   /* that place or bind ranks on them */
  /* How it would reach another host; see Job. */
  const char *(*remoteShell)(const Job *job);
  /* Adds its options, and the user's. */
  void (*addOptions)(Command *command);
} Starter;
extern const Starter HydraStarter, OpenMPIStarter, SrunStarter;

/* Sets a variable for every rank. */
void Export(Command *command, const char name[], const char value[]);

/* The same for a setting that only recovery in place needs, unless the user's arguments for mpiexec give the parameter. */
void ExportForInPlace(Command *command, const char name[], const char value[], const char parameter[]);

/* Whether the user's arguments hold one of these words, with any dashes before it; and the word after it, or NULL. */
bool        HasArgument(const Job *job, const char *const names[]);
const char *ArgumentValue(const Job *job, const char *const names[]);
bool        IsOneOf(const char argument[], const char *const names[]);

/* Whether a batch system other than Slurm gives mpiexec its hosts. */
bool InOtherBatchSystem(void);

#endif
