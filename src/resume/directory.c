#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>
#include "resume/directory.h"
#include "resume/statefile.h"

/* Files on tmpfs are memory, and a batch system charges them to the job. */
static const double MOST_BYTES = 256e6, SHARE_OF_FREE_SPACE = 1. / 8, SHARE_OF_MEMORY = 1. / 16;

PetscErrorCode RPipeDirectoryOpen(const char name[], PetscMPIInt rank, RPipeDirectory *directory)
{
  char   here[PETSC_MAX_PATH_LEN] = "", path[2 * PETSC_MAX_PATH_LEN];
  size_t length;

  PetscFunctionBegin;
  *directory = (RPipeDirectory){.rank = rank};
  if (name[0] != '/' && !getcwd(here, sizeof here)) strcpy(here, "."); /* NOLINT(clang-analyzer-security.insecureAPI.strcpy) */
  snprintf(path, sizeof path, "%s%s%s", here, *here ? "/" : "", name);
  for (length = strlen(path); length > 1 && path[length - 1] == '/';) path[--length] = '\0'; /* which would hide a link from lstat() */
  PetscCall(PetscStrallocpy(name, &directory->name));
  PetscCall(PetscStrallocpy(path, &directory->path));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDirectoryClose(RPipeDirectory *directory)
{
  PetscFunctionBegin;
  PetscCall(PetscFree(directory->name));
  PetscCall(PetscFree(directory->path));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeDirectoryNoteError(RPipeDirectory *directory, int error)
{
  if (*directory->trouble) return;
  snprintf(directory->trouble, sizeof directory->trouble, "cannot store the state in %s/rank-%d: %s; the solve goes on", directory->name,
           directory->rank, strerror(error));
}

static PetscBool IsExposed(const struct stat *status, char why[], size_t size)
{
  if (status->st_uid != geteuid()) snprintf(why, size, "it belongs to another user (uid %u)", (unsigned)status->st_uid);
  else if (status->st_mode & (S_IWGRP | S_IWOTH)) snprintf(why, size, "other users can write to it (mode %o)", status->st_mode & 07777);
  else return PETSC_FALSE;
  return PETSC_TRUE;
}

/* What does not exist is safe. A link must be the user's or the administrator's. */
static PetscBool IsSafe(RPipeDirectory *directory, const char path[])
{
  struct stat link, target;
  char        why[80];

  if (lstat(path, &link)) return PETSC_TRUE;
  const PetscBool foreignLink = (PetscBool)(S_ISLNK(link.st_mode) && link.st_uid && link.st_uid != geteuid());

  if (!foreignLink && stat(path, &target)) return PETSC_TRUE;
  if (!IsExposed(foreignLink ? &link : &target, why, sizeof why)) return PETSC_TRUE;
  if (!*directory->trouble)
    snprintf(directory->trouble, sizeof directory->trouble,
             "not using %.4000s: %s; name a directory that only you can write to, or a relaunch will solve everything again", path, why);
  return PETSC_FALSE;
}

/* Ranks have the same view if they see the same directory. */
static PetscErrorCode GatherViews(const RPipeDirectory *directory, const RPipePartners *partners, uint64_t views[])
{
  struct stat status = {0};

  PetscFunctionBegin;
  if (stat(directory->path, &status)) status.st_ino = 0;
  const uint64_t place[] = {partners->placement.node[partners->placement.rank], status.st_dev, status.st_ino};
  const uint64_t own     = RPipeChecksum(0, place, sizeof place);

  PetscCallMPI(MPI_Allgather(&own, 1, MPI_UINT64_T, views, 1, MPI_UINT64_T, partners->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void Expand(const char folder[], const char suffix[], int flags, glob_t *paths)
{
  char   pattern[4 * PETSC_MAX_PATH_LEN + 64];
  size_t length = 0;

  for (const char *c = folder; *c && length + 32 < sizeof pattern; c++)
    length += sprintf(pattern + length, strchr("*?[\\", *c) ? "\\%c" : "%c", *c);
  sprintf(pattern + length, "%s", suffix);
  glob(pattern, flags, NULL, paths);
}

/* A rank may come back on another node, so the ranks that see one directory share out the folders of those that do not. */
PetscErrorCode RPipeDirectoryList(RPipeDirectory *directory, const RPipePartners *partners, glob_t *paths)
{
  const PetscInt rank = partners->placement.rank, size = partners->placement.size;
  PetscInt       peers = 0, place = 0;
  uint64_t      *views;
  glob_t         folders = {0};

  PetscFunctionBegin;
  *paths = (glob_t){0};
  PetscCall(PetscMalloc1(size, &views));
  PetscCall(GatherViews(directory, partners, views));
  for (PetscInt other = 0; other < size; other++) {
    if (other == rank) place = peers;
    peers += views[other] == views[rank];
  }
  if (IsSafe(directory, directory->path)) Expand(directory->path, "/rank-[0-9]*", 0, &folders);
  for (size_t i = 0; i < folders.gl_pathc; i++) {
    const long writer = labs(strtol(strrchr(folders.gl_pathv[i], '-') + 1, NULL, 10));
    const int  isOurs = writer < size && views[writer] == views[rank] ? writer == rank : writer % PetscMax(peers, 1) == place;

    if (isOurs && IsSafe(directory, folders.gl_pathv[i])) Expand(folders.gl_pathv[i], "/*", GLOB_APPEND, paths);
  }
  globfree(&folders);
  PetscCall(PetscFree(views));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeDirectoryIsOwn(const RPipeDirectory *directory, const char path[])
{
  return (PetscBool)(strtol(strchr(path + strlen(directory->path), '-') + 1, NULL, 10) == directory->rank);
}

int RPipeDirectoryOpenFile(const char path[], int flags)
{
  const int   descriptor = open(path, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  char        why[80]    = "it is not a regular file";
  struct stat status;

  if (descriptor < 0) {
    if (errno != ENOENT) RPipePassOver(path, "%s", strerror(errno));
    return -1;
  }
  if (!fstat(descriptor, &status) && S_ISREG(status.st_mode) && !IsExposed(&status, why, sizeof why)) return descriptor;
  RPipePassOver(path, "%s", why);
  close(descriptor);
  return -1;
}

/* Makes the folders on the way to a file, and looks at the last two before it enters them. */
static PetscBool MakeFolders(RPipeDirectory *directory, char path[])
{
  PetscBool safe = PETSC_TRUE;

  for (char *slash = strchr(path + 1, '/'); slash && safe; slash = strchr(slash + 1, '/')) {
    *slash = '\0';
    mkdir(path, 0700);
    if (strlen(path) >= strlen(directory->path)) safe = IsSafe(directory, path);
    *slash = '/';
  }
  return safe;
}

int RPipeDirectoryCreateFile(RPipeDirectory *directory, const char name[], char path[PETSC_MAX_PATH_LEN])
{
  errno = snprintf(path, PETSC_MAX_PATH_LEN, "%s/rank-%d/%s", directory->path, directory->rank, name) < PETSC_MAX_PATH_LEN ? ENOENT
                                                                                                                           : ENAMETOOLONG;
  /* Another job removes the folder if it ends while that is empty. */
  for (int attempt = 0; attempt < 3 && errno == ENOENT; attempt++) {
    if (!MakeFolders(directory, path)) return -1;
    const int descriptor = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    if (descriptor >= 0) return descriptor;
  }
  RPipeDirectoryNoteError(directory, errno);
  return -1;
}

double RPipeDirectorySafeShare(const RPipeDirectory *directory, PetscInt ranks)
{
  const double   memory = (double)sysconf(_SC_PHYS_PAGES) * (double)sysconf(_SC_PAGESIZE);
  char           path[2 * PETSC_MAX_PATH_LEN];
  struct statvfs space = {0};

  snprintf(path, sizeof path, "%s", directory->path);
  while (statvfs(*path ? path : "/", &space) && strrchr(path, '/')) *strrchr(path, '/') = '\0'; /* it may not exist yet */
  const double available = space.f_blocks ? (double)space.f_bavail * (double)space.f_frsize : INFINITY;

  return fmin(MOST_BYTES, fmin(SHARE_OF_FREE_SPACE * available, SHARE_OF_MEMORY * memory) / (double)ranks);
}
