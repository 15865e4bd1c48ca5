#include <dlfcn.h>
#include <stdbool.h>
#include <unistd.h>
#include "comm/launch.h"
#include "comm/world.h"
#include "resume/command.h"
#include "resume/job.h"
#include "resume/summary.h"
#include "resume/unprotected.h"

static int   isProtected;
static bool  allAsked;
static char  directory[PETSC_MAX_PATH_LEN];
static pid_t process; /* a child that the program forks exits too */

void RPipeNoteProtection(void)
{
  isProtected = 1;
}

/* A program may hold a copy of the library, which then does all the work. */
static bool IsShadowed(void)
{
  const void *first = dlsym(RTLD_DEFAULT, "RPipeRegister");
  Dl_info     inUse, own;

  return first && dladdr(first, &inUse) && dladdr(&process, &own) && inUse.dli_fbase != own.dli_fbase;
}

static PetscErrorCode Check(void)
{
  PetscFunctionBegin;
  PetscCall(RPipeDefaultStateDir(directory));
  /* Only rpipe-run is sure to give every rank a directory. Where ranks may die, nothing is added to what they must live through. */
  allAsked = getenv(RPIPE_ENV_JOB) && getenv(RPIPE_ENV_STATE_DIR) && !RPipeWorldStarted();
  if (allAsked) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &isProtected, 1, MPI_INT, MPI_MAX, PETSC_COMM_WORLD));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCheckProtectionAtFinalize(void)
{
  return IsShadowed() ? PETSC_SUCCESS : PetscRegisterFinalize(Check);
}

/* A preloaded library is also in shells and launchers, whose PetscGlobalRank stays negative. */
static void Warn(int status, PETSC_UNUSED void *unused)
{
  const char *inherited = getenv(RPIPE_ENV_STATE_DIR);

  if (status || isProtected || PetscGlobalRank || getpid() != process || IsShadowed()) return;
  if (!*directory && inherited) snprintf(directory, sizeof directory, "%s", inherited);
  RPipeCommandOption("-*ksp_rpipe_state_dir", directory, sizeof directory);
  RPipeSayIf((PetscBool)(*directory != '\0'),
             "warning: this job was not protected: no RPipe solver ran with the state directory %s%s; give -ksp_type rpipecg, and see that "
             "the program calls KSPSetFromOptions()",
             directory, allAsked || PetscGlobalSize == 1 ? "" : " on rank 0");
}

static __attribute__((constructor)) void ArrangeToWarn(void)
{
  process = getpid();
  on_exit(Warn, NULL);
}
