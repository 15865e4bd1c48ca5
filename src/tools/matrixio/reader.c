/* Tells a file's form from its first bytes, and checks its header before anything is allocated on the strength of it. */
#include "tools/matrixio/reader.h"

enum {
  HARMLESS_SIZE   = 1000000, /* a smaller claim costs little to believe, and what is wrong with it shows in the entries */
  MIN_ENTRY_BYTES = 2
};

static bool CheckPacking(Source *source)
{
  static const char *const packers[][2] = {{"BZh", "bzip2"}, {"\3757zXZ", "xz"}, {"PK\3\4", "zip"}, {"\x28\xB5\x2F\xFD", "zstd"}};

  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(packers); i++)
    if (!memcmp(source->head, packers[i][0], strlen(packers[i][0])))
      return Refuse(source->refusal, source->name, 0, "the file is packed with %s; unpack it, or use gzip", packers[i][1]);
  return true;
}

#define RefuseHeader(reader, ...) Refuse((reader)->source.refusal, (reader)->header.name, (reader)->header.line, __VA_ARGS__)

static bool CheckVectorShape(Reader *reader, int64_t size)
{
  const int64_t rows = reader->header.rows, columns = reader->header.columns;

  if ((rows == size && columns == 1) || (rows == 1 && columns == size)) return true;
  return RefuseHeader(reader, "the vector has the wrong size: it is %" PRId64 " by %" PRId64 ", but the matrix has %" PRId64 " rows", rows,
                      columns, size);
}

static bool CheckMatrixShape(Reader *reader)
{
  const int64_t rows = reader->header.rows, columns = reader->header.columns, entries = reader->header.entries;

  if (rows != columns) return RefuseHeader(reader, "the matrix is not square: it is %" PRId64 " by %" PRId64, rows, columns);
  if (!rows) return RefuseHeader(reader, "the matrix has no rows");
  if (rows > HARMLESS_SIZE && rows / 2 > entries)
    return RefuseHeader(reader, "the size %" PRId64 " is too large for %" PRId64 " entries, which would leave rows empty", rows, entries);
  if (rows >= PETSC_MAX_INT)
    return RefuseHeader(reader, "the size %" PRId64 " is too large for this PETSc's %zu-bit indices", rows, 8 * sizeof(PetscInt));
  return true;
}

bool ReaderOpen(Reader *reader, const char path[], int64_t vectorSize, Refusal *refusal)
{
  Source    *source     = &reader->source;
  Header    *header     = &reader->header;
  const bool wantVector = vectorSize >= 0;

  if (!SourceOpen(source, path, refusal) || !CheckPacking(source)) return false;
  if (ArchiveDetect(source) && !ArchiveEnter(source, wantVector ? "_b.mtx" : ".mtx")) return false;
  reader->isBinary = BinaryDetect(source);
  if (reader->isBinary ? !BinaryReadHeader(&reader->binary, source, path, wantVector, header)
                       : !MarketReadHeader(&reader->market, source, header))
    return false;
  memcpy(header->name, source->name, sizeof header->name);

  if (header->entries > HARMLESS_SIZE && header->entries > SourceCapacity(source) / MIN_ENTRY_BYTES)
    return RefuseHeader(reader, "the count of %" PRId64 " entries is too large for a file of %" PRId64 " bytes; is it truncated?",
                        header->entries, source->fileBytes);
  if (header->isComplex && !PetscDefined(USE_COMPLEX))
    return Refuse(refusal, header->name, 0, "the file is complex, but this PETSc is real; build RPipe with a complex PETSc");
  return wantVector ? CheckVectorShape(reader, vectorSize) : CheckMatrixShape(reader);
}

bool ReaderNext(Reader *reader, FileEntry *entry)
{
  const Header *header = &reader->header;

  if (reader->done < header->entries) {
    const int64_t done = reader->done++;

    return reader->isBinary ? BinaryReadEntry(&reader->binary, header, done, entry) : MarketReadEntry(&reader->market, header, done, entry);
  }
  if (reader->isBinary ? BinaryReadEnd(&reader->binary, header) : MarketReadEnd(&reader->market, header)) SourceVerifyRest(&reader->source);
  return false;
}

void ReaderClose(Reader *reader)
{
  SourceClose(&reader->source);
  SourceClose(&reader->binary.columns);
  SourceClose(&reader->binary.values);
}
