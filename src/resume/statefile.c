#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>
#include "resume/statefile.h"

#define FORMAT_VERSION 3
#define MOST_PARTS     (1 << 24)

_Static_assert(sizeof(RPipeRecordHeader) == 448, "the header is part of the stored format");
_Static_assert(offsetof(RPipeRecordHeader, entry.preconditioner) == 344, "and so is where that of version 2 ends");

static const char END_MARK[RPIPE_END_MARK_BYTES];

void RPipePassOver(const char path[], const char format[], ...)
{
  char    why[256];
  va_list arguments;

  va_start(arguments, format);
  vsnprintf(why, sizeof why, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  /* fprintf() may write in pieces, between which another rank's line would fall. */
  dprintf(STDERR_FILENO, "RPipe: passing over %s: %s\n", path, why);
}

static int Transfer(int descriptor, PetscBool writing, void *bytes, size_t size, off_t offset)
{
  for (size_t done = 0; done < size;) {
    const ssize_t moved = writing ? pwrite(descriptor, (char *)bytes + done, size - done, offset + (off_t)done)
                                  : pread(descriptor, (char *)bytes + done, size - done, offset + (off_t)done);

    if (moved > 0) done += (size_t)moved;
    else if (!moved || errno != EINTR) return moved ? errno : EIO;
  }
  return 0;
}

int RPipeReadAll(int descriptor, void *bytes, size_t size, off_t offset)
{
  return Transfer(descriptor, PETSC_FALSE, bytes, size, offset);
}

int RPipeWriteAll(int descriptor, const void *bytes, size_t size, off_t offset)
{
  return Transfer(descriptor, PETSC_TRUE, (void *)bytes, size, offset);
}

static size_t HeaderBytes(uint32_t version)
{
  return version == 2 ? offsetof(RPipeRecordHeader, entry.preconditioner) : sizeof(RPipeRecordHeader);
}

static uint64_t HeaderChecksum(const RPipeRecordHeader *header)
{
  return RPipeChecksum(0, &header->itemsChecksum, HeaderBytes(header->version) - offsetof(RPipeRecordHeader, itemsChecksum));
}

off_t RPipeRecordBytes(const RPipeBuffer *buffer)
{
  return (off_t)(sizeof(RPipeRecordHeader) + buffer->size - sizeof(RPipeLabel));
}

int RPipeStateFileAppend(int descriptor, off_t offset, const RPipeEntry *entry, const RPipeBuffer *buffer)
{
  const char       *items  = buffer->bytes + sizeof(RPipeLabel);
  const size_t      bytes  = buffer->size - sizeof(RPipeLabel);
  RPipeRecordHeader header = {.version       = FORMAT_VERSION,
                              .headerBytes   = sizeof header,
                              .itemsChecksum = RPipeChecksum(0, items, bytes),
                              .itemBytes     = (PetscInt64)bytes,
                              .part          = buffer->label->part,
                              .firstRow      = buffer->label->firstRow,
                              .rows          = buffer->label->rows,
                              .entry         = *entry};
  int               error  = RPipeWriteAll(descriptor, items, bytes, offset + (off_t)sizeof header);

  memcpy(header.magic, RPIPE_FILE_MAGIC, sizeof header.magic);
  header.headerChecksum = HeaderChecksum(&header);
  if (!error) error = RPipeWriteAll(descriptor, END_MARK, sizeof END_MARK, offset + RPipeRecordBytes(buffer));
  return error ? error : RPipeWriteAll(descriptor, &header, sizeof header, offset);
}

int RPipeStateFileClear(int descriptor)
{
  return RPipeWriteAll(descriptor, END_MARK, sizeof END_MARK, 0);
}

static PetscBool IsPossible(const RPipeRecordHeader *header)
{
  const RPipeEntry *entry = &header->entry;

  return (PetscBool)(header->version >= 2 && header->version <= FORMAT_VERSION && header->headerBytes == HeaderBytes(header->version) &&
                     header->itemBytes >= 0 && header->itemBytes % 8 == 0 && header->part >= 0 && header->part < entry->parts &&
                     entry->parts <= MOST_PARTS && header->firstRow >= 0 && header->rows >= 0 && entry->serial > 0 &&
                     entry->iteration > 0 && entry->vectors >= (entry->kind == RPIPE_ENTRY_SOLUTION ? 1 : 2) &&
                     entry->vectors <= (entry->kind == RPIPE_ENTRY_SOLUTION ? 1 : 3));
}

RPipeFileCondition RPipeStateFileReadHeader(int descriptor, const char path[], off_t offset, RPipeRecordHeader *header)
{
  struct stat file = {0};

  *header              = (RPipeRecordHeader){0};
  const ssize_t got    = pread(descriptor, header, sizeof *header, offset);
  const size_t  length = got < 0 ? 0 : (size_t)got;

  if ((length >= sizeof END_MARK || (!length && !offset)) && !memcmp(header->magic, END_MARK, sizeof END_MARK)) return RPIPE_FILE_END;
  if (!offset && memcmp(header->magic, RPIPE_FILE_MAGIC, PetscMin(length, sizeof header->magic)) != 0) {
    RPipePassOver(path, "it is not an RPipe state file");
    return RPIPE_FILE_FOREIGN;
  }
  if (!offset && header->version > FORMAT_VERSION) {
    RPipePassOver(path, "it has format version %u, newer than this release's %d", header->version, FORMAT_VERSION);
    return RPIPE_FILE_FOREIGN;
  }
  const size_t bytes = HeaderBytes(header->version);

  memset((char *)header + bytes, 0, sizeof *header - bytes);
  fstat(descriptor, &file);
  if (length >= bytes && (header->headerChecksum != HeaderChecksum(header) || !IsPossible(header)))
    RPipePassOver(path, "it is corrupt from byte %lld on", (long long)offset);
  else if (length < bytes || header->itemBytes > file.st_size - offset - (off_t)bytes)
    RPipePassOver(path, "it is truncated at %lld bytes", (long long)file.st_size);
  else return RPIPE_FILE_GOOD;
  return RPIPE_FILE_DAMAGED;
}

PetscBool RPipeHoldsVectors(const RPipeBuffer *buffer, PetscInt64 vectors)
{
  PetscInt64 items = 0;

  for (size_t at = sizeof(RPipeLabel); at < buffer->size; items++) {
    const uint64_t length = *(const uint64_t *)(buffer->bytes + at);

    at += sizeof length;
    if (length > buffer->size - at || (items >= 1 && items <= vectors && length != buffer->label->rows * sizeof(PetscScalar)))
      return PETSC_FALSE;
    at += (length + 7) / 8 * 8;
  }
  return (PetscBool)(items > vectors);
}

PetscErrorCode RPipeStateFileReadItems(int descriptor, const char path[], off_t offset, const RPipeRecordHeader *header,
                                       RPipeBuffer **buffer, PetscBool *good)
{
  const size_t     bytes = (size_t)header->itemBytes;
  const RPipeLabel label = {RPIPE_KIND_CHECKPOINT, {0}, header->part, header->entry.parts, header->firstRow, header->rows};

  PetscFunctionBegin;
  PetscCall(RPipeBufferStart(label, buffer));
  PetscCall(RPipeBufferResize(*buffer, sizeof label + bytes));
  char *items = (*buffer)->bytes + sizeof label;

  *good = (PetscBool)(!RPipeReadAll(descriptor, items, bytes, offset + header->headerBytes) &&
                      RPipeChecksum(0, items, bytes) == header->itemsChecksum && RPipeHoldsVectors(*buffer, header->entry.vectors));
  if (!*good) RPipePassOver(path, "the record at byte %lld is corrupt", (long long)offset);
  PetscFunctionReturn(PETSC_SUCCESS);
}
