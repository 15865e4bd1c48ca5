#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>
#include "point/shelf.h"
#include "resume/store.h"
#include "tools/run/state/parts.h"

typedef union {
  RPipeRecordHeader record;
  RPipePointHeader  point; /* the same as far as the part */
} Header;

typedef struct {
  int         folder, descriptor;
  const char *name, *suffix;
  int         rank;
  Label       label; /* as far as the name tells */
  mode_t      mode;
} File;

#define ORDER(a, b) (((a) > (b)) - ((a) < (b)))

static int CompareLines(const Label *one, const Label *other)
{
  if (one->isPoint != other->isPoint) return ORDER(other->isPoint, one->isPoint);
  if (one->group != other->group) return ORDER(one->group, other->group);
  return one->run != other->run ? ORDER(one->run, other->run) : ORDER(one->command, other->command);
}

bool IsSameLine(const Label *one, const Label *other)
{
  return !CompareLines(one, other);
}

int CompareLabels(const Label *one, const Label *other)
{
  if (!IsSameLine(one, other)) return CompareLines(one, other);
  return one->step != other->step ? ORDER(other->step, one->step) : ORDER(other->stamp, one->stamp);
}

uint64_t HashText(const char text[])
{
  return RPipeChecksum(0, text, strlen(text));
}

static bool IsOwn(const struct stat *status)
{
  return status->st_uid == geteuid() && !(status->st_mode & (S_IWGRP | S_IWOTH));
}

bool IsPrivate(const char path[])
{
  struct stat link, target;

  return !lstat(path, &link) && (!link.st_uid || link.st_uid == geteuid()) && !stat(path, &target) && IsOwn(&target);
}

