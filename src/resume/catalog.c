#include "resume/catalog.h"

/* Once a solve has been repeated, the later systems differ by about its tolerance. Their old solutions are still good starts. */
static const double DRIFT = 1e-2;
/* Distances below this are all noise. */
static const double NOISE = 1e-13;

/* Finds the entries with about a given b by bisection. */
struct RPipeKey {
  double            projection;
  const RPipeEntry *entry;
  const RPipeRun   *run;
};

#define COMPARE(a, b) \
  if ((a) != (b)) return (a) < (b) ? -1 : 1

static int CompareEntries(const void *first, const void *second)
{
  const RPipeEntry *a = first, *b = second;

  COMPARE(a->run, b->run);
  COMPARE(a->serial, b->serial);
  COMPARE(b->kind == RPIPE_ENTRY_SOLUTION, a->kind == RPIPE_ENTRY_SOLUTION);
  COMPARE(b->iteration, a->iteration);
  COMPARE(b->stamp, a->stamp);
  return 0;
}

static int CompareKeys(const void *first, const void *second)
{
  const RPipeKey *a = first, *b = second;

  COMPARE(a->projection, b->projection);
  COMPARE(a->entry, b->entry);
  return 0;
}

static double Projection(const RPipeIdentity *identity)
{
  return isfinite(identity->rhs.projections[0]) ? identity->rhs.projections[0] : 0;
}

static void DescribeRun(RPipeRun *run, uint64_t job, const RPipeOrigin *origin)
{
  for (const RPipeEntry *entry = run->entries; entry < run->entries + run->count; entry++) {
    if (job && entry->job == job) run->sameJob = PETSC_TRUE;
    if (RPipeDistance(&origin->identity, &entry->origin.identity) <= RPIPE_ROUNDING) run->sameOrigin = PETSC_TRUE;
    if (RPipeIsIdentical(&origin->identity, &entry->origin.identity)) run->identicalOrigin = PETSC_TRUE;
    if (RPipeIsRenumbered(origin, &entry->origin)) run->renumbered = PETSC_TRUE;
  }
  if (run->sameOrigin) run->renumbered = PETSC_FALSE;
}

static PetscBool IsBetterRun(const RPipeRun *a, const RPipeRun *b)
{
  return (PetscBool)(a->sameJob != b->sameJob ? a->sameJob : RPipeLastSerial(a) > RPipeLastSerial(b));
}

