/* How the use of something that a recovery has lost becomes a relaunch. */
#include <link.h>
#include <signal.h>
#include <unistd.h>
#include "comm/launch.h"
#include "comm/world.h"
#include "inplace/carry.h"

void RPipeEndLaunch(const char format[], ...)
{
  char    cause[400];
  va_list arguments;

  va_start(arguments, format);
  vsnprintf(cause, sizeof cause, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  fflush(stdout);
  if (PetscGlobalRank) sleep(2); /* if rank 0 has the same cause, it ends the launch meanwhile */
  RPipeWorldGiveUp("%s", cause);
}

void RPipeMisses(const char what[])
{
  RPipeEndLaunch("the program needs %s, which a recovery has lost", what);
}

PetscBool RPipeRestartIsLeft(void)
{
  return (PetscBool)(RPipeEnvironmentInt(RPIPE_ENV_RESTARTS_LEFT, 0) > 0);
}

/* dladdr() would search PETSc's symbols for each function of each solve. */
static struct {
  uintptr_t start, size;
} code[16];
static int segments = -1;

static int NoteCode(struct dl_phdr_info *library, PETSC_UNUSED size_t size, PETSC_UNUSED void *unused)
{
  const char *name = strrchr(library->dlpi_name, '/');

  for (int i = 0; name && strstr(name, "petsc") && !strncmp(name, "/lib", 4) && i < library->dlpi_phnum; i++) {
    if (library->dlpi_phdr[i].p_type != PT_LOAD || !(library->dlpi_phdr[i].p_flags & PF_X)) continue;
    if (segments == (int)PETSC_STATIC_ARRAY_LENGTH(code)) return 1;
    code[segments].start  = library->dlpi_addr + library->dlpi_phdr[i].p_vaddr;
    code[segments++].size = library->dlpi_phdr[i].p_memsz;
  }
  return 0;
}

PetscBool RPipeIsPetscs(RPipeFunction *function)
{
  if (segments < 0) {
    segments = 0;
    dl_iterate_phdr(NoteCode, NULL);
  }
  for (int i = 0; i < segments; i++)
    if ((uintptr_t)function - code[i].start < code[i].size) return PETSC_TRUE;
  return (PetscBool)!segments; /* under another name, PETSc cannot be told from the program */
}

#define SUSPICION "after a recovery, perhaps for want of something that it could not carry over"

static PetscErrorCode OnError(MPI_Comm comm, int line, const char function[], const char file[], PetscErrorCode error, PetscErrorType type,
                              const char message[], PETSC_UNUSED void *unused)
{
  if (type == PETSC_ERROR_INITIAL && error != PETSC_ERR_NOT_CONVERGED && error != PETSC_ERR_SIG)
    RPipeEndLaunch("%s() failed " SUSPICION ": %s", function ? function : "a call", message ? message : "");
  (void)PetscPopErrorHandler();
  error = PetscError(comm, line, function, file, error, type, "%s", message ? message : "");
  (void)PetscPushErrorHandler(OnError, NULL);
  return error;
}

static struct sigaction onCrashBefore;

/* The crash then takes its usual course, which is a death. */
static void OnCrash(int number)
{
  static const char line[] = "RPipe: this process crashed " SUSPICION "\n";

  sigaction(number, &onCrashBefore, NULL);
  (void)!write(STDERR_FILENO, line, sizeof line - 1);
  raise(number);
}

static PetscErrorCode StopCatching(void)
{
  return PetscPopErrorHandler();
}

PetscErrorCode RPipeCatchFailures(void)
{
  static PetscBool catching;

  PetscFunctionBegin;
  if (catching) PetscFunctionReturn(PETSC_SUCCESS);
  catching = PETSC_TRUE;
  sigaction(SIGSEGV, &(struct sigaction){.sa_handler = OnCrash}, &onCrashBefore);
  if (!RPipeRestartIsLeft()) PetscFunctionReturn(PETSC_SUCCESS); /* the program's own handling of the error is all there is */
  PetscCall(PetscPushErrorHandler(OnError, NULL));
  PetscCall(PetscRegisterFinalize(StopCatching));
  PetscFunctionReturn(PETSC_SUCCESS);
}
