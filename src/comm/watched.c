#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include "comm/process.h"
#include "comm/redirect.h"
#include "comm/signals.h"

/* How long an abort waits to be reported, since MPI then ends the watcher too. */
static const double ABORT_SECONDS = 2;
/* And a program for the removal of the files that the one before it in a script has left. */
static const double REMOVAL_SECONDS = 60;

static pid_t owner;   /* of the shared status; a child that it forks is not */
static pid_t watcher; /* 0 if a container gives that id another meaning */

/* rpipe-run cannot see what a script will run. This comes before MPI_Init() only in a program that is linked with RPipe. */
static __attribute__((constructor)) void TakeOfferedTransport(void)
{
  const char *offer = getenv(RPIPE_ENV_TRANSPORT);
  char       *settings, *rest;
  int         initialized;

  if (!offer || PMPI_Initialized(&initialized) || initialized || !(settings = strdup(offer))) return;
  for (char *name = strtok_r(settings, "=", &rest), *value; name && (value = strtok_r(NULL, " ", &rest)); name = strtok_r(NULL, "=", &rest))
    setenv(name, value, 1);
  free(settings);
}

void RPipeWakeWatcher(void)
{
  if (watcher) kill(watcher, SIGCHLD);
}

static void NoteEnd(RPipeEnd end, int code)
{
  if (getpid() != owner || RPipeWorld.status->end == RPIPE_END_ABORT) return;
  RPipeWorld.status->code = code & 255;
  RPipeWorld.status->end  = end;
}

static void OnExit(int code, PETSC_UNUSED void *unused)
{
  NoteEnd(RPIPE_END_EXIT, code);
}

static void ExitAtOnce(int code)
{
  NoteEnd(RPIPE_END_EXIT, code);
  _exit(code);
}

static void OnFatalSignal(int number)
{
  NoteEnd(RPIPE_END_SIGNAL, number);
}

/* MPICH's abort returns if its daemon has gone before this process is ended, and the program would go on. */
static int AbortWith(int (*original)(MPI_Comm, int), MPI_Comm comm, int code)
{
  NoteEnd(RPIPE_END_ABORT, code);
  RPipeWakeWatcher();
  for (const double deadline = RPipeNow() + ABORT_SECONDS; !RPipeWorld.status->abortReported && RPipeNow() < deadline;) usleep(1000);
  original(comm, code);
  _exit(code);
}

static int Abort(MPI_Comm comm, int code)
{
  return AbortWith(MPI_Abort, comm, code);
}

/* Fortran's bindings call this name. */
static int ProfiledAbort(MPI_Comm comm, int code)
{
  return AbortWith(PMPI_Abort, comm, code);
}

static bool IsStatusFile(const struct stat *file)
{
  return S_ISREG(file->st_mode) && !file->st_nlink && file->st_size == sizeof(RPipeStatus);
}

/* A script between rpipe-run and the program may have closed the descriptor, and a file of the user's taken its number. */
static int OpenStatusFile(void)
{
  const int   inherited = RPipeEnvironmentInt(RPIPE_ENV_PHASE_FD, -1);
  char        path[64];
  struct stat file;

  if (inherited < 0 || (!fstat(inherited, &file) && IsStatusFile(&file))) return inherited;
  snprintf(path, sizeof path, "/proc/%d/fd/%d", RPipeEnvironmentInt(RPIPE_ENV_WATCHER, 0), inherited);
  return !stat(path, &file) && IsStatusFile(&file) ? open(path, O_RDWR | O_CLOEXEC) : -1;
}

bool RPipeShareStatus(void)
{
  struct stat space;

  if (owner) return true;
  const int    descriptor = OpenStatusFile();
  const bool   locked     = descriptor >= 0 && !fcntl(descriptor, F_SETLK, &(struct flock){.l_type = F_WRLCK});
  RPipeStatus *status     = locked ? mmap(NULL, sizeof *status, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0) : MAP_FAILED;

  if (status == MAP_FAILED) return false;
  /* A script may run several programs in turn. It cannot make up for one that died, so that one's status stays. */
  if (status->programs && status->end != RPIPE_END_EXIT) {
    munmap(status, sizeof *status);
    fcntl(descriptor, F_SETLK, &(struct flock){.l_type = F_UNLCK});
    return false;
  }
  owner             = getpid();
  watcher           = !stat("/proc/self/ns/pid", &space) && space.st_ino == status->idSpace ? RPipeEnvironmentInt(RPIPE_ENV_WATCHER, 0) : 0;
  RPipeWorld.status = status;
  status->scripted  = !watcher || getppid() != watcher;
  status->programs++; /* first, so that the watcher does not take the next lines for news of the last program */
  status->phase = RPIPE_PHASE_UNPROTECTED;
  status->end   = RPIPE_END_NONE;
  on_exit(OnExit, NULL);
  RPipeRedirect((const RPipeRedirection[]){{"MPI_Abort", (void (*)(void))Abort},
                                           {"PMPI_Abort", (void (*)(void))ProfiledAbort},
                                           {"_exit", (void (*)(void))ExitAtOnce},
                                           {"_Exit", (void (*)(void))ExitAtOnce},
                                           {NULL, NULL}});
  RPipeWakeWatcher();
  for (const double deadline = RPipeNow() + REMOVAL_SECONDS; status->leftFiles && RPipeNow() < deadline;) usleep(1000);
  return true;
}

void RPipeWorldNameJob(const char name[], uint64_t command)
{
  snprintf(RPipeWorld.status->jobName, sizeof RPipeWorld.status->jobName, "%s", name);
  RPipeWorld.status->command = command;
}

PetscBool RPipeWorldLeaveFile(int descriptor, const char path[])
{
  const char *directory = getenv(RPIPE_ENV_SWEPT_DIR), *folder = memrchr(path, '/', strrchr(path, '/') - path);
  char        asWatcher[2 * PETSC_MAX_PATH_LEN];
  struct stat own, seen;

  if (!watcher || !directory || !folder) return PETSC_FALSE;
  snprintf(asWatcher, sizeof asWatcher, "/proc/%d/root%s%s", (int)watcher, directory, folder);
  if (fstat(descriptor, &own) || stat(asWatcher, &seen) || own.st_dev != seen.st_dev || own.st_ino != seen.st_ino) return PETSC_FALSE;
  RPipeWorld.status->leftFiles = RPipeWorld.status->programs;
  return PETSC_TRUE;
}

/* MPI_Finalize() begins by deleting the attributes of MPI_COMM_SELF, so this runs even where it cannot be wrapped. */
static int OnFinalize(MPI_Comm comm, int key, void *value, void *unused)
{
  (void)comm, (void)key, (void)value, (void)unused;
  RPipeMPICHKeepFinalizeMoving();
  if (!RPipeWorld.started) RPipeWorld.status->phase = RPIPE_PHASE_FINISHED;
  return MPI_SUCCESS;
}

void RPipeWorldSetInPetsc(PetscBool inPetsc)
{
  static int key     = MPI_KEYVAL_INVALID;
  const bool watched = RPipeShareStatus();

  if (!RPipeWorld.backend) RPipeWorld.status->phase = inPetsc ? RPIPE_PHASE_IN_PETSC : RPIPE_PHASE_UNPROTECTED;
  if (!watched || !inPetsc) return;
  RPipeDieOfSignals(OnFatalSignal);
  if (key == MPI_KEYVAL_INVALID && !PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, OnFinalize, &key, NULL))
    PMPI_Comm_set_attr(MPI_COMM_SELF, key, NULL);
}
