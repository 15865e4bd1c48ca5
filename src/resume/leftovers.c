#include <fcntl.h>
#include <unistd.h>
#include "resume/leftovers.h"

typedef struct {
  char     *path;
  RPipeFile description;
  PetscBool inOwnFolder, readable;
} File;

typedef struct {
  uint64_t   run;
  PetscInt64 stamp, part, file;
  off_t      offset;
  PetscBool  corrupt;
} Record;

struct RPipeLeftovers {
  File   *files;
  size_t  fileCount;
  Record *records; /* sorted */
  size_t  recordCount;
};

static int CompareRecords(const void *first, const void *second)
{
  const Record *a = first, *b = second;

  if (a->run != b->run) return a->run < b->run ? -1 : 1;
  return (a->stamp > b->stamp) - (a->stamp < b->stamp);
}

/* What a survey collects. */
typedef struct {
  PetscSegBuffer records, announced;
  PetscMPIInt    announcedCount;
} Findings;

/* Fills in what the name tells, if it is that of a file of this store's group. */
static PetscBool ParseName(const RPipeStore *store, const char path[], RPipeFile *description)
{
  uint32_t group;

  *description                = (RPipeFile){.store = store, .inherited = true};
  description->holdsSolutions = RPipeStoreParseName(path, RPIPE_SOLUTIONS_SUFFIX, &group, &description->run);
  return (PetscBool)((description->holdsSolutions || RPipeStoreParseName(path, RPIPE_CHECKPOINT_SUFFIX, &group, &description->run)) &&
                     group == store->group);
}

