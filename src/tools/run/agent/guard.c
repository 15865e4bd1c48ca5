#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/agent/guard.h"
#include "tools/run/base/util.h"

/* Seconds between two looks, and between two guards' turns; for Slurm to find a node gone; and to wait for its controller. */
static const int BETWEEN_LOOKS = 3, BETWEEN_TURNS = 10, TO_FIND_OUT = 60, FOR_CONTROLLER = 3600;

typedef char Answer[16384];

/* The first line of a command's output. False if it fails. */
static bool Ask(const char command[], Answer answer)
{
  FILE *output = popen(command, "re");

  if (!output || !fgets(answer, sizeof(Answer), output)) *answer = '\0';
  return output && !pclose(output);
}

/* The value after a name like " JobState=". */
static char *Field(const Answer answer, const char name[])
{
  const char *value = strstr(answer, name) ? strstr(answer, name) + strlen(name) : "";

  return Text("%.*s", (int)strcspn(value, " \n"), value);
}

static bool Act(const Answer job, const char node[])
{
  const bool mayRequeue = strstr(job, " Requeue=1");
  char      *path       = Field(job, " StdOut=");
  int        output     = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
  Answer     unused;

  dprintf(output, "rpipe-run: the first node, %s, is lost; %s %s\n", node, OwnHostName(),
          mayRequeue ? "requeues the job" : "cancels the job, which cannot be requeued");
  Close(&output);
  free(path);
  return Ask(mayRequeue ? "scontrol requeue \"$SLURM_JOB_ID\"" : "scancel \"$SLURM_JOB_ID\"", unused);
}

/* Slurm is the judge, since a guard alone cannot tell a lost node from its own isolation. */
void GuardJob(int turn, double seconds)
{
  const time_t began   = time(NULL);
  time_t       doubted = began; /* when Slurm last had no word that the node answers */
  Answer       job, node;

  UnblockSignals();
  sleep((unsigned)((turn - 1) * BETWEEN_TURNS));
  for (; time(NULL) < doubted + TO_FIND_OUT && time(NULL) < began + FOR_CONTROLLER; sleep(BETWEEN_LOOKS)) {
    if (!Ask("scontrol --oneliner show job \"$SLURM_JOB_ID\"", job)) {
      doubted = time(NULL);
      continue;
    }
    if (!(strstr(job, " JobState=RUNNING") || strstr(job, " JobState=SIGNALING")) || !strstr(job, " BatchFlag=1")) return;
    char *name = Field(job, " BatchHost=");

    setenv("RPIPE_FIRST_NODE", name, 1);
    Ask("scontrol --oneliner show node \"$RPIPE_FIRST_NODE\"", node);
    char      *state = Field(node, " State=");
    const bool down = strstr(state, "DOWN"), silent = strstr(state, "NOT_RESPONDING");
    const bool done = (down || (silent && difftime(time(NULL), began) >= seconds)) && Act(job, name);

    free(name);
    free(state);
    if (done) return;
    if (down || silent) doubted = time(NULL);
    else Ask("scancel --batch --signal=CONT \"$SLURM_JOB_ID\"", node); /* makes the controller try that node now */
  }
}
