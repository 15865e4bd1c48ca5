#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/start/sources.h"

static void AddHost(Hosts *hosts, const char name[], int slots)
{
  int host = 0;

  while (host < hosts->count && strcmp(hosts->items[host].name, name) != 0) host++;
  if (host == hosts->count) {
    hosts->items = realloc(hosts->items, ++hosts->count * sizeof(Host)); /* NOLINT(bugprone-suspicious-realloc-usage): fatal */
    if (!hosts->items) Die(1, "cannot allocate");
    hosts->items[host] = (Host){.name = name, .stateAge = INFINITY};
  }
  hosts->items[host].slots += slots;
}

const char *HostsParse(Hosts *hosts, const char list[])
{
  Words       entries = {0};
  const char *wrong   = NULL;

  AddSplit(&entries, list, ",");
  for (int i = 0; i < entries.count && !wrong; i++) {
    char      *name = entries.items[i], *colon = strchr(name, ':'), *end = NULL;
    const bool open  = colon && (!strcmp(colon, ":*") || !strcmp(colon, ":auto")); /* Open MPI's "as many as it has cores" */
    const long slots = open ? sysconf(_SC_NPROCESSORS_ONLN) : colon ? strtol(colon + 1, &end, 10) : 1;

    if (name == colon || *name == '-' || strpbrk(name, " \t\n") || (end && *end) || slots < 1 || slots > USHRT_MAX) wrong = name;
    else AddHost(hosts, Text("%.*s", (int)strcspn(name, ":"), name), (int)slots);
  }
  free(entries.items);
  return entries.count ? wrong : list;
}

/* Returns the entry that a line stands for, which is empty if it names no host. */
static const char *EntryOfLine(char line[])
{
  Words       words = {0};
  const char *entry = "";

  line[strcspn(line, "#")] = '\0';
  AddSplit(&words, line + (StartsWith(line, "\xef\xbb\xbf") ? 3 : 0), " \t\r\n");
  if (words.count) entry = words.items[0];
  for (int i = 1; i < words.count; i++) {
    if (StartsWith(words.items[i], "slots=")) entry = Text("%s:%s", words.items[0], words.items[i] + strlen("slots="));
    else if (!strchr(words.items[i], '=') || *words.items[i] == '=') entry = Text("%s %s", words.items[0], words.items[i]);
  }
  free(words.items);
  return entry;
}

const char *HostsRead(Hosts *hosts, FILE *file, int *number)
{
  const char *wrong = NULL;
  char       *line  = NULL;
  size_t      capacity;

  for (*number = 0; !wrong && getline(&line, &capacity, file) > 0; ++*number) {
    const char *entry = EntryOfLine(line);

    if (*entry) wrong = HostsParse(hosts, entry);
  }
  free(line);
  return wrong;
}

void HostsFromPBSOrLSF(Hosts *hosts)
{
  const char *path  = FirstVariable(LIST("PBS_NODEFILE", "LSB_DJOB_HOSTFILE")); /* each has a line for each slot */
  FILE       *file  = path ? fopen(path, "re") : NULL;
  Words       pairs = {0};
  int         line;

  if (file && HostsRead(hosts, file, &line)) hosts->count = 0;
  if (file) fclose(file);
  else if (getenv("LSB_MCPU_HOSTS")) AddSplit(&pairs, getenv("LSB_MCPU_HOSTS"), " ");
  for (int i = 0; i + 1 < pairs.count; i += 2) HostsParse(hosts, Text("%s:%s", pairs.items[i], pairs.items[i + 1]));
  free(pairs.items);
}

void HostsFromSlurm(Hosts *hosts)
{
  char *tasks = getenv("SLURM_TASKS_PER_NODE"), name[256]; /* as in 2(x3),1 */
  long  slots = 1, repeats = 0;

  if (!getenv("SLURM_JOB_ID") || !getenv("SLURM_JOB_NODELIST")) return;
  FILE *names = popen("scontrol show hostnames \"$SLURM_JOB_NODELIST\" </dev/null 2>/dev/null", "re");

  if (!names) return;
  for (; fscanf(names, "%255s", name) == 1; repeats--) {
    if (repeats <= 0 && tasks && *tasks) {
      slots   = strtol(tasks, &tasks, 10);
      repeats = StartsWith(tasks, "(x") ? strtol(tasks + 2, &tasks, 10) : 1;
      tasks += strspn(tasks, "),");
    }
    AddHost(hosts, Text("%s", name), slots > 0 ? (int)slots : 1);
  }
  pclose(names);
}