/* The visitor takes over the descriptor. */
static void VisitFolder(const char path[], int rank, void (*visit)(const File *, void *), void *context)
{
  DIR *folder = IsPrivate(path) ? opendir(path) : NULL;

  for (const struct dirent *entry; folder && (entry = readdir(folder));) {
    File        file   = {.folder = dirfd(folder), .name = entry->d_name, .rank = rank};
    int         length = 0;
    struct stat status;

    sscanf(file.name, "%8" SCNx32 "-%16" SCNx64 "-%*12[0-9a-f]%n", &file.label.group, &file.label.run, &length);
    file.suffix        = file.name + length;
    file.label.isPoint = !strcmp(file.suffix, RPIPE_POINT_SUFFIX);
    if (!file.label.isPoint && strcmp(file.suffix, RPIPE_CHECKPOINT_SUFFIX) != 0 && strcmp(file.suffix, RPIPE_SOLUTIONS_SUFFIX) != 0)
      continue;
    file.descriptor = openat(file.folder, file.name, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (file.descriptor >= 0 && !fstat(file.descriptor, &status) && S_ISREG(status.st_mode) && IsOwn(&status)) {
      file.mode = status.st_mode;
      visit(&file, context);
    } else Close(&file.descriptor);
  }
  if (folder) closedir(folder);
}

static void VisitFiles(const char directory[], void (*visit)(const File *, void *), void *context, bool removeEmptyFolders)
{
  DIR *top = IsPrivate(directory) ? opendir(directory) : NULL;

  for (const struct dirent *entry; top && (entry = readdir(top));) {
    if (!StartsWith(entry->d_name, "rank-")) continue;
    char *path = Text("%s/%s", directory, entry->d_name);

    VisitFolder(path, atoi(entry->d_name + strlen("rank-")), visit, context);
    if (removeEmptyFolders) rmdir(path);
    free(path);
  }
  if (top) closedir(top);
}

/* The job that has written a sound header of this release, or NULL. */
static const RPipeJob *ReadHeader(int descriptor, off_t offset, bool isPoint, Header *header)
{
  const size_t bytes = isPoint ? sizeof header->point : sizeof header->record, from = offsetof(RPipeRecordHeader, itemsChecksum);

  memset(header, 0, sizeof *header);
  if (pread(descriptor, header, bytes, offset) != (ssize_t)bytes || memcmp(header->record.magic, RPIPE_FILE_MAGIC, 8) != 0) return NULL;
  if (header->record.headerBytes != bytes || header->record.headerChecksum != RPipeChecksum(0, (char *)header + from, bytes - from))
    return NULL;
  return isPoint ? &header->point.point.job : &header->record.entry.job;
}

/* A file system without locks refuses none. */
static bool Lock(int descriptor, short type, off_t byte)
{
  return !fcntl(descriptor, F_OFD_SETLK, &(struct flock){.l_type = type, .l_start = byte, .l_len = 1}) ||
         (errno != EAGAIN && errno != EACCES);
}

typedef struct {
  uint64_t launcher;
  Buffer   parts;
} Pinning;

static void Pin(const File *file, void *context)
{
  Pinning        *pinning = context;
  const size_t    before  = pinning->parts.size;
  const bool      isPoint = file->label.isPoint, wanted = strcmp(file->suffix, RPIPE_SOLUTIONS_SUFFIX) != 0;
  const RPipeJob *job;
  Header          header;

  if (wanted) Lock(file->descriptor, F_RDLCK, RPIPE_BYTE_OF_READER);
  for (off_t offset = 0; wanted && (job = ReadHeader(file->descriptor, offset, isPoint, &header)) && job->launcher == pinning->launcher;) {
    Part part = {file->label, header.record.part, header.record.part != file->rank, file->descriptor, offset};

    part.label.command = job->command;
    part.label.step    = isPoint ? header.point.point.step : 0;
    part.label.stamp   = isPoint ? header.point.point.stamp : header.record.entry.stamp;
    part.label.parts   = isPoint ? header.point.point.parts : header.record.entry.parts;
    BufferAppend(&pinning->parts, &part, sizeof part);
    offset += header.record.headerBytes + header.record.itemBytes;
  }
  if (pinning->parts.size == before) close(file->descriptor);
}

static int CompareParts(const void *one, const void *other)
{
  return CompareLabels(&((const Part *)one)->label, &((const Part *)other)->label);
}

Buffer PinParts(const char directory[], uint64_t launcher)
{
  Pinning pinning = {.launcher = launcher};

  VisitFiles(directory, Pin, &pinning, false);
  if (pinning.parts.size) qsort(pinning.parts.bytes, pinning.parts.size / sizeof(Part), sizeof(Part), CompareParts);
  return pinning.parts;
}

/* A rank may have begun to write over the file just before it was pinned. */
Buffer ReadPart(const Part *part)
{
  Header header;

  if (!ReadHeader(part->descriptor, part->offset, part->label.isPoint, &header) || header.record.part != part->number ||
      (part->label.isPoint ? header.point.point.stamp : header.record.entry.stamp) != part->label.stamp)
    return (Buffer){0};
  const size_t start = header.record.headerBytes, end = start + (size_t)header.record.itemBytes;
  Buffer       file = {Allocate(1, end + RPIPE_END_MARK_BYTES), end + RPIPE_END_MARK_BYTES, end + RPIPE_END_MARK_BYTES};
  size_t       done = start;

  memcpy(file.bytes, &header, start);
  for (ssize_t got; done < end && (got = pread(part->descriptor, file.bytes + done, end - done, part->offset + (off_t)done)) > 0;)
    done += (size_t)got;
  if (done == end && RPipeChecksum(0, file.bytes + start, end - start) == header.record.itemsChecksum) return file;
  free(file.bytes);
  return (Buffer){0};
}

/* A file that starts with zeros was cut short by a kill, and is of no use to anyone. */
static void RemoveIfSpent(const File *file, void *context)
{
  const Spent    *spent = context;
  Header          header;
  const RPipeJob *job       = ReadHeader(file->descriptor, 0, file->label.isPoint, &header);
  const bool      isRubbish = !job && !*header.record.magic;
  const bool      isSpent   = job && ((job->launcher == spent->launcher && (!spent->command || job->command == spent->command)) ||
                               (*spent->name && !strncmp(job->name, spent->name, sizeof job->name)));

  if ((isRubbish || isSpent) && !(file->mode & RPIPE_MODE_OF_KEPT) && Lock(file->descriptor, F_WRLCK, RPIPE_BYTE_OF_OWNER))
    unlinkat(file->folder, file->name, 0);
  close(file->descriptor);
}

void RemoveSpentFiles(const char directory[], const Spent *spent)
{
  VisitFiles(directory, RemoveIfSpent, (void *)spent, true);
}
