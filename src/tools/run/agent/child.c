#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#include "tools/run/agent/child.h"
#include "tools/run/base/processes.h"
#include "tools/run/base/roles.h"
#include "tools/run/base/util.h"

/* Scripts redirect the descriptors below this for their own use. */
enum {
  FIRST_FREE_DESCRIPTOR = 10
};

/* mpiexec puts its own directory, often /usr/bin, ahead of the user's. */
static void RestorePath(void)
{
  const char *path = getenv("PATH"), *users = getenv(ENV_PATH);

  if (path && users && strstr(path, users)) setenv("PATH", users, 1);
  unsetenv(ENV_PATH);
}

void ExecuteCommand(char *words[])
{
  int word = 0;

  signal(SIGUSR2, SIG_DFL); /* see ShieldFromWarnings() */
  UnblockSignals();
  RestorePath();
  unsetenv(ENV_LINK_FD);
  unsetenv(ENV_INVITATION);
  do ++words[word++];
  while (words[word]);
  execvp(words[0], words);
  if (errno == ENOENT && !strchr(words[0], '/')) execv(words[0], words); /* Open MPI's mpiexec looks here too */
  Die(errno == ENOENT ? 127 : 126, words[0]);
}

static int MoveUp(int descriptor)
{
  const int moved = fcntl(descriptor, F_DUPFD, FIRST_FREE_DESCRIPTOR);

  Close(&descriptor);
  return moved;
}

static void ShareStatus(Child *child)
{
  struct stat space;

  child->statusFile = MoveUp(memfd_create("rpipe-status", 0));
  if (ftruncate(child->statusFile, sizeof(RPipeStatus))) Die(1, "cannot share memory with the rank");
  child->status = mmap(NULL, sizeof(RPipeStatus), PROT_READ | PROT_WRITE, MAP_SHARED, child->statusFile, 0);
  if (child->status == MAP_FAILED) Die(1, "cannot share memory with the rank");
  if (!stat("/proc/self/ns/pid", &space)) child->status->idSpace = space.st_ino;
}

Child ChildStart(const char token[], char *words[])
{
  const pid_t self = getpid(), daemon = getppid();
  Child       child = {.programHandle = -1};
  int         ends[2];

  ShareStatus(&child);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  /* The writing end stays open for as long as this process lives. */
  if (pipe2(ends, O_CLOEXEC) || (child.trigger = MoveUp(ends[0])) < 0 || (child.command = fork()) < 0) Die(1, "cannot start the rank");
  setpgid(child.command, 0);
  if (child.command) return child;
  fcntl(child.trigger, F_SETOWN, -getpid());
  fcntl(child.trigger, F_SETSIG, SIGKILL);
  fcntl(child.trigger, F_SETFL, O_ASYNC);
  if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != self) _exit(1);
  setenv(ENV_TOKEN, token, 1);
  setenv(RPIPE_ENV_PHASE_FD, Text("%d", child.statusFile), 1);
  setenv(RPIPE_ENV_WATCHER, Text("%d", (int)self), 1);
  setenv(RPIPE_ENV_NODE, Text("%d", (int)daemon), 0); /* the ranks under one agent, or one of MPI's daemons, die with it */
  ExecuteCommand(words);
}

/* The lock gives the program's id as this process knows it, also from inside a container. */
static bool ProgramRuns(Child *child)
{
  struct flock lock   = {.l_type = F_WRLCK};
  const bool   locked = !fcntl(child->statusFile, F_GETLK, &lock) && lock.l_type != F_UNLCK;

  if (locked && lock.l_pid != child->program) {
    Close(&child->programHandle);
    child->program = lock.l_pid;
#if defined(SYS_pidfd_open)
    child->programHandle = (int)syscall(SYS_pidfd_open, child->program, 0);
#endif
  }
  if (child->programHandle >= 0 && poll(&(struct pollfd){child->programHandle, POLLIN, 0}, 1, 0) > 0) Close(&child->programHandle);
  return locked || child->programHandle >= 0;
}

/* Returns whether the program was among them. */
static bool Reap(Child *child, int *programResult)
{
  bool found = false;
  int  result;

  for (pid_t process; (process = waitpid(-1, &result, WNOHANG)) > 0;) {
    if (process == child->program) {
      *programResult = result;
      found          = true;
    }
    if (process != child->command) continue;
    child->commandEnded  = true;
    child->commandResult = result;
  }
  return found;
}

void ChildLook(Child *child)
{
  int        result   = 0;
  const bool reaped   = Reap(child, &result);
  const int  programs = child->status->programs;
  const bool runs     = ProgramRuns(child) || (child->program == child->command && !child->commandEnded);
  const bool gaveUp   = child->status->phase == RPIPE_PHASE_GAVE_UP;
  const int  end = gaveUp ? RPIPE_END_EXIT : child->status->end, code = gaveUp ? RPIPE_GAVE_UP_STATUS : child->status->code;

  if (runs || programs != child->status->programs) child->programState = PROGRAM_RUNS;
  else if (reaped) {
    child->programState = WIFSIGNALED(result) ? PROGRAM_DIED : PROGRAM_EXITED;
    child->programCode  = WIFSIGNALED(result) ? WTERMSIG(result) : WEXITSTATUS(result);
  } else if (programs && child->programState != PROGRAM_DIED) {
    /* Once MPI has ended it may have run another program in its place, so then its script knows best. */
    const bool died = end == RPIPE_END_SIGNAL || (end == RPIPE_END_NONE && child->status->phase != RPIPE_PHASE_FINISHED);

    child->programState = died ? PROGRAM_DIED : PROGRAM_EXITED;
    child->programCode  = end == RPIPE_END_NONE ? 0 : code;
  }
}

void ChildSignal(const Child *child, int number)
{
  if (!child->commandEnded || child->programState == PROGRAM_RUNS) kill(-child->command, number);
  /* A timer or a container's starter may have given it another group. */
  if (child->programState == PROGRAM_RUNS && child->program > 0 && getpgid(child->program) != child->command) kill(child->program, number);
}

void ChildKill(Child *child)
{
  ChildSignal(child, SIGKILL);
  EndDescendants();
  child->commandEnded = true;
  child->programState = PROGRAM_NONE;
}

void ChildLetGo(Child *child)
{
  fcntl(child->trigger, F_SETFL, 0);
}
