/* The Matrix Market format: a banner, a line of sizes, and a line for each entry. */
#include "tools/matrixio/reader.h"

enum {
  OBJECT_MATRIX,
  OBJECT_VECTOR
};
enum {
  FORMAT_COORDINATE,
  FORMAT_ARRAY
};
enum {
  FIELD_PATTERN,
  FIELD_COMPLEX
};
static const char *const OBJECTS[]    = {"matrix", "vector", NULL};
static const char *const FORMATS[]    = {"coordinate", "array", NULL};
static const char *const FIELDS[]     = {"pattern", "complex", "real", "double", "integer", "unsigned-integer", NULL};
static const char *const SYMMETRIES[] = {"general", "symmetric", "hermitian", "skew-symmetric", NULL};

static bool Choose(Text *text, int word, const char *const choices[], const char expected[], int *choice)
{
  if (word >= text->wordCount) return TextRefuse(text, "the banner ends where it should say %s", expected);
  for (*choice = 0; choices[*choice]; ++*choice)
    if (!strcasecmp(text->words[word], choices[*choice])) return true;
  return TextRefuse(text, "the banner says '%.40s' where it should say %s", text->words[word], expected);
}

bool MarketFindBanner(Text *text)
{
  while (TextAtComment(text) && TextNextLine(text, false)) {
    const char *first = text->words[0];

    if (first[0] == '%' && !strcasecmp(first + strspn(first, "%"), "MatrixMarket")) return true;
    if (TextIsSheetError(first)) TextSkip(text, text->line, first);
  }
  return false;
}

static bool ReadSize(Text *text, int word, const char what[], int64_t *size)
{
  if (!TextInteger(text, word, what, size)) return false;
  return *size >= 0 || TextRefuse(text, "the %s %" PRId64 " is negative", what, *size);
}

/* The values that an array lists: all of them, or one triangle. */
static bool CountArrayEntries(Text *text, Header *header)
{
  if (__builtin_mul_overflow(header->rows, header->columns, &header->entries))
    return TextRefuse(text, "an array of %" PRId64 " by %" PRId64 " is too large", header->rows, header->columns);
  if (header->symmetry == SYMMETRY_GENERAL) return true;
  header->entries = (header->entries - header->rows) / 2 + (header->symmetry == SYMMETRY_SKEW ? 0 : header->rows);
  return true;
}

static bool ReadLineOfSizes(Text *text, int dimensions, Header *header)
{
  const int expected = dimensions + !header->isDense;

  if (!TextNextLine(text, true)) return TextRefuse(text, "the file is truncated: it ends before the line of sizes");
  if (text->wordCount != expected)
    return TextRefuse(text, "expected the sizes 'ROWS%s%s'", dimensions == 2 ? " COLUMNS" : "", header->isDense ? "" : " ENTRIES");
  header->line    = text->line;
  header->columns = 1;
  if (!ReadSize(text, 0, "number of rows", &header->rows)) return false;
  if (dimensions == 2 && !ReadSize(text, 1, "number of columns", &header->columns)) return false;
  if (header->symmetry != SYMMETRY_GENERAL && header->rows != header->columns)
    return TextRefuse(text, "a %s matrix of %" PRId64 " by %" PRId64 " is not square", SYMMETRIES[header->symmetry], header->rows,
                      header->columns);
  return header->isDense ? CountArrayEntries(text, header) : ReadSize(text, dimensions, "number of entries", &header->entries);
}

bool MarketReadHeader(Market *market, Text *text, Header *header)
{
  int object = 0, format = 0, field = 0, symmetry = SYMMETRY_GENERAL;

  market->text = text;
  if (!Choose(text, 1, OBJECTS, "matrix or vector", &object) || !Choose(text, 2, FORMATS, "coordinate or array", &format) ||
      !Choose(text, 3, FIELDS, "real, integer, pattern or complex", &field))
    return false;
  if (object == OBJECT_MATRIX && !Choose(text, 4, SYMMETRIES, "general, symmetric, hermitian or skew-symmetric", &symmetry)) return false;
  if (format == FORMAT_ARRAY && field == FIELD_PATTERN) return TextRefuse(text, "an array cannot be a pattern");

  const int dimensions = object == OBJECT_MATRIX ? 2 : 1;
  header->symmetry     = (Symmetry)symmetry;
  header->isDense      = format == FORMAT_ARRAY;
  header->isComplex    = field == FIELD_COMPLEX;
  market->indexWords   = header->isDense ? 0 : dimensions;
  market->valueWords   = field == FIELD_PATTERN ? 0 : 1 + header->isComplex;
  market->row          = symmetry == SYMMETRY_SKEW;
  return ReadLineOfSizes(text, dimensions, header);
}

static bool ReadIndex(Text *text, int word, const char what[], int64_t size, int64_t *index)
{
  if (!TextInteger(text, word, what, index)) return false;
  if (*index < 1 || *index > size) return TextRefuse(text, "the %s %" PRId64 " is out of the range 1 to %" PRId64, what, *index, size);
  --*index;
  return true;
}

/* An array runs down the columns, from the diagonal if it lists one triangle. */
static void TakeArrayPosition(Market *market, const Header *header, FileEntry *entry)
{
  entry->row    = market->row;
  entry->column = market->column;
  if (++market->row < header->rows) return;
  market->column++;
  market->row = header->symmetry == SYMMETRY_GENERAL ? 0 : market->column + (header->symmetry == SYMMETRY_SKEW);
}

static bool RefuseWordCount(Market *market)
{
  static const char *const indices[] = {"", " ROW", " ROW COLUMN"}, *const values[] = {"", " VALUE", " REAL IMAGINARY"};
  Text      *text       = market->text;
  const bool cut        = text->ended && text->wordCount < market->indexWords + market->valueWords;
  char       found[100] = "";

  for (int i = 0; i < text->wordCount; i++) snprintf(found + strlen(found), sizeof found - strlen(found), i ? " %s" : "%s", text->words[i]);
  return TextRefuse(text, "%sexpected%s%s, but found '%s'", cut ? "the file is truncated: " : "", indices[market->indexWords],
                    values[market->valueWords], found);
}

bool MarketReadEntry(Market *market, const Header *header, int64_t done, FileEntry *entry)
{
  Text *text = market->text;

  if (!TextNextLine(text, true))
    return TextRefuse(text, "the file is truncated: it ends after %" PRId64 " of %" PRId64 " entries", done, header->entries);
  if (text->wordCount != market->indexWords + market->valueWords) return RefuseWordCount(market);
  *entry = (FileEntry){.line = text->line, .real = 1};
  if (header->isDense) TakeArrayPosition(market, header, entry);
  if (market->indexWords > 0 && !ReadIndex(text, 0, "row index", header->rows, &entry->row)) return false;
  if (market->indexWords > 1 && !ReadIndex(text, 1, "column index", header->columns, &entry->column)) return false;
  if (market->valueWords > 0 && !TextReal(text, market->indexWords, &entry->real)) return false;
  if (market->valueWords > 1 && !TextReal(text, market->indexWords + 1, &entry->imaginary)) return false;
  if (header->symmetry == SYMMETRY_SKEW && entry->row == entry->column && (entry->real != 0 || entry->imaginary != 0))
    return TextRefuse(text, "a skew-symmetric matrix cannot have %.40s on its diagonal", text->words[text->wordCount - 1]);
  return true;
}

bool MarketReadEnd(Market *market, const Header *header)
{
  if (!TextNextLine(market->text, true)) return true;
  return TextRefuse(market->text, "there are more entries than the %" PRId64 " that line %" PRId64 " declares", header->entries,
                    header->line);
}
