#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/base/report.h"
#include "tools/run/base/util.h"

int OwnProcess(void)
{
  const char *rank = FirstVariable(LIST("PMI_RANK", "PMI_ID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"));

  return rank ? atoi(rank) : -1;
}

void ReportWrite(const char token[], const Report *report)
{
  dprintf(STDERR_FILENO, "%c%s %d %d %d %d %d %d %s\n", REPORT_MARK, token, (int)report->event, report->process, report->code,
          (int)report->phase, report->workers, report->lastWorker, OwnHostName());
}

bool ReportParse(const char token[], const char line[], Report *report)
{
  int event, phase;

  if (*line != REPORT_MARK || !StartsWith(line + 1, token) ||
      sscanf(line + 1 + strlen(token), "%d %d %d %d %d %d %64s", &event, &report->process, &report->code, &phase, &report->workers,
             &report->lastWorker, report->hostName) != 7)
    return false;
  report->event = event;
  report->phase = phase;
  return true;
}
