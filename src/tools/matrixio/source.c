/* The bytes of a file. Its content tells whether it is packed, so the name's extension never matters. */
#include <errno.h>
#include <sys/stat.h>
#include "tools/matrixio/reader.h"

enum {
  DEFLATE_MAX_RATIO = 1032
};

bool Refuse(Refusal *refusal, const char name[], int64_t line, const char format[], ...)
{
  char    cause[360], place[32] = "";
  va_list arguments;

  if (refusal->text[0]) return false;
  va_start(arguments, format);
  vsnprintf(cause, sizeof cause, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  if (line) snprintf(place, sizeof place, ", line %" PRId64, line);
  snprintf(refusal->text, sizeof refusal->text, "%.600s%s: %s", name, place, cause);
  for (char *character = refusal->text; *character; character++)
    if ((unsigned char)*character < ' ') *character = '?'; /* a name, above all one from an archive, may hold anything */
  return false;
}

bool SourceOpen(Source *source, const char path[], Refusal *refusal)
{
  struct stat status;

  *source = (Source){.refusal = refusal, .left = INT64_MAX};
  snprintf(source->name, sizeof source->name, "%s", path);
  if (stat(path, &status)) return Refuse(refusal, path, 0, "cannot open: %s", strerror(errno));
  if (S_ISDIR(status.st_mode)) return Refuse(refusal, path, 0, "cannot open: %s", strerror(EISDIR));
  source->fileBytes = S_ISREG(status.st_mode) ? status.st_size : -1;
  if (!GunzipOpen(&source->file, path)) return Refuse(refusal, path, 0, "cannot open: %s", strerror(errno));
  SourcePeek(source);
  return !refusal->text[0];
}

static size_t Inflate(Source *source, void *buffer, size_t bytes)
{
  const Gunzip *file = &source->file;
  const size_t  got  = GunzipRead(&source->file, buffer, bytes);

  if (file->error) Refuse(source->refusal, source->name, 0, "cannot read: %s", strerror(file->error));
  else if (file->state == GUNZIP_TRUNCATED) Refuse(source->refusal, source->name, 0, "the gzip data is truncated");
  else if (file->state == GUNZIP_CORRUPT) Refuse(source->refusal, source->name, 0, "the gzip data is corrupt");
  else if (got < bytes && source->inArchive) Refuse(source->refusal, source->name, 0, "the archive is truncated");
  return got;
}

/* Reads the head anew. What was left of the old one is lost. */
void SourcePeek(Source *source)
{
  memset(source->head, 0, sizeof source->head);
  source->headNext  = 0;
  source->headBytes = Inflate(source, source->head, (size_t)PetscMin(source->left, SOURCE_PEEK_BYTES));
}

/* Returns fewer bytes than asked only at the end, or on a refusal. */
size_t SourceRead(Source *source, void *buffer, size_t bytes)
{
  const size_t wanted = (size_t)PetscMin((int64_t)bytes, source->left);
  size_t       got    = PetscMin(wanted, source->headBytes - source->headNext);

  memcpy(buffer, source->head + source->headNext, got);
  source->headNext += got;
  if (got < wanted) got += Inflate(source, (char *)buffer + got, wanted - got);
  source->left -= (int64_t)got;
  return got;
}

/* Reads instead of seeking, which would not notice the end of the file. */
bool SourceSkip(Source *source, int64_t bytes)
{
  char discarded[1 << 14];

  while (bytes > 0) {
    const size_t step = (size_t)PetscMin(bytes, (int64_t)sizeof discarded);

    if (SourceRead(source, discarded, step) < step) return false;
    bytes -= (int64_t)step;
  }
  return true;
}

/* An upper bound on the bytes that the file unpacks to. */
int64_t SourceCapacity(const Source *source)
{
  if (source->fileBytes < 0 || source->fileBytes > INT64_MAX / DEFLATE_MAX_RATIO) return INT64_MAX;
  return source->fileBytes * (source->file.isPacked ? DEFLATE_MAX_RATIO : 1);
}

/* gzip's checksum comes last, after whatever else the file holds. */
void SourceVerifyRest(Source *source)
{
  source->left      = INT64_MAX;
  source->inArchive = false;
  if (source->file.isPacked) SourceSkip(source, INT64_MAX);
}

void SourceClose(Source *source)
{
  GunzipClose(&source->file);
}