/* An entry is of use only with its part 0, so only the holders of that announce it. Each rank also announces one of each run. */
static PetscErrorCode Survey(RPipeLeftovers *leftovers, const char path[], Findings *findings)
{
  File              *file       = &leftovers->files[leftovers->fileCount];
  const int          descriptor = RPipeDirectoryOpenFile(path, O_RDWR);
  RPipeFileCondition condition  = RPIPE_FILE_FOREIGN;
  RPipeRecordHeader  header;
  off_t              offset = 0;
  const PetscBool    newRun = (PetscBool)(!leftovers->fileCount || file[-1].description.run != file->description.run);

  PetscFunctionBegin;
  if (descriptor < 0) PetscFunctionReturn(PETSC_SUCCESS);
  const PetscBool inUse = (PetscBool)RPipeFileIsLocked(descriptor);

  while (!inUse && (condition = RPipeStateFileReadHeader(descriptor, path, offset, &header)) == RPIPE_FILE_GOOD) {
    Record     *record;
    RPipeEntry *entry;

    PetscCall(PetscSegBufferGet(findings->records, 1, &record));
    *record = (Record){header.entry.run, header.entry.stamp, header.part, (PetscInt64)leftovers->fileCount, offset, PETSC_FALSE};
    leftovers->recordCount++;
    if (!header.part || (newRun && !offset)) {
      PetscCall(PetscSegBufferGet(findings->announced, 1, &entry));
      *entry = header.entry;
      findings->announcedCount++;
    }
    file->description.serial = PetscMax(file->description.serial, header.entry.serial);
    offset += header.headerBytes + header.itemBytes;
  }
  if (offset) PetscCall(PetscStrallocpy(path, &leftovers->files[leftovers->fileCount++].path));
  else if (condition != RPIPE_FILE_FOREIGN && RPipeFileLock(descriptor)) unlink(path);
  close(descriptor);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GatherEntries(MPI_Comm comm, const RPipeEntry announced[], PetscMPIInt count, RPipeEntry **entries, PetscInt *total)
{
  PetscMPIInt  size, *counts, *starts;
  MPI_Datatype type;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCall(PetscMalloc2(size, &counts, size, &starts));
  PetscCallMPI(MPI_Allgather(&count, 1, MPI_INT, counts, 1, MPI_INT, comm));
  *total = 0;
  for (PetscMPIInt rank = 0; rank < size; *total += counts[rank++]) starts[rank] = (PetscMPIInt)*total;
  PetscCall(PetscMalloc1(*total, entries));
  PetscCallMPI(MPI_Type_contiguous(sizeof(RPipeEntry), MPI_BYTE, &type));
  PetscCallMPI(MPI_Type_commit(&type));
  if (*total) PetscCallMPI(MPI_Allgatherv(announced, count, type, *entries, counts, starts, type, comm));
  PetscCallMPI(MPI_Type_free(&type));
  PetscCall(PetscFree2(counts, starts));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLeftoversSurvey(RPipeStore *store, MPI_Comm comm, const glob_t *paths, RPipeLeftovers **result, RPipeEntry **entries,
                                    PetscInt *count)
{
  RPipeLeftovers *leftovers;
  Findings        findings = {0};
  RPipeEntry     *announced;

  PetscFunctionBegin;
  PetscCall(PetscNew(&leftovers));
  PetscCall(PetscCalloc1(paths->gl_pathc + 1, &leftovers->files));
  PetscCall(PetscSegBufferCreate(sizeof(Record), 64, &findings.records));
  PetscCall(PetscSegBufferCreate(sizeof(RPipeEntry), 64, &findings.announced));
  for (size_t i = 0; i < paths->gl_pathc; i++) {
    File *file = &leftovers->files[leftovers->fileCount];

    if (!ParseName(store, paths->gl_pathv[i], &file->description)) continue;
    file->inOwnFolder = RPipeDirectoryIsOwn(&store->directory, paths->gl_pathv[i]);
    PetscCall(Survey(leftovers, paths->gl_pathv[i], &findings));
  }
  PetscCall(PetscSegBufferExtractAlloc(findings.records, &leftovers->records));
  if (leftovers->recordCount) qsort(leftovers->records, leftovers->recordCount, sizeof(Record), CompareRecords);
  PetscCall(PetscSegBufferExtractInPlace(findings.announced, &announced));
  PetscCall(GatherEntries(comm, announced, findings.announcedCount, entries, count));
  PetscCall(PetscSegBufferDestroy(&findings.records));
  PetscCall(PetscSegBufferDestroy(&findings.announced));
  *result = leftovers;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLeftoversDestroy(RPipeLeftovers **leftovers)
{
  PetscFunctionBegin;
  if (!*leftovers) PetscFunctionReturn(PETSC_SUCCESS);
  for (size_t i = 0; i < (*leftovers)->fileCount; i++) PetscCall(PetscFree((*leftovers)->files[i].path));
  PetscCall(PetscFree((*leftovers)->files));
  PetscCall(PetscFree((*leftovers)->records));
  PetscCall(PetscFree(*leftovers));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void Claim(RPipeLeftovers *leftovers, uint64_t run, RPipeClaim claim, PetscBool inOwnFolder)
{
  for (File *file = leftovers->files; file < leftovers->files + leftovers->fileCount; file++) {
    if (file->description.run != run || file->inOwnFolder != inOwnFolder) continue;
    if (claim == RPIPE_CLAIM_READ) file->readable = PETSC_TRUE;
    const int descriptor = claim == RPIPE_CLAIM_READ ? -1 : RPipeDirectoryOpenFile(file->path, O_RDWR);

    if (descriptor < 0) continue;
    const PetscBool locked = (PetscBool)RPipeFileLock(descriptor);

    file->description.adopted = claim == RPIPE_CLAIM_ADOPT;
    if (locked && claim == RPIPE_CLAIM_REMOVE) unlink(file->path);
    if (locked && claim != RPIPE_CLAIM_REMOVE) file->readable = (PetscBool) !!RPipeFileHold(descriptor, file->path, file->description);
    else close(descriptor);
  }
}

/* Nodes that share a file system all see each folder, so its own rank gets the first chance. */
PetscErrorCode RPipeLeftoversClaim(RPipeLeftovers *leftovers, MPI_Comm comm, uint64_t run, RPipeClaim claim)
{
  PetscFunctionBegin;
  Claim(leftovers, run, claim, PETSC_TRUE);
  PetscCallMPI(MPI_Barrier(comm));
  Claim(leftovers, run, claim, PETSC_FALSE);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The next usable record of the entry, or the first after NULL. */
static Record *NextRecord(const RPipeLeftovers *leftovers, const RPipeEntry *entry, Record *record)
{
  const Record key = {.run = entry->run, .stamp = entry->stamp};

  if (!leftovers->recordCount) return NULL;
  if (record) record++;
  else if ((record = bsearch(&key, leftovers->records, leftovers->recordCount, sizeof key, CompareRecords)))
    while (record > leftovers->records && !CompareRecords(record - 1, &key)) record--;
  for (; record && record < leftovers->records + leftovers->recordCount && !CompareRecords(record, &key); record++)
    if (!record->corrupt && leftovers->files[record->file].readable) return record;
  return NULL;
}

PetscBool RPipeLeftoversHold(const RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part)
{
  for (Record *record = NULL; (record = NextRecord(leftovers, entry, record));)
    if (record->part == part) return PETSC_TRUE;
  return PETSC_FALSE;
}

static PetscErrorCode Read(const char path[], off_t offset, const RPipeEntry *entry, RPipeReplicas *replicas, PetscBool *good)
{
  const int         descriptor = RPipeDirectoryOpenFile(path, O_RDONLY); /* it may have made way for newer ones */
  RPipeRecordHeader header;

  PetscFunctionBegin;
  *good = PETSC_FALSE;
  if (descriptor < 0) PetscFunctionReturn(PETSC_SUCCESS);
  if (RPipeStateFileReadHeader(descriptor, path, offset, &header) == RPIPE_FILE_GOOD && header.entry.stamp == entry->stamp &&
      header.entry.parts == entry->parts && header.entry.vectors == entry->vectors) {
    RPipeBuffer *buffer = RPipeReplicasReuse(replicas, RPIPE_KIND_CHECKPOINT);

    PetscCall(RPipeStateFileReadItems(descriptor, path, offset, &header, &buffer, good));
    buffer->next = replicas->buffers;
    if (*good) replicas->buffers = buffer;
    else RPipeReplicasRecycle(replicas, RPIPE_KIND_CHECKPOINT, buffer);
  }
  close(descriptor);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLeftoversRead(RPipeLeftovers *leftovers, const RPipeEntry *entry, PetscInt64 part, RPipeReplicas *replicas)
{
  PetscBool good;

  PetscFunctionBegin;
  for (Record *record = NULL; (record = NextRecord(leftovers, entry, record));) {
    if ((part >= 0 && record->part != part) ||
        RPipeReplicasLookUp(replicas, RPIPE_KIND_CHECKPOINT, (RPipeGeneration){0}, (PetscInt)record->part))
      continue;
    PetscCall(Read(leftovers->files[record->file].path, record->offset, entry, replicas, &good));
    record->corrupt = (PetscBool)!good;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
