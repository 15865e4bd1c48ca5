#include <signal.h>
#include <stdlib.h>
#include "tools/run/base/report.h"
#include "tools/run/base/util.h"

int OwnProcess(void)
{
  const char *rank = FirstVariable(LIST("PMI_RANK", "PMI_ID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"));

  return rank ? atoi(rank) : -1;
}

bool IsStopSignal(int number)
{
  return number == SIGTERM || number == SIGINT || number == SIGHUP || number == SIGQUIT;
}

bool IsJobSignal(int number)
{
  return IsStopSignal(number) || number == SIGUSR1 || number == SIGUSR2 || number == SIGALRM;
}
