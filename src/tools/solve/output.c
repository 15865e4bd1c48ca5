/* A regular file is written under a temporary name and then renamed. A device, a pipe or an open descriptor is written as it is. */
#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>
#include "tools/solve/solve.h"

static bool IsFile(const char path[], const struct stat *file)
{
  struct stat named;

  return !stat(path, &named) && named.st_dev == file->st_dev && named.st_ino == file->st_ino;
}

static bool IsOpenAs(const char path[], int descriptor)
{
  struct stat opened;

  return !fstat(descriptor, &opened) && IsFile(path, &opened);
}

bool OutputIsStdout(const char path[])
{
  return IsOpenAs(path, STDOUT_FILENO);
}

static bool IsReplaceable(const char path[])
{
  struct stat status;

  if (IsOpenAs(path, STDOUT_FILENO) || IsOpenAs(path, STDERR_FILENO) || !strncmp(path, "/dev/fd/", strlen("/dev/fd/"))) return false;
  if (!stat(path, &status)) return S_ISREG(status.st_mode);
  return lstat(path, &status) != 0; /* a link to nothing stays a link */
}

static mode_t ModeFor(const char path[])
{
  const mode_t mask = umask(0);
  struct stat  existing;

  umask(mask);
  return stat(path, &existing) ? 0666 & ~mask : existing.st_mode & 0777;
}

/* The functions that return int return 0 or an errno. */
static int OpenTemporary(Output *output)
{
  if (access(output->path, W_OK) && errno != ENOENT) return errno;
  if (!realpath(output->path, output->target)) snprintf(output->target, sizeof output->target, "%s", output->path);
  const char *slash = strrchr(output->target, '/');
  snprintf(output->temporary, sizeof output->temporary, "%.*s." PROGRAM "-XXXXXX", slash ? (int)(slash + 1 - output->target) : 0,
           output->target);

  const int descriptor = mkstemp(output->temporary);
  if (descriptor < 0) return errno;
  (void)fchmod(descriptor, ModeFor(output->target)); /* some file systems have no modes */
  output->file = fdopen(descriptor, "w");
  return output->file ? 0 : errno;
}

static int Open(Output *output)
{
  if (IsReplaceable(output->path)) return OpenTemporary(output);
  if (IsOpenAs(output->path, STDOUT_FILENO)) output->file = stdout;
  else if (IsOpenAs(output->path, STDERR_FILENO)) output->file = stderr;
  else output->file = fopen(output->path, "a");
  return output->file ? 0 : errno;
}

static int Close(Output *output, bool keep)
{
  const bool isTemporary = output->temporary[0];
  int        error       = 0;

  if (fflush(output->file) || ferror(output->file)) error = errno ? errno : EIO;
  if (!error && isTemporary && keep && fsync(fileno(output->file)) && errno != EINVAL) error = errno;
  if (output->file != stdout && output->file != stderr && fclose(output->file) && !error) error = errno;
  if (!error && isTemporary && keep && rename(output->temporary, output->target)) error = errno;
  if (isTemporary && (error || !keep)) unlink(output->temporary);
  return error;
}

/* A pipe is not opened for a trial, which its reader would take for the whole output. */
static int Try(const char path[])
{
  Output      output = {.path = path};
  struct stat status;

  if (!stat(path, &status) && S_ISDIR(status.st_mode)) return EISDIR;
  if (IsOpenAs(path, STDOUT_FILENO) || IsOpenAs(path, STDERR_FILENO)) return 0;
  if (!IsReplaceable(path)) return access(path, W_OK) ? errno : 0;
  const int error = OpenTemporary(&output);
  return output.file ? Close(&output, false) : error;
}

static bool IsRoot(void)
{
  PetscMPIInt rank = 0;

  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  return rank == 0;
}

/* Raises rank 0's error on every rank. EEXIST stands for a file that has another use in this run. */
static PetscErrorCode ShareError(const char path[], int error)
{
  PetscFunctionBegin;
  PetscCallMPI(MPI_Bcast(&error, 1, MPI_INT, 0, PETSC_COMM_WORLD));
  PetscCheck(!error, PETSC_COMM_WORLD, PETSC_ERR_FILE_WRITE, "%s: cannot write: %s", path,
             error == EEXIST ? "it is also the matrix, or another output" : strerror(error));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static bool WouldReplace(const char path[], const char other[])
{
  struct stat status;

  return IsReplaceable(path) && (!strcmp(path, other) || (!stat(other, &status) && IsFile(path, &status)));
}

/* Refuses before the solve what would fail after it. */
PetscErrorCode OutputCheck(const Options *options)
{
  const char *const paths[] = {options->matrix, options->solution, options->json, options->plot};

  PetscFunctionBegin;
  for (size_t i = 1; i < PETSC_STATIC_ARRAY_LENGTH(paths); i++) {
    if (!paths[i][0]) continue;
    int error = IsRoot() ? Try(paths[i]) : 0;

    for (size_t other = 0; IsRoot() && other < i; other++)
      if (WouldReplace(paths[i], paths[other])) error = EEXIST;
    PetscCall(ShareError(paths[i], error));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode OutputOpen(const char path[], Output *output)
{
  PetscFunctionBegin;
  *output = (Output){.path = path};
  PetscCall(ShareError(path, IsRoot() ? Open(output) : 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode OutputClose(Output *output)
{
  PetscFunctionBegin;
  PetscCall(ShareError(output->path, output->file ? Close(output, true) : 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}
