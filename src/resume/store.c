/* A file whose records have had their day is written over, which on tmpfs is several times faster than filling a new one. */
#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <sys/random.h>
#include <unistd.h>
#include "comm/world.h"
#include "resume/store.h"

/* Solutions go to about so many files, and the oldest file makes way as a whole. */
static const double FILES_IN_LIMIT = 16;

uint64_t RPipeRandomBits(void)
{
  const double now = RPipeNow();
  uint64_t     bits;

  return getrandom(&bits, sizeof bits, 0) == sizeof bits ? bits : RPipeChecksum(getpid(), &now, sizeof now);
}

RPipeFile *RPipeStoreNewFile(RPipeDirectory *directory, uint32_t group, const char suffix[], RPipeFile description)
{
  char name[80], path[PETSC_MAX_PATH_LEN];

  /* Another job may take an empty file for rubbish just before it is locked. */
  for (int attempt = 0; attempt < 3; attempt++) {
    snprintf(name, sizeof name, "%08" PRIx32 "-%016" PRIx64 "-%012" PRIx64 "%s", group, description.run, RPipeRandomBits() >> 16, suffix);
    const int descriptor = RPipeDirectoryCreateFile(directory, name, path);

    if (descriptor < 0) break;
    if (RPipeFileLock(descriptor)) return RPipeFileHold(descriptor, path, description);
    close(descriptor);
  }
  return NULL;
}

PetscBool RPipeStoreParseName(const char path[], const char suffix[], uint32_t *group, uint64_t *run)
{
  char rest[16];

  return (PetscBool)(sscanf(strrchr(path, '/') + 1, "%8" SCNx32 "-%16" SCNx64 "-%*12[0-9a-f]%15s", group, run, rest) == 3 &&
                     !strcmp(rest, suffix));
}

static RPipeFile *NewFile(RPipeStore *store, uint64_t run, bool holdsSolutions)
{
  return RPipeStoreNewFile(&store->directory, store->group, holdsSolutions ? RPIPE_SOLUTIONS_SUFFIX : RPIPE_CHECKPOINT_SUFFIX,
                           (RPipeFile){.store = store, .run = run, .holdsSolutions = holdsSolutions});
}

static bool IsWritable(const RPipeFile *file, const RPipeStore *store, uint64_t run, bool holdsSolutions)
{
  return file->store == store && file->run == run && file->holdsSolutions == holdsSolutions && !file->inherited && !file->kept;
}

/* The file that was written last, leaving one out. */
static RPipeFile *Latest(const RPipeStore *store, uint64_t run, bool holdsSolutions, const RPipeFile *besides)
{
  RPipeFile *latest = NULL;

  for (RPipeFile *file = RPipeFilesHeld(); file; file = file->next)
    if (file != besides && IsWritable(file, store, run, holdsSolutions) && (!latest || file->lastUse > latest->lastUse)) latest = file;
  return latest;
}

static RPipeFile *UnlessRemoved(RPipeFile *file)
{
  if (!file || RPipeFileMayBeWritten(file)) return file;
  RPipeFileRemove(file);
  return NULL;
}

static void Clear(RPipeFile *file)
{
  RPipeStateFileClear(file->descriptor);
  file->end = file->serial = 0;
  file->sealed             = false;
}

/* Returns 0 or an errno. A file that is left with nothing in it is removed. */
static int Append(RPipeStore *store, RPipeFile *file, const RPipeEntry *entry, const RPipeBuffer *parts)
{
  struct sigaction ignore = {.sa_handler = SIG_IGN}, before;
  int              error  = 0;

  sigaction(SIGXFSZ, &ignore, &before); /* a limit on file sizes is a full disk too */
  for (const RPipeBuffer *part = parts; part && !error; part = part->next) {
    error = RPipeStateFileAppend(file->descriptor, file->end, entry, part);
    if (!error) file->end += RPipeRecordBytes(part);
  }
  sigaction(SIGXFSZ, &before, NULL);
  file->serial  = PetscMax(file->serial, entry->serial);
  file->lastUse = ++store->writes;
  file->size    = PetscMax(file->size, file->end + RPIPE_END_MARK_BYTES);
  if (!error) return 0;
  RPipeDirectoryNoteError(&store->directory, error);
  if (!file->end || ftruncate(file->descriptor, file->size)) RPipeFileRemove(file);
  return error;
}

/* Of one store, or of all. */
static double SolutionBytes(const void *store)
{
  double bytes = 0;

  for (const RPipeFile *file = RPipeFilesHeld(); file; file = file->next)
    if (file->holdsSolutions && file->store && (!store || file->store == store)) bytes += (double)file->size;
  return bytes;
}

