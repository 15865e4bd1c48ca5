/* The bytes of a file. zlib passes a plain file through, so the name's extension never matters. */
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
  source->file      = gzopen(path, "rb");
  if (!source->file) return Refuse(refusal, path, 0, "cannot open: %s", strerror(errno));
  gzbuffer(source->file, 1 << 16);
  SourcePeek(source);
  return !refusal->text[0];
}

static size_t Inflate(Source *source, void *buffer, size_t bytes)
{
  const int got = gzread(source->file, buffer, (unsigned)bytes);
  int       status;

  if (got == (int)bytes) return bytes;
  gzerror(source->file, &status);
  if (status == Z_ERRNO) Refuse(source->refusal, source->name, 0, "cannot read: %s", strerror(errno));
  else if (status == Z_BUF_ERROR) Refuse(source->refusal, source->name, 0, "the gzip data is truncated");
  else if (status != Z_OK) Refuse(source->refusal, source->name, 0, "the gzip data is corrupt");
  else if (source->inArchive) Refuse(source->refusal, source->name, 0, "the archive is truncated");
  return got < 0 ? 0 : (size_t)got;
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
  return source->fileBytes * (gzdirect(source->file) ? 1 : DEFLATE_MAX_RATIO);
}

/* gzip's checksum comes last, after whatever else the file holds. */
void SourceVerifyRest(Source *source)
{
  source->left      = INT64_MAX;
  source->inArchive = false;
  if (!gzdirect(source->file)) SourceSkip(source, INT64_MAX);
}

void SourceClose(Source *source)
{
  if (source->file) gzclose(source->file);
  source->file = NULL;
}
