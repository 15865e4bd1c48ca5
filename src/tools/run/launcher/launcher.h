/* The launcher: what the user starts. */
#ifndef RPIPE_RUN_LAUNCHER_H
#define RPIPE_RUN_LAUNCHER_H

#include "tools/run/launcher/archiving.h"
#include "tools/run/launcher/input.h"
#include "tools/run/launcher/survey.h"
#include "tools/run/launcher/verdict.h"

enum {
  STATUS_USAGE = 2
};

/* launcher.c: the loop over launches. Returns the exit status. */
int RunLauncher(int argc, char **argv);

/* launch.c: tries to run the job once, and marks the hosts that it loses. STATE_UNSTARTED asks for another try. */
Verdict Launch(Job *job, Input *input, int signals, Survey *survey, Archiving *archiving);

/* options.c */
typedef struct {
  Job  job;
  bool sparesGiven, hostsGiven;
} Options;
Options ParseCommandLine(int argc, char **argv);

/* plan.c: how the job is run, and where its next launch goes. */
Job  PlanJob(const Options *options);
void PlanLaunch(Job *job);
void PlanWithoutAgents(Job *job);

/* program.c */
typedef enum {
  PROGRAM_UNKNOWN,
  PROGRAM_UNCHANGED, /* it calls PetscInitialize() */
  PROGRAM_IN_PLACE   /* it calls RPipeInitialize() */
} ProgramKind;
ProgramKind InspectProgram(char *const command[]);

#endif
