/*
  A state file is a sequence of records, each one rank's part of an entry: a finished solve or a checkpoint. A new kind of entry
  goes here. share/doc/state-files.md has the format.
*/
#ifndef RPIPE_STATEFILE_H
#define RPIPE_STATEFILE_H

#include <sys/types.h>
#include "resume/identity.h"
#include "resume/job.h"

#define RPIPE_FILE_MAGIC "RPIPEST\n"

typedef enum {
  RPIPE_ENTRY_CHECKPOINT, /* taken at a replacement */
  RPIPE_ENTRY_INTERIM,    /* a checkpoint between two replacements */
  RPIPE_ENTRY_SOLUTION
} RPipeEntryKind;

/* What all parts have in common. */
typedef struct {
  uint64_t      run; /* shared by the launches that take over from each other */
  uint64_t      unused;
  PetscInt64    stamp;  /* tells the entries of a run apart; a newer one is larger */
  PetscInt64    serial; /* the place of the solve in its run, from 1 */
  PetscInt64    kind, iteration, reason;
  PetscInt64    vectors; /* x, then p, then r */
  PetscInt64    parts;
  uint64_t      settings;     /* a hash of the tolerances and the period */
  double        reportedNorm; /* as the KSP gave it */
  double        residualNorm; /* the 2-norm, or 0 for a solution that its tolerance can confirm */
  RPipeIdentity identity;
  RPipeOrigin   origin;

  /* Zeros in an entry of an older version. */
  RPipeSketch preconditioner; /* applied to the vector that the identity's action sketches */
  RPipeJob    job;
} RPipeEntry;

static inline PetscBool RPipeIsOfOlderVersion(const RPipeEntry *entry)
{
  return (PetscBool) !*entry->job.name;
}

typedef struct {
  char       magic[8];
  uint32_t   version, headerBytes;
  uint64_t   headerChecksum; /* of the rest of the header */
  uint64_t   itemsChecksum;
  PetscInt64 itemBytes;
  PetscInt64 part, firstRow, rows;
  RPipeEntry entry;
} RPipeRecordHeader;

/* Of one iteration. If the program wants eigenvalue estimates, an item of these follows the vectors. */
typedef struct {
  double rho, gamma, alpha, startsAnew;
} RPipeStoredCoefficients;

typedef enum {
  RPIPE_FILE_GOOD,
  RPIPE_FILE_END,
  RPIPE_FILE_DAMAGED, /* ours, and of no use to anyone */
  RPIPE_FILE_FOREIGN  /* of another program or release */
} RPipeFileCondition;

/* The bytes that a record takes. A file needs RPIPE_END_MARK_BYTES more. */
#define RPIPE_END_MARK_BYTES 8
off_t RPipeRecordBytes(const RPipeBuffer *buffer);

/* Writes a record and ends the file there. A kill in the middle leaves it ended before the record. Both return 0 or an errno. */
int RPipeStateFileAppend(int descriptor, off_t offset, const RPipeEntry *entry, const RPipeBuffer *buffer);
int RPipeStateFileClear(int descriptor);

/* Reads the header at an offset, of version 2 or later. What is wrong goes to standard error. */
RPipeFileCondition RPipeStateFileReadHeader(int descriptor, const char path[], off_t offset, RPipeRecordHeader *header);
/* Reads the items of that record into *buffer, which may be one to use again. */
PetscErrorCode RPipeStateFileReadItems(int descriptor, const char path[], off_t offset, const RPipeRecordHeader *header,
                                       RPipeBuffer **buffer, PetscBool *good);

/* For every version. Each moves all of the bytes, and returns 0 or an errno. */
int RPipeReadAll(int descriptor, void *bytes, size_t size, off_t offset);
int RPipeWriteAll(int descriptor, const void *bytes, size_t size, off_t offset);
/* Whether the buffer is a chain of items that starts with the scalars and so many vectors. */
PetscBool RPipeHoldsVectors(const RPipeBuffer *buffer, PetscInt64 vectors);
/* Tells the user that a file is not used. */
void RPipePassOver(const char path[], const char format[], ...) __attribute__((format(printf, 2, 3)));

#endif
