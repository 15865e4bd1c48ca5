/*
  PETSc's binary format, big-endian:

    matrix  MAT_FILE_CLASSID, rows, columns, entries, the length of each row, the column of each entry, the values
    dense   MAT_FILE_CLASSID, rows, columns, -1, the values by rows
    vector  VEC_FILE_CLASSID, rows, the values

  MatLoad() is not used because it trusts the sizes and the indices, and reads only the files of a PETSc with its own
  index width and scalar type.
*/
#include <math.h>
#include <petscmat.h>
#include "tools/matrixio/reader.h"

enum {
  DENSE_ENTRIES  = -1,
  LAST_CLASSID   = 1211299, /* the identifiers of PETSc's objects in files run from VEC_FILE_CLASSID to below this */
  REAL_BYTES     = 8,
  MAX_SIZE_POWER = 56 /* sizes below 2^56 keep every offset within 64 bits */
};

static int64_t Decode(const unsigned char bytes[], int width)
{
  uint64_t bits = 0;

  for (int i = 0; i < width; i++) bits = bits << 8 | bytes[i];
  return width == 4 ? (int32_t)bits : (int64_t)bits;
}

static bool IsClassId(int64_t word)
{
  return word >= VEC_FILE_CLASSID && word <= LAST_CLASSID;
}

bool BinaryDetect(const Source *source)
{
  return IsClassId(Decode(source->head, 4)) || IsClassId(Decode(source->head, 8));
}

static bool RefuseTruncated(Source *source)
{
  return Refuse(source->refusal, source->name, 0, "the PETSc binary file is truncated");
}

static bool ReadWord(Source *source, int width, int64_t *word)
{
  unsigned char bytes[8] = {0};
  const bool    whole    = SourceRead(source, bytes, (size_t)width) == (size_t)width;

  *word = Decode(bytes, width);
  return whole || RefuseTruncated(source);
}

static bool ReadReal(Source *source, double *value)
{
  int64_t    bits;
  const bool whole = ReadWord(source, REAL_BYTES, &bits);

  memcpy(value, &bits, sizeof *value);
  return whole;
}

static bool Reopen(Source *cursor, const Source *source, const char path[], int64_t offset)
{
  SourceClose(cursor);
  return SourceOpen(cursor, path, source->refusal) && (SourceSkip(cursor, offset) || RefuseTruncated(cursor));
}

static bool ReadObjectHeader(Binary *binary, Header *header, bool *isVector)
{
  Source   *source = binary->lengths;
  const int width  = binary->indexBytes;
  int64_t   classId;

  *header = (Header){.columns = 1, .entries = DENSE_ENTRIES};
  if (!ReadWord(source, width, &classId) || !ReadWord(source, width, &header->rows)) return false;
  *isVector = classId == VEC_FILE_CLASSID;
  if (!*isVector && classId != MAT_FILE_CLASSID)
    return Refuse(source->refusal, source->name, 0, "the PETSc object is neither a Mat nor a Vec");
  if (!*isVector && (!ReadWord(source, width, &header->columns) || !ReadWord(source, width, &header->entries))) return false;
  header->isDense = header->entries == DENSE_ENTRIES;
  if (header->isDense && __builtin_mul_overflow(header->rows, header->columns, &header->entries)) header->entries = INT64_MAX;
  if (!((uint64_t)(header->rows | header->columns | header->entries) >> MAX_SIZE_POWER)) return true;
  return Refuse(source->refusal, source->name, 0, "the size %" PRId64 " by %" PRId64 " with %" PRId64 " entries is impossible",
                header->rows, header->columns, header->entries);
}

