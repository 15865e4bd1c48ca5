#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include "resume/statefile.h"

#define FORMAT_VERSION 1

static const char MAGIC[8] = {'R', 'P', 'I', 'P', 'E', 'S', 'T', '\n'};

typedef struct {
  char     magic[8];
  uint32_t version;
  uint32_t checksum; /* CRC-32 of all that follows it */
  uint64_t fingerprint;
  uint64_t size; /* of the file */
  struct {
    PetscInt64 kind, stamp, part, parts, firstRow, rows;
  } label;
} Header;

static uint32_t Checksum(const Header *header, const RPipeBuffer *buffer)
{
  const uLong ofHeader = crc32_z(0, (const Bytef *)&header->fingerprint, sizeof *header - offsetof(Header, fingerprint));

  return (uint32_t)crc32_z(ofHeader, (const Bytef *)buffer->bytes + sizeof(RPipeLabel), buffer->size - sizeof(RPipeLabel));
}

/* Reads or writes all of the bytes. Returns 0 or an errno. */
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

int RPipeStateFileWrite(int descriptor, uint64_t fingerprint, PetscInt64 stamp, const RPipeBuffer *buffer)
{
  const RPipeLabel *label  = buffer->label;
  const size_t      items  = buffer->size - sizeof(RPipeLabel);
  Header            header = {.version     = FORMAT_VERSION,
                              .fingerprint = fingerprint,
                              .size        = sizeof header + items,
                              .label       = {label->kind, stamp, label->part, label->parts, label->firstRow, label->rows}};
  int               error;

  memcpy(header.magic, MAGIC, sizeof MAGIC);
  header.checksum = Checksum(&header, buffer);
  error           = Transfer(descriptor, PETSC_TRUE, &header, sizeof header, 0);
  if (!error) error = Transfer(descriptor, PETSC_TRUE, buffer->bytes + sizeof(RPipeLabel), items, sizeof header);
  if (!error && ftruncate(descriptor, (off_t)header.size)) error = errno;
  return error;
}

static RPipeFileVerdict ReadHeader(int descriptor, Header *header, char why[], size_t whySize)
{
  struct stat file;
  ssize_t     length;

  *header = (Header){0};
  if (fstat(descriptor, &file) || !S_ISREG(file.st_mode) || file.st_uid != geteuid()) {
    snprintf(why, whySize, "it is not a regular file of this user");
    return RPIPE_FILE_FOREIGN;
  }
  length = pread(descriptor, header, sizeof *header, 0);
  if (length < 0 || memcmp(header->magic, MAGIC, PetscMin((size_t)length, sizeof MAGIC)) != 0) {
    snprintf(why, whySize, "it is not an RPipe state file");
    return RPIPE_FILE_FOREIGN;
  }
  if ((size_t)length >= offsetof(Header, checksum) && header->version > FORMAT_VERSION) {
    snprintf(why, whySize, "it has format version %u, newer than this release's %d", header->version, FORMAT_VERSION);
    return RPIPE_FILE_FOREIGN;
  }
  if ((size_t)length < sizeof *header || (uint64_t)file.st_size < header->size) {
    snprintf(why, whySize, "it is truncated at %lld bytes", (long long)file.st_size);
    return RPIPE_FILE_DAMAGED;
  }
  if ((uint64_t)file.st_size != header->size || header->version != FORMAT_VERSION) {
    snprintf(why, whySize, "its header is corrupt");
    return RPIPE_FILE_DAMAGED;
  }
  return RPIPE_FILE_GOOD;
}

PetscErrorCode RPipeStateFileRead(int descriptor, uint64_t fingerprint, RPipeBuffer **buffer, RPipeFileVerdict *verdict, char why[],
                                  size_t whySize)
{
  Header header;

  PetscFunctionBegin;
  *buffer  = NULL;
  *verdict = ReadHeader(descriptor, &header, why, whySize);
  if (*verdict != RPIPE_FILE_GOOD) PetscFunctionReturn(PETSC_SUCCESS);
  const size_t items = header.size - sizeof header;

  PetscCall(RPipeBufferStart(
    (RPipeLabel){
      header.label.kind, {.count = header.label.stamp}, header.label.part, header.label.parts, header.label.firstRow, header.label.rows},
    buffer));
  PetscCall(RPipeBufferResize(*buffer, sizeof(RPipeLabel) + items));
  if (Transfer(descriptor, PETSC_FALSE, (*buffer)->bytes + sizeof(RPipeLabel), items, sizeof header) ||
      Checksum(&header, *buffer) != header.checksum || header.label.part < 0 || header.label.part >= header.label.parts) {
    snprintf(why, whySize, "it is corrupt: its checksum is wrong");
    *verdict = RPIPE_FILE_DAMAGED;
  } else if (header.fingerprint != fingerprint) {
    snprintf(why, whySize, "it belongs to another system or solve");
    *verdict = RPIPE_FILE_FOREIGN;
  }
  if (*verdict != RPIPE_FILE_GOOD) PetscCall(RPipeBufferDestroyList(buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}
