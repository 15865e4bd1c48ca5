#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include "comm/launch.h"
#include "comm/world.h"
#include "resume/files.h"

static RPipeFile *held;
static pid_t      holder; /* a child that the program forks has the list too */

/* These locks, unlike flock()'s, can be looked at without being taken. */
static bool IsLocked(int descriptor, off_t byte)
{
  struct flock lock = {.l_type = F_WRLCK, .l_start = byte, .l_len = 1};

  return !fcntl(descriptor, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
}

bool RPipeFileIsLocked(int descriptor)
{
  return IsLocked(descriptor, RPIPE_BYTE_OF_OWNER);
}

bool RPipeFileMayBeWritten(const RPipeFile *file)
{
  struct stat status;

  return !fstat(file->descriptor, &status) && status.st_nlink && !IsLocked(file->descriptor, RPIPE_BYTE_OF_READER);
}

bool RPipeFileLock(int descriptor)
{
  struct flock lock = {.l_type = F_WRLCK, .l_start = RPIPE_BYTE_OF_OWNER, .l_len = 1};
  struct stat  status;

  /* Other errors mean a file system without locks. */
  if (fcntl(descriptor, F_OFD_SETLK, &lock) && (errno == EAGAIN || errno == EACCES)) return false;
  return !fstat(descriptor, &status) && status.st_nlink;
}

static void Drop(RPipeFile *file, bool removeIt, bool andFolder)
{
  RPipeFile **link = &held;

  while (*link != file) link = &(*link)->next;
  *link = file->next;
  if (removeIt) unlink(file->path);
  close(file->descriptor);
  *strrchr(file->path, '/') = '\0';
  if (andFolder) rmdir(file->path);
  free(file->path);
  free(file);
}

void RPipeFileRemove(RPipeFile *file)
{
  Drop(file, true, false);
}

void RPipeFilesDispose(const void *store, RPipeFilesFate fate)
{
  for (RPipeFile *file = held, *next; file; file = next) {
    next = file->next;
    if (file->store != store) continue;
    if (fate != RPIPE_FILES_RELEASE && file->kept) fchmod(file->descriptor, S_IRUSR | S_IWUSR | RPIPE_MODE_OF_KEPT);
    if (fate == RPIPE_FILES_RELEASE || file->kept || RPipeJobWasToldToStop()) Drop(file, false, false);
    else if (fate == RPIPE_FILES_REMOVE) Drop(file, true, true);
    else file->store = NULL;
  }
}

void RPipeFilesReleaseAdopted(void)
{
  for (RPipeFile *file = held, *next; file; file = next) {
    next = file->next;
    if (file->adopted) Drop(file, false, false);
  }
}

/* Another rank may yet die, which only rpipe-run will know. */
static void TidyUp(int status, void *unused)
{
  (void)unused;
  if (status || getpid() != holder) return;
  for (RPipeFile *file = held, *next; file && !RPipeJobWasToldToStop(); file = next) {
    next = file->next;
    if (!file->inherited && !file->kept && RPipeWorldLeaveFile(file->descriptor, file->path)) Drop(file, false, false);
  }
  while (held) RPipeFilesDispose(held->store, RPIPE_FILES_REMOVE);
}

static void ArrangeToTidyUp(void)
{
  Dl_info library;

  holder = getpid();
  /* PetscFinalize() unloads a library that -dll_append loaded. */
  if (dladdr(&held, &library)) dlopen(library.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
  on_exit(TidyUp, NULL);
}

RPipeFile *RPipeFileHold(int descriptor, const char path[], RPipeFile description)
{
  RPipeFile  *file = malloc(sizeof *file);
  char       *copy = strdup(path);
  struct stat status;

  if (!file || !copy || fstat(descriptor, &status)) {
    free(file);
    free(copy);
    close(descriptor);
    return NULL;
  }
  if (!holder) ArrangeToTidyUp();
  *file            = description;
  file->descriptor = descriptor;
  file->path       = copy;
  file->size       = status.st_size;
  file->next       = held;
  return held      = file;
}

RPipeFile *RPipeFilesHeld(void)
{
  return held;
}
