#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/base/util.h"

/* Seconds for a daemon to remove its files after SIGTERM, and for a killed process to go. */
static const double TO_TIDY_UP = 0.5, TO_GO = 5;

static FILE *OpenProcessFile(pid_t process, const char name[])
{
  char path[64];

  snprintf(path, sizeof path, "/proc/%d/%s", (int)process, name);
  return fopen(path, "re");
}

ProcessState StateOfProcess(pid_t process)
{
  ProcessState state = {0};
  char         text[1024], letter = 0, *afterName = NULL;
  FILE        *file = OpenProcessFile(process, "stat");

  if (!file) return state;
  if (fgets(text, sizeof text, file)) afterName = strrchr(text, ')');
  fclose(file);
  if (afterName)
    sscanf(afterName, ") %c %d %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %llu %*s %ld", &letter, &state.parent,
           &state.birth, &state.pages);
  state.ended   = letter == 'Z' || letter == 'X';
  state.stopped = letter == 'T' || letter == 't';
  return state;
}

/* Whether one of the strings in a process's cmdline, environ or comm is this one. */
static bool Holds(pid_t process, const char name[], const char wanted[])
{
  FILE  *file = OpenProcessFile(process, name);
  char  *word = NULL;
  size_t capacity;
  bool   found = false;

  if (!file) return false;
  while (!found && getdelim(&word, &capacity, '\0', file) > 0) found = !strcmp(word, wanted);
  free(word);
  fclose(file);
  return found;
}

static DIR *OpenProcesses(void)
{
  DIR *processes = opendir("/proc");

  if (!processes) Die(1, "cannot read /proc");
  return processes;
}

static pid_t NextProcess(DIR *processes)
{
  for (const struct dirent *entry; (entry = readdir(processes));)
    if (atoi(entry->d_name) > 0) return atoi(entry->d_name);
  return 0;
}

typedef struct {
  pid_t        process;
  ProcessState state;
} Member;

static bool IsAlive(const Member *member)
{
  const ProcessState now = StateOfProcess(member->process);

  return now.birth && now.birth == member->state.birth && !now.ended;
}

static bool IsMember(const Family *family, pid_t process)
{
  const Member *members = (const Member *)family->members.bytes;

  for (size_t i = 0; i < family->members.size / sizeof(Member); i++)
    if (members[i].process == process && IsAlive(&members[i])) return true;
  return false;
}

void FamilyAdd(Family *family, pid_t child)
{
  DIR   *processes = OpenProcesses();
  Buffer all       = {0};
  size_t known;

  for (pid_t process; (process = NextProcess(processes));) BufferAppend(&all, &(Member){process, StateOfProcess(process)}, sizeof(Member));
  closedir(processes);
  do {
    known = family->members.size;
    for (size_t i = 0; i < all.size / sizeof(Member); i++) {
      const Member *other = (const Member *)all.bytes + i;

      if ((other->process == child || IsMember(family, other->state.parent)) && !IsMember(family, other->process) && IsAlive(other))
        BufferAppend(&family->members, other, sizeof *other);
    }
  } while (family->members.size > known);
  free(all.bytes);
}

void FamilyEnd(Family *family)
{
  const double deadline = Now() + TO_GO;

  if (family->members.size) FamilyAdd(family, 0);
  const Member *members = (const Member *)family->members.bytes;
  const size_t  count   = family->members.size / sizeof(Member);

  for (size_t i = 0; i < count; i++)
    if (IsAlive(&members[i])) kill(members[i].process, SIGKILL);
  for (size_t i = 0; i < count; i++)
    while (IsAlive(&members[i]) && Now() < deadline) usleep(1000);
  free(family->members.bytes);
  *family = (Family){0};
}

void EndDescendants(void)
{
  for (pid_t reaped; (reaped = waitpid(-1, NULL, WNOHANG)) >= 0;) {
    if (reaped) continue;
    DIR *processes = OpenProcesses();

    for (pid_t process; (process = NextProcess(processes));)
      if (StateOfProcess(process).parent == getpid()) kill(process, SIGKILL);
    closedir(processes);
    usleep(1000);
  }
}

static bool IsOwn(pid_t process)
{
  char        path[32];
  struct stat directory;

  snprintf(path, sizeof path, "/proc/%d", (int)process);
  return !stat(path, &directory) && directory.st_uid == geteuid();
}

/* Ranks have the token in their environment, and are killed. Watchers and daemons have it as an argument, and get the signal. */
static bool SignalLaunch(const char token[], int number)
{
  DIR  *processes = OpenProcesses();
  char *variable  = Text("%s=%s", ENV_TOKEN, token);
  bool  found     = false;

  for (pid_t process; (process = NextProcess(processes));) {
    if (!IsOwn(process)) continue;
    if (Holds(process, "cmdline", token)) {
      const pid_t parent = StateOfProcess(process).parent;

      /* Hydra's daemon can be given no mark. It has no files to remove. */
      if (Holds(parent, "comm", "hydra_pmi_proxy\n")) kill(parent, SIGKILL);
      kill(process, number);
    } else if (Holds(process, "environ", variable)) kill(process, SIGKILL);
    else continue;
    found = true;
  }
  free(variable);
  closedir(processes);
  return found;
}

void EndLaunch(const char token[])
{
  const double began = Now();

  for (int number = SIGTERM; SignalLaunch(token, number) && Now() < began + TO_GO; number = Now() < began + TO_TIDY_UP ? 0 : SIGKILL)
    usleep(20000);
}

static struct rlimit fileLimit;

void RaiseFileLimit(void)
{
  if (!getrlimit(RLIMIT_NOFILE, &fileLimit)) setrlimit(RLIMIT_NOFILE, &(struct rlimit){fileLimit.rlim_max, fileLimit.rlim_max});
}

void RestoreFileLimit(void)
{
  if (fileLimit.rlim_cur) setrlimit(RLIMIT_NOFILE, &fileLimit);
}

void CloseAllBut(int descriptor)
{
  DIR *list = opendir("/proc/self/fd");

  for (const struct dirent *entry; list && (entry = readdir(list));)
    if (*entry->d_name != '.' && atoi(entry->d_name) != descriptor && atoi(entry->d_name) != dirfd(list)) close(atoi(entry->d_name));
  if (list) closedir(list);
  for (int null = 0; null >= 0 && null < STDERR_FILENO;) null = open("/dev/null", O_RDWR);
}

void Detach(void)
{
  int ends[2];

  if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends)) return;
  const pid_t between = fork();

  if (between < 0) return;
  if (between) {
    CloseAllBut(ends[0]);
    waitpid(between, NULL, 0);
    _exit(read(ends[0], &(char){0}, 1) != 0);
  }
  if (fork() > 0) _exit(0);
  setpgid(0, 0);
  fcntl(ends[1], F_SETOWN, -getpid());
  fcntl(ends[1], F_SETSIG, SIGKILL);
  fcntl(ends[1], F_SETFL, O_ASYNC);
  close(ends[0]);
}
