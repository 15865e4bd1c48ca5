/* The serial half of reading: one process turns a file of any form into a header and a stream of entries. */
#ifndef MATRIXIO_READER_H
#define MATRIXIO_READER_H

#include <stdbool.h>
#include <stdint.h>
#include <zlib.h>
#include "compat.h"

/* Why the input is refused; empty while it is not. The first cause stays. */
typedef struct {
  char text[1000];
} Refusal;

/* Records "NAME, line LINE: CAUSE", without the line if it is 0. Returns false. */
__attribute__((format(printf, 4, 5))) bool Refuse(Refusal *refusal, const char name[], int64_t line, const char format[], ...);

/* gunzip.c. A read gives fewer bytes than asked only when the state or the error says why. */
typedef struct {
  FILE    *file;
  bool     isPacked;
  z_stream stream;
  enum {
    GUNZIP_READING,
    GUNZIP_ENDED,
    GUNZIP_TRUNCATED,
    GUNZIP_CORRUPT
  } state;
  int           error; /* the errno of a failed read, or 0 */
  unsigned char packed[1 << 15];
} Gunzip;

bool   GunzipOpen(Gunzip *gunzip, const char path[]); /* sets errno if it fails */
size_t GunzipRead(Gunzip *gunzip, void *buffer, size_t bytes);
bool   GunzipRewind(Gunzip *gunzip);
void   GunzipClose(Gunzip *gunzip);

/* source.c: the bytes of a plain or gzip file, or of one member of an archive. */
enum {
  SOURCE_PEEK_BYTES = 512,
  SOURCE_NAME_BYTES = 600
};
typedef struct {
  Gunzip        file;
  char          name[SOURCE_NAME_BYTES]; /* for messages */
  Refusal      *refusal;
  int64_t       fileBytes; /* -1 for a pipe */
  int64_t       left;      /* bytes that may still be read */
  bool          inArchive;
  unsigned char head[SOURCE_PEEK_BYTES]; /* the first bytes, read ahead to tell the form, padded with zeros */
  size_t        headNext, headBytes;
} Source;

bool    SourceOpen(Source *source, const char path[], Refusal *refusal);
void    SourcePeek(Source *source);
size_t  SourceRead(Source *source, void *buffer, size_t bytes);
bool    SourceSkip(Source *source, int64_t bytes);
int64_t SourceCapacity(const Source *source);
void    SourceVerifyRest(Source *source);
void    SourceClose(Source *source);

/* foreign.c: what a file that cannot be read is and how to convert it, or NULL. A member of an archive goes by its name. */
const char *ForeignFormat(const Source *source);
const char *ForeignMember(const char name[]);

/* archive.c: tar files. */
bool ArchiveDetect(const Source *source);
bool ArchiveEnter(Source *source, const char suffix[]);

/* text.c: lines of words, whatever the encoding and the line ends. */
enum {
  TEXT_MAX_WORDS = 6
};
/* Blank lines, comments and titles: what was passed over, and may have been meant as a value. */
typedef struct {
  int64_t count;
  int64_t line; /* of the first one after a value, or else of the last before the values */
  char    word[41];
  bool    followsValue;
} Skipped;

typedef struct {
  Source       *source;
  int           unitBytes; /* 1, or 2 for UTF-16, or 4 for UTF-32 */
  bool          bigEndian, afterReturn, ended;
  int           pending;   /* a character that was read ahead, or -1 */
  bool          inLine;    /* TextNextCell() has given a cell of this line */
  int           emptyEnds; /* the empty cells at the start and the end of that line */
  bool          hasValue;
  Skipped       skipped;
  unsigned char buffer[1 << 15];
  size_t        next, end;
  int64_t       line;
  int           wordCount;
  char         *words[TEXT_MAX_WORDS];
  char          storage[2048];
} Text;

void TextStart(Text *text, Source *source);
bool TextNextLine(Text *text, bool skipComments);
/* Moves to the first character of the next line that has one. Returns whether that starts a comment. */
bool TextAtComment(Text *text);
/* Makes the next cell the only word. Before it stood the separator ('\n', ',', ';' or ' '), and so many empty cells of its line. */
bool TextNextCell(Text *text, int *separator, int *emptyCells);
/* Notes a cell that is passed over. The word is "" for an empty one. */
void TextSkip(Text *text, int64_t line, const char word[]);
/* Whether the start of a comment is rather a spreadsheet's error, such as #N/A or #DIV/0!. */
bool TextIsSheetError(const char word[]);
bool TextInteger(Text *text, int word, const char what[], int64_t *value);
bool TextReal(Text *text, int word, double *value);
#define TextRefuse(text, ...) Refuse((text)->source->refusal, (text)->source->name, (text)->line, __VA_ARGS__)

typedef enum {
  SYMMETRY_GENERAL,
  SYMMETRY_SYMMETRIC,
  SYMMETRY_HERMITIAN,
  SYMMETRY_SKEW
} Symmetry;

typedef struct {
  int64_t  rows, columns, entries;
  int64_t  line; /* of the sizes */
  Symmetry symmetry;
  bool     isDense, isComplex;
  char     name[SOURCE_NAME_BYTES];
} Header;

/* One entry as the file gives it, with indices from 0. The line is 0 in a binary file. */
typedef struct {
  int64_t row, column, line;
  double  real, imaginary;
} FileEntry;

/* market.c: Matrix Market. */
typedef struct {
  Text   *text;
  int     indexWords, valueWords;
  int64_t row, column; /* of an array's next value */
} Market;

/* Passes the comments up to the banner. If there is none, the text stays at the first line that is no comment. */
bool MarketFindBanner(Text *text);
bool MarketReadHeader(Market *market, Text *text, Header *header);
bool MarketReadEntry(Market *market, const Header *header, int64_t done, FileEntry *entry);
bool MarketReadEnd(Market *market, const Header *header);

/* plain.c: a column or a row of numbers. */
typedef struct {
  Text *text;
  bool  isRow;
  int   separator; /* of the row */
  char  title[41]; /* the first word of the last line that was taken for one */
} Plain;

bool PlainReadEntry(Plain *plain, const Header *header, int64_t done, FileEntry *entry);
bool PlainReadEnd(Plain *plain, const Header *header);

/* binary.c: PETSc's binary format. It stores row lengths, columns and values apart, so each has its own cursor. */
typedef struct {
  Source *lengths, columns, values;
  int     indexBytes;
  int64_t row, leftInRow;
} Binary;

bool BinaryDetect(const Source *source);
bool BinaryReadHeader(Binary *binary, Source *source, const char path[], bool wantVector, Header *header);
bool BinaryReadEntry(Binary *binary, const Header *header, int64_t done, FileEntry *entry);
bool BinaryReadEnd(Binary *binary, const Header *header);

/* reader.c: any format. The Reader starts zeroed, and is closed whether or not it opened. */
typedef struct {
  Source  source;
  Header  header;
  int64_t done; /* entries read */
  enum {
    FORM_MARKET,
    FORM_PLAIN,
    FORM_BINARY
  } form;
  Text   text;
  Market market;
  Plain  plain;
  Binary binary;
} Reader;

/* vectorSize is the size of the vector wanted, or -1 for a square matrix. */
bool ReaderOpen(Reader *reader, const char path[], int64_t vectorSize, Refusal *refusal);
/* False at the end of the file, or on a refusal. */
bool ReaderNext(Reader *reader, FileEntry *entry);
void ReaderClose(Reader *reader);

#endif
