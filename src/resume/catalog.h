/*
  What earlier launches stored, and which of it belongs to today's solve. Every rank has the same catalog, so all choose alike
  without a message.

  The system decides, and the order of the solves only breaks ties. Ties are common: near a steady state one step's system is the
  next one's up to rounding, and only its own solution gives the undisturbed run's bits.
*/
#ifndef RPIPE_CATALOG_H
#define RPIPE_CATALOG_H

#include "resume/statefile.h"

typedef struct {
  uint64_t          id;
  const RPipeEntry *entries; /* by serial, and for one solve the most advanced first */
  PetscInt          count;
  RPipeKinship      kinship; /* of the nearest job that has written to it */
  PetscBool         renumbered;
  PetscBool         sameOrigin, identicalOrigin; /* it began with today's first solve: up to rounding, or bit for bit */
} RPipeRun;

typedef struct RPipeKey RPipeKey;

/* It never changes once it is made. */
typedef struct {
  RPipeEntry *entries;
  RPipeKey   *keys;
  PetscInt    entryCount, runCount;
  RPipeRun   *runs;
} RPipeCatalog;

/* Takes the entries over. Today's first solve is the origin. */
PetscErrorCode RPipeCatalogCreate(RPipeEntry *entries, PetscInt count, const RPipeOwnJob *job, const RPipeOrigin *origin,
                                  RPipeCatalog *catalog);
PetscErrorCode RPipeCatalogDestroy(RPipeCatalog *catalog);

/* Where today's solves stand among the stored ones. */
typedef struct {
  const RPipeRun *run;      /* that today's launch continues, or NULL */
  PetscInt64      position; /* the serial in it of today's solve, or 0 before the first */
  PetscBool       exact;    /* the latest match was bit for bit, so the program seems repeatable */
  PetscInt64      hint;     /* the serial of the previous solve's match, if that was out of order */
  PetscInt64     *passed;   /* for each run, the highest serial that today's solves have left behind; for PetscFree() */
} RPipeCursor;

/* Before the first solve, or else beyond all that is stored. It never enters the run of another job. */
PetscErrorCode RPipeCursorCreate(const RPipeCatalog *catalog, PetscBool atEnd, RPipeCursor *cursor);

/* Moves on to just after a serial. If the launch has jumped there, the job's longest run is followed, whatever its origin. */
void RPipeCursorSeek(const RPipeCatalog *catalog, RPipeCursor *cursor, PetscInt64 serial, PetscBool jumped);

/* The entries of one stored solve. */
typedef struct {
  const RPipeRun   *run;
  const RPipeEntry *entries;
  PetscInt          count;
} RPipeMatch;

/* Called once for each solve of the launch, in order. It changes only the cursor. The count is 0 if nothing matches. */
RPipeMatch RPipeCatalogMatch(const RPipeCatalog *catalog, RPipeCursor *cursor, const RPipeIdentity *identity);

/* Whether a run other than the followed one, or the rest of that one, could still match. */
PetscBool RPipeCatalogHasPending(const RPipeCatalog *catalog, const RPipeCursor *cursor);
/* What a match would expect next. */
RPipeMatch RPipeCatalogNext(const RPipeCursor *cursor);
/* A solve of another job, of which some entry is a repeat of today's. */
RPipeMatch RPipeCatalogMatchOtherJobs(const RPipeCatalog *catalog, const RPipeEntry *today);

/* Whether today's solve would come to that entry by itself, to rounding. */
PetscBool RPipeIsRepeat(const RPipeEntry *today, const RPipeEntry *entry);
/* An entry of an older version counts as having it. */
PetscBool RPipeHasSamePreconditioner(const RPipeEntry *today, const RPipeEntry *entry);

static inline PetscInt64 RPipeLastSerial(const RPipeRun *run)
{
  return run->entries[run->count - 1].serial;
}

#endif
