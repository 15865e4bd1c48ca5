/* Tells a file's form from its first bytes, and checks its header before anything is allocated on the strength of it. */
#include "tools/matrixio/reader.h"

enum {
  HARMLESS_SIZE   = 1000000, /* a smaller claim costs little to believe, and what is wrong with it shows in the entries */
  MIN_ENTRY_BYTES = 2
};

static bool CheckFormat(Source *source)
{
  const char *foreign = ForeignFormat(source);

  return !foreign || Refuse(source->refusal, source->name, 0, "the file is %s", foreign);
}

static bool RefuseMissingBanner(Text *text)
{
  if (!TextNextLine(text, false)) return TextRefuse(text, text->line ? "the file has no banner %%%%MatrixMarket" : "the file is empty");
  return TextRefuse(text,
                    "expected the banner %%%%MatrixMarket or a PETSc binary file, but found '%.40s'; convert a table of numbers with "
                    "scipy.io.mmwrite('A.mtx', numpy.loadtxt(FILE))",
                    text->words[0]);
}

static bool ReadHeader(Reader *reader, const char path[], int64_t vectorSize)
{
  Text *text = &reader->text;

  reader->form = BinaryDetect(&reader->source) ? FORM_BINARY : FORM_MARKET;
  if (reader->form == FORM_BINARY) return BinaryReadHeader(&reader->binary, &reader->source, path, vectorSize >= 0, &reader->header);
  TextStart(text, &reader->source);
  if (MarketFindBanner(text)) return MarketReadHeader(&reader->market, text, &reader->header);
  if (vectorSize < 0) return RefuseMissingBanner(text);
  reader->form   = FORM_PLAIN;
  reader->plain  = (Plain){.text = text};
  reader->header = (Header){.rows = vectorSize, .columns = 1, .entries = vectorSize, .isDense = true};
  return !reader->source.refusal->text[0];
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

  if (!SourceOpen(source, path, refusal) || !CheckFormat(source)) return false;
  if (ArchiveDetect(source) && !ArchiveEnter(source, wantVector ? "_b.mtx" : ".mtx")) return false;
  if (!ReadHeader(reader, path, vectorSize)) return false;
  memcpy(header->name, source->name, sizeof header->name);

  if (reader->form != FORM_PLAIN && header->entries > HARMLESS_SIZE && header->entries > SourceCapacity(source) / MIN_ENTRY_BYTES)
    return RefuseHeader(reader, "the count of %" PRId64 " entries is too large for a file of %" PRId64 " bytes; is it truncated?",
                        header->entries, source->fileBytes);
  if (header->isComplex && !PetscDefined(USE_COMPLEX))
    return Refuse(refusal, header->name, 0, "the file is complex, but this PETSc is real; build RPipe with a complex PETSc");
  return wantVector ? CheckVectorShape(reader, vectorSize) : CheckMatrixShape(reader);
}

static bool ReadEnd(Reader *reader)
{
  if (reader->form == FORM_MARKET) return MarketReadEnd(&reader->market, &reader->header);
  return reader->form == FORM_PLAIN ? PlainReadEnd(&reader->plain, &reader->header) : BinaryReadEnd(&reader->binary, &reader->header);
}

bool ReaderNext(Reader *reader, FileEntry *entry)
{
  const Header *header = &reader->header;

  if (reader->done < header->entries) {
    const int64_t done = reader->done++;

    if (reader->form == FORM_MARKET) return MarketReadEntry(&reader->market, header, done, entry);
    if (reader->form == FORM_PLAIN) return PlainReadEntry(&reader->plain, header, done, entry);
    return BinaryReadEntry(&reader->binary, header, done, entry);
  }
  if (ReadEnd(reader)) SourceVerifyRest(&reader->source);
  return false;
}

void ReaderClose(Reader *reader)
{
  SourceClose(&reader->source);
  SourceClose(&reader->binary.columns);
  SourceClose(&reader->binary.values);
}
