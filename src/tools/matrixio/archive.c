/* Finds the wanted member of a tar file. The SuiteSparse Matrix Collection packs NAME/NAME.mtx with others, such as NAME/NAME_b.mtx. */
#include "tools/matrixio/reader.h"

typedef struct {
  char          name[100], ownership[24];
  unsigned char size[12];
  char          timeAndChecksum[20], type, link[100], magic[8], rest[247];
} TarBlock;
_Static_assert(sizeof(TarBlock) == SOURCE_PEEK_BYTES, "the head of a source is one block of a tar file");

bool ArchiveDetect(const Source *source)
{
  const TarBlock *block = (const TarBlock *)source->head;

  return !memcmp(block->magic, "ustar", 5) && memchr(block->name, 0, sizeof block->name);
}

/* In octal, or from 8 GiB on in base 256. */
static int64_t MemberBytes(const TarBlock *block)
{
  int64_t bytes = 0;

  for (size_t i = 0; i < sizeof block->size; i++) {
    if (block->size[0] & 0x80) bytes = i < 5 ? 0 : bytes * 256 + block->size[i];
    else if (block->size[i] >= '0' && block->size[i] <= '7') bytes = bytes * 8 + (block->size[i] - '0');
  }
  return bytes;
}

static const char *BaseName(const char path[])
{
  return strrchr(path, '/') ? strrchr(path, '/') + 1 : path;
}

static bool HasSuffix(const char path[], const char suffix[])
{
  const char *base = BaseName(path);

  if (base[0] == '.') return false; /* macOS adds ._NAME.mtx */
  return strlen(base) > strlen(suffix) && !strcasecmp(base + strlen(base) - strlen(suffix), suffix);
}

static bool IsNamedAfterFolder(const char path[], const char suffix[])
{
  const char  *base = BaseName(path);
  const size_t stem = strlen(base) - strlen(suffix), folders = (size_t)(base - path);

  if (folders <= stem || (folders > stem + 1 && path[folders - stem - 2] != '/')) return false;
  return !strncmp(base - stem - 1, base, stem);
}

/* Stops at NAME/NAME<suffix>, or with takeAny at the first member with the suffix. Notes what it passes. */
static bool Seek(Source *source, const char suffix[], bool takeAny, int64_t *passed, const char **foreign)
{
  TarBlock block;

  while (SourceRead(source, &block, sizeof block) == sizeof block && block.name[0]) {
    const int64_t bytes                       = MemberBytes(&block);
    const size_t  length                      = strlen(source->name);
    char          name[sizeof block.name + 1] = "";

    memcpy(name, block.name, sizeof block.name);
    if (ForeignMember(name)) *foreign = ForeignMember(name);
    if ((block.type == '0' || !block.type) && HasSuffix(name, suffix)) {
      if (takeAny || IsNamedAfterFolder(name, suffix)) {
        snprintf(source->name + length, sizeof source->name - length, " (%s)", name);
        source->left = bytes;
        SourcePeek(source);
        return true;
      }
      ++*passed;
    }
    if (!SourceSkip(source, (bytes + SOURCE_PEEK_BYTES - 1) / SOURCE_PEEK_BYTES * SOURCE_PEEK_BYTES)) break;
  }
  return false;
}

/* Narrows the source to NAME/NAME<suffix>, or else to the only member with that suffix. */
bool ArchiveEnter(Source *source, const char suffix[])
{
  const char *foreign = NULL;
  int64_t     others  = 0;

  source->inArchive = true;
  if (Seek(source, suffix, false, &others, &foreign)) return true;
  if (others == 1 && !source->refusal->text[0] && GunzipRewind(&source->file) && Seek(source, suffix, true, &others, &foreign)) return true;
  if (foreign && !others) return Refuse(source->refusal, source->name, 0, "the matrix in the archive is %s", foreign);
  return Refuse(source->refusal, source->name, 0, "the archive has no member NAME/NAME%s; unpack it and name the file to read", suffix);
}
