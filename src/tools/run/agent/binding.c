#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/agent/binding.h"
#include "tools/run/base/util.h"

typedef struct {
  int package, core, number; /* a core goes by the number of its first thread */
} Processor;

static int Topology(int processor, const char name[], int fallback)
{
  char *path = Text("/sys/devices/system/cpu/cpu%d/topology/%s", processor, name);
  FILE *file = fopen(path, "re");
  int   value;

  free(path);
  if (!file) return fallback;
  if (fscanf(file, "%d", &value) != 1) value = fallback;
  fclose(file);
  return value;
}

static int Compare(const void *left, const void *right)
{
  const Processor *a = left, *b = right;

  return a->package != b->package ? a->package - b->package : a->core != b->core ? a->core - b->core : a->number - b->number;
}

/* Neighbours in the hardware go to one rank. Ranks that outnumber the processors share them all. */
static void Bind(int share, int shares)
{
  static Processor all[CPU_SETSIZE];
  cpu_set_t        set;
  int              count = 0;

  if (sched_getaffinity(0, sizeof set, &set) || CPU_COUNT(&set) < shares) return;
  for (int number = 0; number < CPU_SETSIZE; number++)
    if (CPU_ISSET(number, &set))
      all[count++] = (Processor){Topology(number, "physical_package_id", 0), Topology(number, "thread_siblings_list", number), number};
  qsort(all, count, sizeof *all, Compare);
  CPU_ZERO(&set);
  for (int i = share * count / shares; i < (share + 1) * count / shares; i++) CPU_SET(all[i].number, &set);
  sched_setaffinity(0, sizeof set, &set);
}

static void SetNumber(const char *const names[], int value)
{
  char text[16];

  snprintf(text, sizeof text, "%d", value);
  while (*names) setenv(*names++, text, 1);
}

void BecomeSlurmTask(const Place *place)
{
  const char *binding = getenv("SLURM_CPU_BIND");

  if (!getenv("SLURM_STEP_ID")) return;
  SetNumber(LIST("SLURM_PROCID"), place->process);
  SetNumber(LIST("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_STEP_NUM_TASKS"), place->processes);
  SetNumber(LIST("SLURM_NODEID"), place->host);
  SetNumber(LIST("SLURM_STEP_NUM_NODES"), place->hosts);
  SetNumber(LIST("SLURM_LOCALID"), place->local);
  SetNumber(LIST("SLURM_TASK_PID"), getpid());
  if (!binding || !strstr(binding, "no")) Bind(place->local, place->locals);
}
