/* Before each launch every host is asked for an agent. This decides how long to wait for them, and whether those that answer will do. */
#ifndef RPIPE_RUN_SURVEY_H
#define RPIPE_RUN_SURVEY_H

#include "tools/run/start/job.h"

typedef struct {
  double first;      /* when the first of the tries since the last launch began */
  double began;      /* and this one */
  double lastAnswer; /* of a host that was not lost */
  double anyAnswer;  /* the latest of any host */
  double pause;      /* the least that this try takes if it fails */
  bool   announced;  /* the wait for hosts */
} Survey;

typedef enum {
  SURVEY_WAIT, /* for more answers */
  SURVEY_LAUNCH,
  SURVEY_AGAIN,
  SURVEY_GIVE_UP
} Finding;

/* For the first try, and for each. */
Survey SurveyOpen(void);
void   SurveyBegin(Survey *survey, Job *job);

/* The age is that of the host's newest state file. */
void SurveyTakeAnswer(Survey *survey, Host *host, double stateAge);

/* Unless it finds that it must wait, the hosts with no agent are then marked as lost. */
Finding SurveyJudge(Survey *survey, Job *job);

/* For a try whose ranks did not start: whether there is time for another. */
bool SurveyMayGoOn(const Survey *survey, const Job *job);

#endif
