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
  PetscBool         sameJob, sameOrigin, renumbered;
  PetscInt64        passed;   /* the highest serial that today's solves have left behind */
  PetscInt64        position; /* the serial of today's solve, or 0 while that is unknown */
  PetscBool         exact;    /* the latest match was bit for bit, so the program seems repeatable */
  PetscInt64        hint;     /* the serial of the previous solve's match, if that was out of order */
  PetscBool         claimed;  /* not the catalog's to set */
} RPipeRun;

typedef struct RPipeKey RPipeKey;

typedef struct {
  RPipeEntry *entries;
  RPipeKey   *keys;
  PetscInt    entryCount, runCount;
  RPipeRun   *runs;
  RPipeRun   *followed; /* the run that today's launch continues, or NULL */
} RPipeCatalog;

/* Takes the entries over. Today's first solve is the origin. */
PetscErrorCode RPipeCatalogCreate(RPipeEntry *entries, PetscInt count, uint64_t job, const RPipeOrigin *origin, RPipeCatalog *catalog);
PetscErrorCode RPipeCatalogDestroy(RPipeCatalog *catalog);

/* The entries of one stored solve. */
typedef struct {
  RPipeRun         *run;
  const RPipeEntry *entries;
  PetscInt          count;
} RPipeMatch;

/* Called once for each solve of the launch, in order. The count is 0 if nothing matches. */
RPipeMatch RPipeCatalogMatch(RPipeCatalog *catalog, const RPipeIdentity *identity);

static inline PetscInt64 RPipeLastSerial(const RPipeRun *run)
{
  return run->entries[run->count - 1].serial;
}

#endif
