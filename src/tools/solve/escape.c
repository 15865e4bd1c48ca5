/* A file name is any bytes, but JSON and XML must be valid UTF-8. */
#include "tools/solve/solve.h"

#define REPLACEMENT_CHARACTER "\xEF\xBF\xBD"

/* The bytes of the first character, or 0 if they are not UTF-8 for a character that XML allows. */
static int CharacterBytes(const unsigned char text[])
{
  static const unsigned smallest[] = {0, 0, 0x80, 0x800, 0x10000};
  const int             bytes      = text[0] >= 0xF0 ? 4 : text[0] >= 0xE0 ? 3 : 2;
  unsigned              code       = text[0] & 0xFFU >> (bytes + 1);

  if (text[0] < 0x80) return 1;
  if (text[0] < 0xC0 || text[0] >= 0xF8) return 0;
  for (int i = 1; i < bytes; i++) {
    if ((text[i] & 0xC0) != 0x80) return 0;
    code = code << 6 | (text[i] & 0x3FU);
  }
  const bool isSurrogate = code >= 0xD800 && code <= 0xDFFF;
  return code < smallest[bytes] || code > 0x10FFFF || isSurrogate || code == 0xFFFE || code == 0xFFFF ? 0 : bytes;
}

static void Escape(FILE *file, const char text[], void (*writeASCII)(FILE *, char))
{
  while (*text) {
    const int bytes = CharacterBytes((const unsigned char *)text);

    if (bytes == 0) fputs(REPLACEMENT_CHARACTER, file);
    else if (bytes == 1) writeASCII(file, *text);
    else fwrite(text, 1, (size_t)bytes, file);
    text += bytes ? bytes : 1;
  }
}

static void WriteForJSON(FILE *file, char character)
{
  if (character < ' ') fprintf(file, "\\u%04x", character);
  else fprintf(file, character == '"' || character == '\\' ? "\\%c" : "%c", character);
}

static void WriteForXML(FILE *file, char character)
{
  if (character < ' ') fputs(REPLACEMENT_CHARACTER, file);
  else fprintf(file, strchr("<>&\"'", character) ? "&#%d;" : "%c", character);
}

void EscapeJSON(FILE *file, const char text[])
{
  Escape(file, text, WriteForJSON);
}

void EscapeXML(FILE *file, const char text[])
{
  Escape(file, text, WriteForXML);
}
