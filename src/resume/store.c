/* A process holds a lock on each of its files, so a file that can be locked has no live owner, and two jobs stay apart. */
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>
#include "ksp/signature.h"
#include "resume/statefile.h"
#include "resume/store.h"

#define SLOTS 2 /* the older checkpoint stays until the newer one is whole on every rank */

typedef struct File {
  char        *path;
  int          descriptor;
  PetscBool    adopted;
  struct File *next;
} File;

struct RPipeStore {
  char        directory[PETSC_MAX_PATH_LEN]; /* this rank's */
  char        stem[64];                      /* of the names of this process's files */
  uint64_t    fingerprint;
  PetscMPIInt rank;
  PetscInt    writes;
  PetscBool   warned;
  File       *files;
};

static PetscErrorCode AddFile(RPipeStore *store, const char path[], int descriptor, PetscBool adopted)
{
  File *file;

  PetscFunctionBegin;
  PetscCall(PetscNew(&file));
  *file = (File){.descriptor = descriptor, .adopted = adopted, .next = store->files};
  PetscCall(PetscStrallocpy(path, &file->path));
  store->files = file;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DropFile(File **link, PetscBool removeIt)
{
  File *file = *link;

  PetscFunctionBegin;
  *link = file->next;
  if (removeIt) unlink(file->path);
  close(file->descriptor);
  PetscCall(PetscFree(file->path));
  PetscCall(PetscFree(file));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Inspect(RPipeStore *store, const char path[], PetscBool nameOthers, RPipeReplicas *found)
{
  const char      *name = strrchr(path, '/') + 1, *ending = strrchr(name, '.');
  const PetscBool  ours = (PetscBool)!strncmp(name, store->stem, 17), unfinished = (PetscBool)(ending && !strcmp(ending, ".tmp"));
  RPipeFileVerdict verdict  = RPIPE_FILE_GOOD;
  RPipeBuffer     *buffer   = NULL;
  char             why[128] = "it belongs to another system or solve";
  int              descriptor;

  PetscFunctionBegin;
  if (!ours && (!nameOthers || unfinished)) PetscFunctionReturn(PETSC_SUCCESS);
  descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  if (descriptor < 0) {
    if (errno != ENOENT) fprintf(stderr, "RPipe: passing over %s: %s\n", path, strerror(errno));
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  /* A shared lock, let go at once, cannot keep another solve's rightful reader from its file for long. */
  const PetscBool inUse = (PetscBool)(flock(descriptor, (ours ? LOCK_EX : LOCK_SH) | LOCK_NB) && errno == EWOULDBLOCK);

  if (!inUse && !ours) verdict = RPIPE_FILE_FOREIGN;
  else if (!inUse && found && !unfinished)
    PetscCall(RPipeStateFileRead(descriptor, store->fingerprint, &buffer, &verdict, why, sizeof why));
  if (verdict != RPIPE_FILE_GOOD) fprintf(stderr, "RPipe: passing over %s: %s\n", path, why);
  if (inUse || verdict == RPIPE_FILE_FOREIGN) close(descriptor);
  else PetscCall(AddFile(store, path, descriptor, PETSC_TRUE));
  if (buffer) {
    buffer->next   = found->buffers;
    found->buffers = buffer;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A rank may come back on another node, so the ranks that see one directory share out the folders of those that do not. */
static PetscErrorCode Scan(RPipeStore *store, const RPipePartners *b, const char directory[], RPipeReplicas *found)
{
  static PetscBool namedOthers; /* once in a program is enough */
  const PetscInt   size = b->placement.size;
  struct stat      info = {0};
  uint64_t         own, *views;
  PetscInt         peers = 0, localRank = 0, length = 0;
  char             pattern[2 * PETSC_MAX_PATH_LEN + 16];
  glob_t           paths = {0};

  PetscFunctionBegin;
  if (stat(directory, &info)) info.st_ino = 0;
  own = RPipeHash(RPipeHash((uint64_t)b->placement.node[store->rank], &info.st_dev, sizeof info.st_dev), &info.st_ino, sizeof info.st_ino);
  PetscCall(PetscMalloc1(size, &views));
  PetscCallMPI(MPI_Allgather(&own, 1, MPI_UINT64_T, views, 1, MPI_UINT64_T, b->comm));
  for (PetscInt rank = 0; rank < size; rank++) {
    if (rank == store->rank) localRank = peers;
    peers += views[rank] == own;
  }
  for (const char *c = directory; *c; c++) length += sprintf(pattern + length, strchr("*?[\\", *c) ? "\\%c" : "%c", *c);
  sprintf(pattern + length, "/rank-*/*");
  if (!glob(pattern, 0, NULL, &paths)) {
    for (size_t i = 0; i < paths.gl_pathc; i++) {
      const char *folder = strrchr(paths.gl_pathv[i], '/');
      long        rank;

      while (folder[-1] != '-') folder--;
      rank = labs(strtol(folder, NULL, 10));
      if (rank < size && views[rank] == own ? rank == store->rank : rank % PetscMax(peers, 1) == localRank)
        PetscCall(Inspect(store, paths.gl_pathv[i], (PetscBool)(found && !namedOthers), found));
    }
  }
  namedOthers = PETSC_TRUE;
  globfree(&paths);
  PetscCall(PetscFree(views));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStoreOpen(const RPipePartners *partners, const char directory[], uint64_t fingerprint, RPipeReplicas *found,
                              RPipeStore **store)
{
  uint32_t writer;

  PetscFunctionBegin;
  PetscCall(PetscNew(store));
  (*store)->fingerprint = fingerprint;
  (*store)->rank        = partners->placement.rank;
  if (getrandom(&writer, sizeof writer, 0) != sizeof writer) writer = (uint32_t)getpid();
  snprintf((*store)->stem, sizeof(*store)->stem, "%016" PRIx64 "-%08" PRIx32, fingerprint, writer);
  snprintf((*store)->directory, sizeof(*store)->directory, "%s/rank-%d", directory, (*store)->rank);
  PetscCall(Scan(*store, partners, directory, found));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void MakeDirectories(char path[])
{
  for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
    *slash = '\0';
    mkdir(path, 0700);
    *slash = '/';
  }
}

/* The slot's old file is renamed and overwritten, which on tmpfs is several times faster than filling a new one. */
static PetscErrorCode OpenSlot(RPipeStore *store, const char path[], char temporary[], File ***slot, int *error)
{
  File **link = &store->files;

  PetscFunctionBegin;
  while (*link && strcmp((*link)->path, path) != 0) link = &(*link)->next;
  *slot = *link && !rename(path, temporary) ? link : NULL;
  if (*slot) PetscFunctionReturn(PETSC_SUCCESS);
  if (*link) PetscCall(DropFile(link, PETSC_FALSE)); /* someone has removed it */
  MakeDirectories(temporary);
  const int descriptor = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

  if (descriptor < 0) *error = errno;
  else {
    flock(descriptor, LOCK_EX | LOCK_NB);
    PetscCall(AddFile(store, path, descriptor, PETSC_FALSE));
    *slot = &store->files;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode WriteBuffer(RPipeStore *store, const RPipeBuffer *buffer, PetscInt64 stamp)
{
  char   path[PETSC_MAX_PATH_LEN + 128], temporary[sizeof path + 8];
  File **slot  = NULL;
  int    error = 0;

  PetscFunctionBegin;
  snprintf(path, sizeof path, "%s/%s-%d-%d.state", store->directory, store->stem, (int)buffer->label->part, (int)(store->writes % SLOTS));
  snprintf(temporary, sizeof temporary, "%s.tmp", path);
  PetscCall(OpenSlot(store, path, temporary, &slot, &error));
  if (slot && *slot) {
    void (*const handler)(int) = signal(SIGXFSZ, SIG_IGN); /* a limit on file sizes is a full disk too */

    error = RPipeStateFileWrite((*slot)->descriptor, store->fingerprint, stamp, buffer);
    signal(SIGXFSZ, handler);
    if (!error && rename(temporary, path)) error = errno;
    if (error) unlink(temporary);
    if (error) PetscCall(DropFile(slot, PETSC_FALSE));
  }
  if (error && !store->warned) {
    fprintf(stderr, "RPipe: warning: cannot store the state in %s: %s; the solve goes on\n", store->directory, strerror(error));
    store->warned = PETSC_TRUE;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStoreWrite(RPipeStore *store, const RPipeReplicas *replicas, RPipeGeneration generation, const RPipeProgress *progress)
{
  PetscFunctionBegin;
  /* What earlier launches left is no longer needed once a checkpoint of this one is whole. */
  for (File **link = &store->files; *link && store->writes && !store->warned;) {
    if ((*link)->adopted) PetscCall(DropFile(link, PETSC_TRUE));
    else link = &(*link)->next;
  }
  for (const RPipeBuffer *buffer = replicas->buffers; buffer; buffer = buffer->next)
    if (buffer->label->kind == RPIPE_KIND_CHECKPOINT && RPipeIsSameGeneration(buffer->label->generation, generation))
      PetscCall(WriteBuffer(store, buffer, RPipeStoreStamp(progress->iteration, (PetscBool)progress->keepsResidual, buffer->label->parts)));
  store->writes++;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStoreClose(RPipeStore **store, PetscBool removeFiles)
{
  PetscFunctionBegin;
  while (*store && (*store)->files) PetscCall(DropFile(&(*store)->files, removeFiles));
  PetscCall(PetscFree(*store));
  PetscFunctionReturn(PETSC_SUCCESS);
}