PetscErrorCode RPipeCatalogCreate(RPipeEntry *entries, PetscInt count, uint64_t job, const RPipeOrigin *origin, RPipeCatalog *catalog)
{
  PetscInt distinct = 0, runs = 0;

  PetscFunctionBegin;
  if (count) qsort(entries, count, sizeof *entries, CompareEntries);
  for (PetscInt i = 0; i < count; i++) {
    runs += !distinct || entries[i].run != entries[distinct - 1].run;
    if (!distinct || CompareEntries(&entries[i], &entries[distinct - 1])) entries[distinct++] = entries[i];
  }
  *catalog = (RPipeCatalog){.entries = entries, .entryCount = distinct};
  PetscCall(PetscMalloc2(distinct, &catalog->keys, runs, &catalog->runs));
  for (PetscInt i = 0; i < distinct; i++) {
    if (!i || entries[i].run != entries[i - 1].run)
      catalog->runs[catalog->runCount++] = (RPipeRun){.id = entries[i].run, .entries = &entries[i]};
    catalog->runs[catalog->runCount - 1].count++;
    catalog->keys[i] = (RPipeKey){Projection(&entries[i].identity), &entries[i], &catalog->runs[catalog->runCount - 1]};
  }
  if (distinct) qsort(catalog->keys, distinct, sizeof(RPipeKey), CompareKeys);
  for (PetscInt i = 0; i < catalog->runCount; i++) DescribeRun(&catalog->runs[i], job, origin);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCatalogDestroy(RPipeCatalog *catalog)
{
  PetscFunctionBegin;
  PetscCall(PetscFree(catalog->entries));
  PetscCall(PetscFree2(catalog->keys, catalog->runs));
  *catalog = (RPipeCatalog){0};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCursorCreate(const RPipeCatalog *catalog, PetscBool atEnd, RPipeCursor *cursor)
{
  PetscFunctionBegin;
  *cursor = (RPipeCursor){0};
  PetscCall(PetscCalloc1(catalog->runCount, &cursor->passed));
  for (PetscInt i = 0; i < catalog->runCount; i++) {
    const RPipeRun *run = &catalog->runs[i];

    if (atEnd || run->renumbered) cursor->passed[i] = PETSC_INT64_MAX;
    else if (run->sameOrigin && (!cursor->run || IsBetterRun(run, cursor->run))) cursor->run = run;
  }
  cursor->exact = (PetscBool)(cursor->run && cursor->run->identicalOrigin);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static RPipeMatch EntriesOf(const RPipeRun *run, PetscInt64 serial)
{
  RPipeMatch match = {run, run->entries, 0};
  PetscInt   left  = run->count;

  while (left) {
    const PetscInt half = left / 2;

    if (match.entries[half].serial < serial) {
      match.entries += half + 1;
      left -= half + 1;
    } else left = half;
  }
  while (match.entries + match.count < run->entries + run->count && match.entries[match.count].serial == serial) match.count++;
  return match;
}

static double Nearest(RPipeMatch match, const RPipeIdentity *identity)
{
  double distance = INFINITY;

  for (PetscInt i = 0; i < match.count; i++) distance = fmin(distance, RPipeDistance(identity, &match.entries[i].identity));
  return distance;
}

/* Today's solve is known, and was not stored. In a repeatable program a system that is only close to it is another solve's. */
static PetscBool IsInGap(const RPipeCursor *cursor)
{
  return (PetscBool)(cursor->run && cursor->exact && !EntriesOf(cursor->run, cursor->position).count);
}

/* 0 for the same bits, and then 1 more for each factor of 100. */
static int Grade(const RPipeIdentity *identity, const RPipeEntry *entry, double distance)
{
  return RPipeIsIdentical(identity, &entry->identity) ? 0 : 1 + (int)ceil(log10(fmax(distance / NOISE, 1)) / 2);
}

static PetscBool WinsTie(const RPipeCursor *cursor, const RPipeKey *a, const RPipeKey *b)
{
  if (a->run == b->run) return (PetscBool)(a->entry->serial < b->entry->serial);
  return (PetscBool)(a->run == cursor->run || (b->run != cursor->run && IsBetterRun(a->run, b->run)));
}

/* The nearest entry, up to rounding, that today's solves have not passed; and of equals the earliest. */
static const RPipeKey *Search(const RPipeCatalog *catalog, const RPipeCursor *cursor, const RPipeIdentity *identity)
{
  const RPipeSketch *b     = &identity->rhs;
  const double       scale = b->norm + fabs(b->projections[0]) + fabs(b->projections[1]);
  const double       reach = isfinite(scale) ? RPIPE_ROUNDING * scale : 0, centre = Projection(identity);
  const PetscBool    inGap     = IsInGap(cursor);
  const RPipeKey    *best      = NULL;
  PetscInt           first     = 0;
  int                bestGrade = INT_MAX;

  for (PetscInt end = catalog->entryCount; first < end;) {
    const PetscInt middle = first + (end - first) / 2;

    if (catalog->keys[middle].projection < centre - reach) first = middle + 1;
    else end = middle;
  }
  for (PetscInt i = first; i < catalog->entryCount && catalog->keys[i].projection <= centre + reach; i++) {
    const RPipeKey *key = &catalog->keys[i];

    if (key->entry->serial <= cursor->passed[key->run - catalog->runs] || (inGap && !RPipeIsIdentical(identity, &key->entry->identity)))
      continue;
    const double distance = RPipeDistance(identity, &key->entry->identity);

    if (distance > RPIPE_ROUNDING) continue;
    const int grade = Grade(identity, key->entry, distance);

    if (grade > bestGrade || (best && grade == bestGrade && !WinsTie(cursor, key, best))) continue;
    best      = key;
    bestGrade = grade;
  }
  return best;
}

static RPipeMatch Follow(const RPipeCatalog *catalog, RPipeCursor *cursor, RPipeMatch match, const RPipeIdentity *identity)
{
  *cursor                                   = (RPipeCursor){.run = match.run, .position = match.entries->serial, .passed = cursor->passed};
  cursor->passed[match.run - catalog->runs] = cursor->position;
  for (PetscInt i = 0; i < match.count; i++)
    if (RPipeIsIdentical(identity, &match.entries[i].identity)) cursor->exact = PETSC_TRUE;
  return match;
}

/* Whether a run other than the followed one, or the rest of that one, could still match. */
static PetscBool HasPending(const RPipeCatalog *catalog, const RPipeCursor *cursor)
{
  for (PetscInt i = 0; i < catalog->runCount; i++)
    if (cursor->passed[i] < RPipeLastSerial(&catalog->runs[i])) return PETSC_TRUE;
  return PETSC_FALSE;
}

RPipeMatch RPipeCatalogMatch(const RPipeCatalog *catalog, RPipeCursor *cursor, const RPipeIdentity *identity)
{
  const RPipeRun  *run      = cursor->run;
  const PetscInt64 hint     = cursor->hint;
  const RPipeMatch expected = run ? EntriesOf(run, ++cursor->position) : (RPipeMatch){0};
  const double     distance = Nearest(expected, identity);

  cursor->hint = 0;
  if (run && cursor->position > RPipeLastSerial(run)) cursor->passed[run - catalog->runs] = cursor->position;
  if (expected.count && distance <= RPIPE_ROUNDING) return Follow(catalog, cursor, expected, identity);
  const RPipeKey *found = HasPending(catalog, cursor) ? Search(catalog, cursor, identity) : NULL;

  if (!found) return expected.count && distance <= DRIFT ? Follow(catalog, cursor, expected, identity) : (RPipeMatch){0};
  const RPipeMatch match = EntriesOf(found->run, found->entry->serial);

  /* A program may solve one system again and again, so it takes two matches in a row to show that it has jumped ahead. */
  if (found->run != run || !RPipeIsIdentical(identity, &found->entry->identity) || (hint && found->entry->serial == hint + 1))
    return Follow(catalog, cursor, match, identity);
  cursor->hint = found->entry->serial;
  return match;
}
