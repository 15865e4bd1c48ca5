/* Lines, words and numbers. Matrix Market data is ASCII, so decoding only narrows: any other character becomes '?'. */
#include <ctype.h>
#include <errno.h>
#include <math.h>
#include "tools/matrixio/reader.h"

enum {
  DOS_END_OF_FILE          = 0x1A,
  NO_BREAK_SPACE           = 0xA0, /* comes with text copied from a web page */
  NO_BREAK_SPACE_UTF8_LEAD = 0xC2
};

void TextStart(Text *text, Source *source)
{
  static const struct {
    const char *bytes;
    int         length, unitBytes;
    bool        bigEndian;
  } marks[] = {
    {"\xFF\xFE\0\0", 4, 4, false}, {"\0\0\xFE\xFF", 4, 4, true},  {"\xFF\xFE", 2, 2, false},
    {"\xFE\xFF", 2, 2, true},      {"\xEF\xBB\xBF", 3, 1, false},
  };
  const unsigned char *head = source->head;

  /* UTF-16 without a mark shows in the zero half of its first characters. */
  text->source    = source;
  text->pending   = -1;
  text->unitBytes = source->headBytes >= 4 && ((!head[0] && !head[2]) || (!head[1] && !head[3])) ? 2 : 1;
  text->bigEndian = !head[0];
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(marks); i++) {
    if (memcmp(head, marks[i].bytes, marks[i].length) != 0) continue;
    text->unitBytes = marks[i].unitBytes;
    text->bigEndian = marks[i].bigEndian;
    SourceSkip(source, marks[i].length);
    break;
  }
}

static bool Refill(Text *text)
{
  const size_t width = (size_t)text->unitBytes;

  text->next = 0;
  text->end  = SourceRead(text->source, text->buffer, sizeof text->buffer) / width;
  for (size_t i = 0; width > 1 && i < text->end; i++) {
    uint32_t unit = 0;

    for (size_t k = 0; k < width; k++) unit = unit << 8 | text->buffer[i * width + (text->bigEndian ? k : width - 1 - k)];
    text->buffer[i] = unit < 0x80 || unit == NO_BREAK_SPACE ? (unsigned char)unit : '?';
  }
  text->ended = !text->end;
  return !text->ended;
}

/* The next character. LF, CR, CRLF and the end of the file all come as '\n'. */
static inline int NextCharacter(Text *text)
{
  const int pending = text->pending;

  text->pending = -1;
  if (pending >= 0) return pending;
  for (;;) {
    if (text->next == text->end && !Refill(text)) return '\n';
    const int  character = text->buffer[text->next++];
    const bool skip      = character == '\n' && text->afterReturn;

    text->afterReturn = character == '\r';
    if (!skip) return character == '\r' ? '\n' : character;
  }
}

static inline bool IsBlank(int character)
{
  if (character > ' ') return character == NO_BREAK_SPACE || character == NO_BREAK_SPACE_UTF8_LEAD;
  return character == ' ' || character == '\t' || character == '\f' || character == '\v' || character == DOS_END_OF_FILE;
}

static inline bool StartsComment(int character)
{
  return character == '%' || character == '#';
}

static inline char Narrow(int character)
{
  return (char)(character > ' ' && character < 0x7F ? character : '?');
}

static bool SplitLine(Text *text, bool skipComments)
{
  const char *limit     = text->storage + sizeof text->storage - 1;
  char       *out       = text->storage;
  int         character = NextCharacter(text);

  text->wordCount = 0;
  while (character != '\n') {
    if (IsBlank(character)) character = NextCharacter(text);
    else if (text->wordCount == TEXT_MAX_WORDS || (skipComments && StartsComment(character))) break;
    else {
      text->words[text->wordCount++] = out;
      for (; character != '\n' && !IsBlank(character); character = NextCharacter(text)) {
        if (out >= limit) return TextRefuse(text, "the line is too long to be Matrix Market data");
        *out++ = Narrow(character);
      }
      *out++ = 0;
    }
  }
  while (character != '\n') character = NextCharacter(text);
  return true;
}

/* Moves to the next line that has a word, and keeps its first TEXT_MAX_WORDS. At the end, text->line stays on the last such line. */
bool TextNextLine(Text *text, bool skipComments)
{
  const int64_t previous = text->line;

  while (!text->ended) {
    text->line++;
    if (!SplitLine(text, skipComments) || text->source->refusal->text[0]) return false;
    if (text->wordCount) return true;
  }
  text->line = previous;
  return false;
}