/* A full file system may be the one that MPI's shared memory lives in, so half of what the solutions took is given back. */
static void Shrink(RPipeStore *store, int error)
{
  if (error == ENOSPC || error == EDQUOT || error == EFBIG) store->capacity = fmin(store->capacity, SolutionBytes(NULL) / 2);
}

/* The oldest file of the store that holds most. None if that would put an older solve in the place of a newer one. */
static RPipeFile *NextToGo(const RPipeStore *store, PetscInt64 serial)
{
  RPipeFile *oldest = NULL;
  double     most   = 0;

  for (RPipeFile *file = RPipeFilesHeld(); file; file = file->next) {
    if (!file->holdsSolutions || !file->store) continue;
    const double bytes = SolutionBytes(file->store);

    if (oldest && (file->store == oldest->store ? file->serial >= oldest->serial : bytes <= most)) continue;
    oldest = file;
    most   = bytes;
  }
  return oldest && oldest->store == store && oldest->serial >= serial ? NULL : oldest;
}

void RPipeStoreCheckpoint(RPipeStore *store, const RPipeEntry *entry, const RPipeBuffer *parts)
{
  RPipeFile *file = UnlessRemoved(Latest(store, entry->run, false, Latest(store, entry->run, false, NULL)));

  if (file) Clear(file);
  else file = NewFile(store, entry->run, false);
  if (file) Shrink(store, Append(store, file, entry, parts));
}

static double Growth(const RPipeFile *file, double bytes)
{
  return file ? fmax(0, (double)file->end + bytes - (double)file->size) : bytes;
}

/* The file that takes so many more bytes, or NULL. */
static RPipeFile *MakeRoom(RPipeStore *store, const RPipeEntry *entry, double bytes, double limit)
{
  const double fileBytes = fmax(limit / FILES_IN_LIMIT, bytes);
  RPipeFile   *file      = UnlessRemoved(Latest(store, entry->run, true, NULL)), *oldest;

  if (file && (file->sealed || (double)file->end + bytes > fileBytes)) file = NULL;
  if (!file && SolutionBytes(NULL) + fileBytes > limit && (oldest = NextToGo(store, entry->serial)) &&
      IsWritable(oldest, store, entry->run, true) && (file = UnlessRemoved(oldest))) {
    Clear(file);
    store->overflowed = PETSC_TRUE;
  }
  while (SolutionBytes(NULL) + Growth(file, bytes) > limit) {
    store->overflowed = PETSC_TRUE;
    if (!(oldest = NextToGo(store, entry->serial))) return NULL;
    if (oldest == file) file = NULL;
    RPipeFileRemove(oldest);
  }
  if (bytes > limit) return NULL;
  return file ? file : NewFile(store, entry->run, true);
}

void RPipeStoreSolution(RPipeStore *store, const RPipeEntry *entry, const RPipeBuffer *parts, double limit)
{
  double bytes = RPIPE_END_MARK_BYTES;

  for (const RPipeBuffer *part = parts; part; part = part->next) bytes += (double)RPipeRecordBytes(part);
  if (bytes > limit) store->overflowed = PETSC_TRUE;
  for (int attempt = 0, error = 1; attempt < 2 && error && parts && bytes <= limit; attempt++) {
    RPipeFile *file = MakeRoom(store, entry, bytes, fmin(limit, store->capacity));

    error = file ? Append(store, file, entry, parts) : 0;
    Shrink(store, error);
  }
}

void RPipeStoreDropInherited(RPipeStore *store, uint64_t run, PetscInt64 serial)
{
  for (RPipeFile *file = RPipeFilesHeld(), *next; file; file = next) {
    next = file->next;
    if (file->store == store && file->inherited && !file->holdsSolutions && !file->kept && file->run == run && file->serial <= serial)
      RPipeFileRemove(file);
  }
}

void RPipeStoreKeep(RPipeStore *store, uint64_t run, PetscInt64 serial)
{
  for (RPipeFile *file = RPipeFilesHeld(); file; file = file->next)
    if (file->store == store && !file->holdsSolutions) file->kept = file->run == run && file->serial == serial;
}

void RPipeStoresDropSolutions(PetscInt64 first, PetscInt64 end)
{
  for (RPipeFile *file = RPipeFilesHeld(), *next; file; file = next) {
    next = file->next;
    if (!file->holdsSolutions) continue;
    file->sealed = true;
    if (file->serial >= first && file->serial < end) RPipeFileRemove(file);
  }
}
