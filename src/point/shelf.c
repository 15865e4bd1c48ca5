#include <fcntl.h>
#include <signal.h>
#include <unistd.h>
#include "point/shelf.h"
#include "resume/files.h"
#include "resume/store.h"

#define FORMAT_VERSION 3

typedef RPipePointHeader Header;
_Static_assert(sizeof(Header) == 176, "the header is part of the stored format");

struct RPipeShelved {
  RPipeFile    *file;
  Header        header;
  RPipeShelved *next;
};

static uint64_t HeaderChecksum(const Header *header)
{
  return RPipeChecksum(0, &header->itemsChecksum, sizeof *header - offsetof(Header, itemsChecksum));
}

/* A file's name has it, so that a job knows its own files even when they are damaged. */
static uint64_t HashName(const RPipeJob *job)
{
  return RPipeChecksum(0, job->name, strnlen(job->name, sizeof job->name));
}

static PetscErrorCode Shelve(RPipeShelf *shelf, RPipeFile *file, const Header *header)
{
  RPipeShelved *rest = shelf->files;

  PetscFunctionBegin;
  if (!file) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscNew(&shelf->files));
  *shelf->files = (RPipeShelved){file, *header, rest};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Remove(RPipeShelved **link)
{
  RPipeShelved *shelved = *link;

  PetscFunctionBegin;
  *link = shelved->next;
  RPipeFileRemove(shelved->file);
  PetscCall(PetscFree(shelved));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A kill in the middle of a write leaves a file that starts with zeros, which is no news. */
static RPipeFileCondition ReadHeader(int descriptor, Header *header)
{
  *header           = (Header){0};
  const ssize_t got = pread(descriptor, header, sizeof *header, 0);

  if (got >= 0 && !memcmp(header->magic, &(uint64_t){0}, sizeof header->magic)) return RPIPE_FILE_END;
  if (memcmp(header->magic, RPIPE_FILE_MAGIC, sizeof header->magic) != 0) return RPIPE_FILE_DAMAGED;
  if (header->version > FORMAT_VERSION) return RPIPE_FILE_FOREIGN;
  return header->headerChecksum == HeaderChecksum(header) && header->part >= 0 && header->part < header->point.parts ? RPIPE_FILE_GOOD
                                                                                                                     : RPIPE_FILE_DAMAGED;
}

static PetscErrorCode Survey(RPipeShelf *shelf, const RPipeOwnJob *job, const char path[], PetscBool hasOurName)
{
  const int descriptor = RPipeDirectoryOpenFile(path, O_RDWR);
  Header    header;

  PetscFunctionBegin;
  if (descriptor < 0) PetscFunctionReturn(PETSC_SUCCESS);
  const PetscBool          held      = (PetscBool)(hasOurName && RPipeFileLock(descriptor));
  const RPipeFileCondition condition = ReadHeader(descriptor, &header);
  const RPipeKinship       kinship   = condition == RPIPE_FILE_GOOD ? RPipeJobKinship(job, &header.point.job) : RPIPE_OTHER_JOB;

  if (held && kinship == RPIPE_SAME_JOB)
    PetscFunctionReturn(Shelve(shelf, RPipeFileHold(descriptor, path, (RPipeFile){.store = shelf, .inherited = true}), &header));
  if (kinship == RPIPE_RERUN && !RPipeFileIsLocked(descriptor) && header.point.stamp > shelf->passedOver.stamp)
    shelf->passedOver = header.point;
  if (held && condition == RPIPE_FILE_FOREIGN)
    RPipePassOver(path, "it has format version %u, newer than this release's %d", header.version, FORMAT_VERSION);
  if (held && condition == RPIPE_FILE_DAMAGED) {
    RPipePassOver(path, "its header is corrupt");
    shelf->sawUnusable = PETSC_TRUE;
  }
  if (held && (condition == RPIPE_FILE_DAMAGED || condition == RPIPE_FILE_END)) unlink(path);
  close(descriptor);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool IsLeftOver(const char path[])
{
  const int       descriptor = RPipeDirectoryOpenFile(path, O_RDONLY);
  const PetscBool isLeftOver = (PetscBool)(descriptor >= 0 && !RPipeFileIsLocked(descriptor));

  if (descriptor >= 0) close(descriptor);
  return isLeftOver;
}

PetscErrorCode RPipeShelfOpen(const char directory[], const RPipePartners *partners, const RPipeOwnJob *job, RPipeShelf *shelf)
{
  glob_t   paths;
  uint32_t group;
  uint64_t name;

  PetscFunctionBegin;
  *shelf = (RPipeShelf){0};
  PetscCall(RPipeDirectoryOpen(directory, partners->placement.rank, &shelf->directory));
  PetscCall(RPipeNameGroup(partners->comm, &shelf->group));
  PetscCall(RPipeDirectoryList(&shelf->directory, partners, &paths));
  for (size_t i = 0; i < paths.gl_pathc; i++) {
    if (!RPipeStoreParseName(paths.gl_pathv[i], RPIPE_POINT_SUFFIX, &group, &name)) continue;
    const PetscBool hasOurName = (PetscBool)(name == HashName(&job->job));

    if (group == shelf->group) PetscCall(Survey(shelf, job, paths.gl_pathv[i], hasOurName));
    else if (hasOurName && IsLeftOver(paths.gl_pathv[i])) shelf->sawUnusable = PETSC_TRUE;
  }
  globfree(&paths);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeShelfClose(RPipeShelf *shelf, PetscBool finished)
{
  PetscFunctionBegin;
  RPipeFilesDispose(shelf, finished ? RPIPE_FILES_REMOVE_AT_EXIT : RPIPE_FILES_RELEASE);
  while (shelf->files) {
    RPipeShelved *shelved = shelf->files;

    shelf->files = shelved->next;
    PetscCall(PetscFree(shelved));
  }
  PetscCall(RPipeDirectoryClose(&shelf->directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipePoint RPipeShelfNewest(const RPipeShelf *shelf, PetscInt64 below)
{
  RPipePoint newest = {0};

  for (const RPipeShelved *shelved = shelf->files; shelved; shelved = shelved->next)
    if (shelved->header.point.stamp < below && shelved->header.point.stamp > newest.stamp) newest = shelved->header.point;
  return newest;
}

static PetscErrorCode Read(const RPipeShelved *shelved, RPipeBuffer **part)
{
  const Header    *header = &shelved->header;
  const RPipeLabel label  = {.kind = RPIPE_KIND_CHECKPOINT, .part = header->part, .parts = header->point.parts};
  const size_t     bytes  = (size_t)header->itemBytes;

  PetscFunctionBegin;
  *part = NULL;
  if (header->itemBytes > shelved->file->size - (off_t)sizeof *header) {
    RPipePassOver(shelved->file->path, "it is truncated at %lld bytes", (long long)shelved->file->size);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(RPipeBufferStart(label, part));
  PetscCall(RPipeBufferResize(*part, sizeof label + bytes));
  char *items = (*part)->bytes + sizeof label;

  if (!RPipeReadAll(shelved->file->descriptor, items, bytes, sizeof *header) && RPipeChecksum(0, items, bytes) == header->itemsChecksum)
    PetscFunctionReturn(PETSC_SUCCESS);
  RPipePassOver(shelved->file->path, "its values are corrupt");
  PetscCall(RPipeBufferDestroyList(part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeShelfRead(const RPipeShelf *shelf, const RPipePoint *point, PetscBool copies, int found[], RPipeReplicas *replicas)
{
  RPipeBuffer *part;

  PetscFunctionBegin;
  for (const RPipeShelved *shelved = shelf->files; shelved; shelved = shelved->next) {
    const Header *header = &shelved->header;

    if (header->point.stamp != point->stamp || header->point.parts != point->parts) continue;
    if ((header->part != header->writer) != copies || found[header->part]) continue;
    PetscCall(Read(shelved, &part));
    if (!part) continue;
    found[header->part] = 1;
    part->next          = replicas->buffers;
    replicas->buffers   = part;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The header goes first and comes last, so that a kill in between leaves no part. Returns 0 or an errno. */
static int Write(int descriptor, Header *header, const RPipeBuffer *part)
{
  const char  *items = part->bytes + sizeof(RPipeLabel);
  const size_t bytes = part->size - sizeof(RPipeLabel);
  int          error = RPipeWriteAll(descriptor, &(uint64_t){0}, sizeof header->magic, 0);

  memcpy(header->magic, RPIPE_FILE_MAGIC, sizeof header->magic);
  header->version        = FORMAT_VERSION;
  header->headerBytes    = sizeof *header;
  header->itemBytes      = (PetscInt64)bytes;
  header->itemsChecksum  = RPipeChecksum(0, items, bytes);
  header->headerChecksum = HeaderChecksum(header);
  if (!error) error = RPipeWriteAll(descriptor, items, bytes, sizeof *header);
  return error ? error : RPipeWriteAll(descriptor, header, sizeof *header, 0);
}

/* Writing over a file is several times faster on tmpfs than filling a new one. */
static PetscBool CanTake(const RPipeShelved *shelved, const RPipeBuffer *parts)
{
  while (parts && parts->label->part != shelved->header.part) parts = parts->next;
  return (PetscBool)(parts && !shelved->file->inherited && RPipeFileMayBeWritten(shelved->file));
}

PetscErrorCode RPipeShelfWrite(RPipeShelf *shelf, const RPipePoint *point, const RPipeBuffer *parts, PetscInt64 keep, int written[])
{
  struct sigaction ignore = {.sa_handler = SIG_IGN}, before;
  RPipeShelved   **link;

  PetscFunctionBegin;
  for (link = &shelf->files; *link;) {
    if ((*link)->header.point.stamp == keep || CanTake(*link, parts)) link = &(*link)->next;
    else PetscCall(Remove(link));
  }
  for (const RPipeBuffer *part = parts; part; part = part->next) {
    const Header header = {.part = part->label->part, .writer = shelf->directory.rank, .point = *point};

    for (link = &shelf->files; *link && ((*link)->header.point.stamp == keep || (*link)->header.part != header.part);)
      link = &(*link)->next;
    if (*link) (*link)->header = header;
    else {
      RPipeFile *file =
        RPipeStoreNewFile(&shelf->directory, shelf->group, RPIPE_POINT_SUFFIX, (RPipeFile){.store = shelf, .run = HashName(&point->job)});

      if (!file) continue;
      PetscCall(Shelve(shelf, file, &header));
      link = &shelf->files;
    }
    sigaction(SIGXFSZ, &ignore, &before); /* a limit on file sizes is a full disk too */
    const int error = Write((*link)->file->descriptor, &(*link)->header, part);

    sigaction(SIGXFSZ, &before, NULL);
    written[header.part] = !error;
    if (!error) continue;
    RPipeDirectoryNoteError(&shelf->directory, error);
    PetscCall(Remove(link));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