/* The file does not name its scalar type. Real values are followed by the end of the file, or by another object. */
static bool DetectScalars(Binary *binary, const char path[], int64_t valuesOffset, Header *header, bool *anotherFollows)
{
  Source       *probe = &binary->values;
  unsigned char next[8];

  if (!Reopen(probe, binary->lengths, path, valuesOffset)) return false;
  for (int parts = 1; parts <= 2; parts++) {
    if (!SourceSkip(probe, header->entries * REAL_BYTES - (parts == 2 && header->entries ? (int64_t)sizeof next : 0))) break;
    memset(next, 0, sizeof next);
    const size_t got = SourceRead(probe, next, sizeof next);

    *anotherFollows   = IsClassId(Decode(next, binary->indexBytes));
    header->isComplex = parts == 2;
    if (!got || *anotherFollows) return true;
  }
  return Refuse(probe->refusal, probe->name, 0, "the PETSc binary file is truncated, or its values are not in double precision");
}

/* A vector may come after a matrix, as in the files of PETSc's own examples. */
bool BinaryReadHeader(Binary *binary, Source *source, const char path[], bool wantVector, Header *header)
{
  const int64_t width    = IsClassId(Decode(source->head, 4)) ? 4 : 8;
  bool          isVector = false, anotherFollows = false;

  if (source->fileBytes < 0 || source->inArchive)
    return Refuse(source->refusal, source->name, 0, "a PETSc binary file cannot be read from a pipe or an archive");
  *binary = (Binary){.lengths = source, .indexBytes = (int)width, .row = -1};
  for (int64_t start = 0; ReadObjectHeader(binary, header, &isVector);) {
    const int64_t lengths = start + (isVector ? 2 : 4) * width;
    const int64_t columns = lengths + (header->isDense ? 0 : header->rows * width);
    const int64_t values  = columns + (header->isDense ? 0 : header->entries * width);

    if (!DetectScalars(binary, path, values, header, &anotherFollows)) break;
    if (isVector == wantVector || !anotherFollows || start > 0)
      return Reopen(&binary->columns, source, path, columns) && Reopen(&binary->values, source, path, values);
    start = values + header->entries * REAL_BYTES * (1 + header->isComplex);
    SourceSkip(source, start - lengths);
  }
  return false;
}

static bool RefuseLengths(Binary *binary, const Header *header)
{
  return Refuse(binary->lengths->refusal, header->name, 0, "the lengths of the rows do not add up to the %" PRId64 " entries declared",
                header->entries);
}

static bool NextRow(Binary *binary, const Header *header)
{
  if (++binary->row >= header->rows) return RefuseLengths(binary, header);
  return ReadWord(binary->lengths, binary->indexBytes, &binary->leftInRow) && (binary->leftInRow >= 0 || RefuseLengths(binary, header));
}

static bool ReadPosition(Binary *binary, const Header *header, FileEntry *entry)
{
  while (!binary->leftInRow)
    if (!NextRow(binary, header)) return false;
  binary->leftInRow--;
  entry->row = binary->row;
  if (!ReadWord(&binary->columns, binary->indexBytes, &entry->column)) return false;
  if (entry->column >= 0 && entry->column < header->columns) return true;
  return Refuse(binary->lengths->refusal, header->name, 0, "the column index %" PRId64 " is out of the range 0 to %" PRId64, entry->column,
                header->columns - 1);
}

bool BinaryReadEntry(Binary *binary, const Header *header, int64_t done, FileEntry *entry)
{
  *entry = (FileEntry){.row = done / header->columns, .column = done % header->columns};
  if (!header->isDense && !ReadPosition(binary, header, entry)) return false;
  if (!ReadReal(&binary->values, &entry->real) || (header->isComplex && !ReadReal(&binary->values, &entry->imaginary))) return false;
  if (isfinite((PetscReal)entry->real) && isfinite((PetscReal)entry->imaginary)) return true;
  return Refuse(binary->lengths->refusal, header->name, 0, "the value %g of entry (%" PRId64 ", %" PRId64 ") is not finite",
                entry->real + entry->imaginary, entry->row + 1, entry->column + 1);
}

bool BinaryReadEnd(Binary *binary, const Header *header)
{
  while (!header->isDense && !binary->leftInRow && binary->row + 1 < header->rows)
    if (!NextRow(binary, header)) return false;
  return !binary->leftInRow || RefuseLengths(binary, header);
}