void TextSkip(Text *text, int64_t line, const char word[])
{
  Skipped *skipped = &text->skipped;

  skipped->count++;
  if (TextIsSheetError(skipped->word) || (skipped->followsValue && !TextIsSheetError(word))) return;
  skipped->line         = line;
  skipped->followsValue = text->hasValue;
  snprintf(skipped->word, sizeof skipped->word, "%.*s", (int)strcspn(word, ",;"), word);
}

bool TextIsSheetError(const char word[])
{
  return word[0] == '#' && isupper(word[1]) && (isupper(word[2]) || word[2] == '/');
}

bool TextAtComment(Text *text)
{
  const int64_t previous = text->line;
  int           character;

  while (IsBlank(character = NextCharacter(text)) || (character == '\n' && !text->ended))
    if (character == '\n') TextSkip(text, ++text->line, "");
  if (text->ended) text->line = previous;
  else text->pending = character;
  return StartsComment(character);
}

/* Quotes and square brackets only wrap the cells. Round ones may stand for a minus sign. */
static bool IsPadding(int character)
{
  return IsBlank(character) || (character && strchr("\"[]", character));
}

static bool EndsCell(int character)
{
  return character == '\n' || character == ',' || character == ';' || IsPadding(character) || StartsComment(character);
}

/* Reads to the end of the line. */
static void SkipComment(Text *text, int64_t line, int character)
{
  char word[sizeof text->skipped.word] = "";

  for (size_t length = 0; length < sizeof word - 1 && character != '\n' && !IsPadding(character); character = NextCharacter(text))
    word[length++] = Narrow(character);
  if (TextIsSheetError(word)) TextSkip(text, line, word);
  while (character != '\n') character = NextCharacter(text);
}

bool TextNextCell(Text *text, int *separator, int *emptyCells)
{
  int64_t line      = text->line + !text->inLine;
  int     character = NextCharacter(text), marks = 0; /* the commas and semicolons since the last cell or line */
  size_t  length = 0;

  *separator = text->inLine ? ' ' : '\n';
  for (; EndsCell(character); character = NextCharacter(text)) {
    const bool isComment = StartsComment(character);

    if (isComment) SkipComment(text, line, character);
    if (isComment || character == '\n') {
      if (*separator != '\n') text->emptyEnds += marks;
      else if (!isComment && !text->ended) TextSkip(text, line, "");
      if (text->ended) return false;
      line++;
      marks      = 0;
      *separator = '\n';
    } else if ((character == ',' || character == ';') && !marks++ && *separator != '\n') *separator = character;
  }
  if (*separator == '\n') text->emptyEnds = marks;
  text->line   = line;
  text->inLine = true;
  for (; !EndsCell(character); character = NextCharacter(text)) {
    if (length == sizeof text->storage - 1) return TextRefuse(text, "the word is too long to be a number");
    text->storage[length++] = Narrow(character);
  }
  text->storage[length] = 0;
  text->words[0]        = text->storage;
  text->pending         = character;
  *emptyCells           = PetscMax(marks - 1, 0);
  return !text->source->refusal->text[0];
}

bool TextInteger(Text *text, int word, const char what[], int64_t *value)
{
  char *end;

  errno  = 0;
  *value = strtoll(text->words[word], &end, 10);
  if (*end) return TextRefuse(text, "the %s '%.40s' is not a whole number", what, text->words[word]);
  if (errno) return TextRefuse(text, "the %s %.40s is too large", what, text->words[word]);
  return true;
}

/* Fortran writes 1.5D+03, and drops the letter from an exponent of three digits: 1.5-100. rest is what strtod() left. */
static bool ParseFortranReal(const char word[], const char rest[], double *value)
{
  const bool lettered = *rest == 'D' || *rest == 'd';
  const bool bare     = (*rest == '+' || *rest == '-') && strlen(rest) == 4 && strchr(word, '.');
  char       standard[256], *end;

  if (!lettered && !bare) return false;
  if (snprintf(standard, sizeof standard, "%.*se%s", (int)(rest - word), word, rest + lettered) >= (int)sizeof standard) return false;
  *value = strtod(standard, &end);
  return !*end;
}

bool TextReal(Text *text, int word, double *value)
{
  const char *digits = text->words[word];
  char       *rest;

  *value = strtod(digits, &rest);
  if (*rest && strchr(rest, ','))
    return TextRefuse(text, "the value '%.40s' has a comma; write a decimal point, and no separator of thousands", digits);
  if (*rest && !ParseFortranReal(digits, rest, value)) return TextRefuse(text, "the value '%.40s' is not a number", digits);
  if (!isfinite((PetscReal)*value)) return TextRefuse(text, "the value '%.40s' is not finite", digits);
  return true;
}
