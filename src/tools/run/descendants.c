/* Leaves no process behind. rpipe-run is a subreaper, so every orphan of the job becomes its child. */
#include <dirent.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/run.h"

static pid_t ParentOf(pid_t process)
{
  char  text[512];
  FILE *file;
  char *afterName = NULL;

  snprintf(text, sizeof text, "/proc/%d/stat", (int)process);
  if (!(file = fopen(text, "r"))) return 0;
  if (fgets(text, sizeof text, file)) afterName = strrchr(text, ')');
  fclose(file);
  return afterName ? atoi(afterName + strlen(") S ")) : 0;
}

static void KillChildren(void)
{
  DIR *processes = opendir("/proc");

  if (!processes) Die(1, "cannot read /proc");
  for (const struct dirent *entry; (entry = readdir(processes));) {
    const pid_t process = atoi(entry->d_name);

    if (process > 0 && ParentOf(process) == getpid()) kill(process, SIGKILL);
  }
  closedir(processes);
}

void EndDescendants(void)
{
  for (pid_t reaped; (reaped = waitpid(-1, NULL, WNOHANG)) >= 0;) {
    if (reaped) continue;
    KillChildren();
    usleep(1000);
  }
}
