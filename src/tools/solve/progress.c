/* Progress on a terminal. A short run shows none. */
#include <time.h>
#include <unistd.h>
#include "tools/solve/solve.h"

static const double QUIET_SECONDS = 0.5, UPDATE_SECONDS = 0.2;

static bool   showing;
static double nextUpdate;

/* Unlike MPI_Wtime(), it has the same origin on a replacement. */
double WallClock(void)
{
  struct timespec now;

  timespec_get(&now, TIME_UTC);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

/* A rank's stderr is a pipe to the launcher, so rpipe-run says whether its own is a terminal. */
static bool OnTerminal(void)
{
  const char *launcherSays = getenv("RPIPE_TERMINAL");

  return launcherSays ? !strcmp(launcherSays, "1") : isatty(STDERR_FILENO);
}

static bool UpdateIsDue(void)
{
  const double now = WallClock();

  if (nextUpdate == 0) nextUpdate = now + QUIET_SECONDS;
  if (now < nextUpdate) return false;
  nextUpdate = now + UPDATE_SECONDS;
  showing    = OnTerminal();
  return showing;
}

/* Each line ends in a carriage return, so that whatever is printed next starts at the margin. */
void ProgressOfRead(const char path[], double fraction)
{
  const size_t length = strlen(path), shown = PetscMin(length, 60);

  if (UpdateIsDue()) fprintf(stderr, "\033[Kreading %s: %.0f%%\r", path + length - shown, 100 * fraction);
}

static PetscErrorCode ProgressOfSolve(KSP ksp, PetscInt iteration, PetscReal norm, PETSC_UNUSED void *unused)
{
  PetscMPIInt rank;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)ksp), &rank));
  if (rank == 0 && UpdateIsDue()) fprintf(stderr, "\033[Kiteration %" PetscInt_FMT ": residual %.2e\r", iteration, (double)norm);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode ProgressWatchSolver(KSP ksp, PETSC_UNUSED void *unused)
{
  PetscFunctionBegin;
  PetscCall(KSPMonitorSet(ksp, ProgressOfSolve, NULL, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void ProgressClear(void)
{
  if (showing) fputs("\033[K", stderr);
  showing = false;
}
