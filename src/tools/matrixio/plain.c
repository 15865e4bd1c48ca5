/*
  A vector as a plain column or row of numbers, under an optional title. The file states no size, and a comma may be a separator or
  a decimal mark, so whatever is not exactly one column or one row of the wanted size is refused.
*/
#include "tools/matrixio/reader.h"

static bool StartsAsNumber(const char word[])
{
  char *rest;

  word += *word == '(';
  (void)strtod(word, &rest);
  return rest != word && (!strchr("iInN", *word) || !*rest); /* "index" and "nan_count" are titles */
}

/* Semicolons and tabs separate the cells of a spreadsheet that writes decimal commas. */
static bool CheckSeparator(Plain *plain, int separator)
{
  Text *text = plain->text;

  if (!plain->separator) plain->separator = separator;
  if (separator == plain->separator) return true;
  return TextRefuse(text, "the row mixes separators before '%.40s'; write a decimal point, not a comma, and no separator of thousands",
                    text->words[0]);
}

/* Moves to the next number. False at the end of the file, or on a refusal. */
static bool NextNumber(Plain *plain, int64_t done)
{
  Text *text = plain->text;
  int   separator, cellsSkipped;

  if (!TextNextCell(text, &separator, &cellsSkipped)) return false;
  while (!done && !StartsAsNumber(text->words[0])) {
    snprintf(plain->title, sizeof plain->title, "%.40s", text->words[0]);
    do {
      TextSkip(text, text->line, plain->title);
      if (!TextNextCell(text, &separator, &cellsSkipped)) return false;
    } while (separator != '\n');
  }
  text->hasValue = true;
  if (done == 1) plain->isRow = separator != '\n';
  if (done && plain->isRow != (separator != '\n'))
    return TextRefuse(text,
                      "there are several rows and columns at '%.40s'; b must be one column or one row, with no index, and with "
                      "decimal points, not commas",
                      text->words[0]);
  if (separator == '\n') return true;
  if (cellsSkipped) return TextRefuse(text, "the cell before '%.40s' is empty", text->words[0]);
  return CheckSeparator(plain, separator);
}

/* NumPy writes (1+2j), and MATLAB 1+2i. */
static bool ReadComplex(Text *text, FileEntry *entry)
{
  char *word = text->words[0], *middle, *end;

  const char *unit = *word == '(' ? "j)" : strchr(word, 'j') ? "j" : "i";

  entry->real      = strtod(word + (*word == '('), &middle);
  entry->imaginary = strtod(middle, &end);
  if (end == middle || !strchr("+-", *middle) || strcmp(end, unit) != 0 || !isfinite(entry->real) || !isfinite(entry->imaginary))
    return TextRefuse(text, "the value '%.40s' is not a finite number such as -3 or 1+2j", word);
  if (entry->imaginary == 0 || PetscDefined(USE_COMPLEX)) return true;
  return TextRefuse(text, "the value '%.40s' is complex, but this PETSc is real; build RPipe with a complex PETSc", word);
}

/* If what was passed over can account for the missing values, that is the likelier fault. */
static bool RefuseSize(const Plain *plain, int64_t count, const Header *header)
{
  Text          *text       = plain->text;
  const Skipped *skipped    = &text->skipped;
  const int64_t  missing    = header->rows - count;
  int64_t        line       = text->line;
  char           cause[100] = "the vector has the wrong size: it", after[80] = "";

  if (!line) return TextRefuse(text, "the file is empty");
  if (missing > 0 && (plain->isRow || count == 1) && missing <= text->emptyEnds && !TextIsSheetError(skipped->word))
    strcpy(cause, "the first or last cell is empty, so the vector");
  else if (missing > 0 && (missing <= skipped->count || TextIsSheetError(skipped->word))) {
    line = skipped->line;
    if (*skipped->word) snprintf(cause, sizeof cause, "the value '%s' is not a number, so the vector", skipped->word);
    else strcpy(cause, "the cell is empty, so the vector");
  } else if (*plain->title) snprintf(after, sizeof after, " after the line that starts with '%s'", plain->title);
  return Refuse(text->source->refusal, text->source->name, line, "%s has %" PRId64 " values%s, but the matrix has %" PRId64 " rows", cause,
                count, after, header->rows);
}

static bool ReadValue(Text *text, FileEntry *entry)
{
  return strchr("ij)", text->words[0][strlen(text->words[0]) - 1]) ? ReadComplex(text, entry) : TextReal(text, 0, &entry->real);
}

bool PlainReadEntry(Plain *plain, const Header *header, int64_t done, FileEntry *entry)
{
  Text *text = plain->text;

  if (!NextNumber(plain, done)) return RefuseSize(plain, done, header);
  *entry = (FileEntry){.row = done, .line = text->line};
  return ReadValue(text, entry);
}

bool PlainReadEnd(Plain *plain, const Header *header)
{
  int64_t   count = header->entries;
  FileEntry surplus;

  for (; NextNumber(plain, count); count++)
    if (!ReadValue(plain->text, &surplus)) return false;
  return count == header->entries || RefuseSize(plain, count, header);
}
