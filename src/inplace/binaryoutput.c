/*
  PETSC_VIEWER_BINARY_WORLD belongs to a communicator, so after a recovery PETSc would begin its file again. It does not say
  whether that viewer exists, but the file shows whether this launch has written it.
*/
#include <sys/stat.h>
#include "inplace/protect.h"

static struct timespec atLaunch;

static struct timespec LastWrite(void)
{
  const char *name = getenv("PETSC_VIEWER_BINARY_FILENAME");
  struct stat file;

  return stat(name ? name : "binaryoutput", &file) ? (struct timespec){0} : file.st_mtim;
}

void RPipeBinaryOutputNote(void)
{
  atLaunch = LastWrite();
}

PetscErrorCode RPipeBinaryOutputContinue(MPI_Comm comm)
{
  const struct timespec now     = LastWrite();
  int                   written = now.tv_sec && (now.tv_sec != atLaunch.tv_sec || now.tv_nsec != atLaunch.tv_nsec);

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &written, 1, MPI_INT, MPI_MAX, comm));
  const PetscViewer viewer = written ? PETSC_VIEWER_BINARY_(comm) : NULL;

  if (written && !viewer) PetscFunctionReturn(PETSC_ERR_MPI); /* a further death */
  if (viewer) PetscCall(PetscViewerFileSetMode(viewer, FILE_MODE_APPEND));
  PetscFunctionReturn(PETSC_SUCCESS);
}
