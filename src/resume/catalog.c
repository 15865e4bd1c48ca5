#include "resume/catalog.h"

/* Once a solve has been repeated, the later systems differ by about its tolerance. Their old solutions are still good starts. */
static const double DRIFT = 1e-2;
/* Another job's system must agree to this. One that is further off may differ on purpose, as in a study of sensitivities. */
static const double SAME_SYSTEM = 1e-12;
/* A preconditioner may magnify the rounding in A so much. */
static const double MAGNIFICATION = 1e3;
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

static void DescribeRun(RPipeRun *run, const RPipeOwnJob *job, const RPipeOrigin *origin)
{
  PetscBool namesAJob = PETSC_FALSE;

  for (const RPipeEntry *entry = run->entries; entry < run->entries + run->count; entry++) {
    if (!RPipeIsOfOlderVersion(entry)) {
      namesAJob    = PETSC_TRUE;
      run->kinship = PetscMax(run->kinship, RPipeJobKinship(job, &entry->job));
    }
    if (RPipeDistance(&origin->identity, &entry->origin.identity) <= RPIPE_ROUNDING) run->sameOrigin = PETSC_TRUE;
    if (RPipeIsIdentical(&origin->identity, &entry->origin.identity)) run->identicalOrigin = PETSC_TRUE;
    if (RPipeIsRenumbered(origin, &entry->origin)) run->renumbered = PETSC_TRUE;
  }
  if (!namesAJob) run->kinship = RPIPE_RERUN;
  if (run->sameOrigin || run->kinship == RPIPE_OTHER_JOB) run->renumbered = PETSC_FALSE;
}

static PetscBool IsBetterRun(const RPipeRun *a, const RPipeRun *b)
{
  return (PetscBool)(a->kinship != b->kinship ? a->kinship > b->kinship : RPipeLastSerial(a) > RPipeLastSerial(b));
}

PetscErrorCode RPipeCatalogCreate(RPipeEntry *entries, PetscInt count, const RPipeOwnJob *job, const RPipeOrigin *origin,
                                  RPipeCatalog *catalog)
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

    if (atEnd || run->renumbered || run->kinship == RPIPE_OTHER_JOB) cursor->passed[i] = PETSC_INT64_MAX;
    else if (run->sameOrigin && (!cursor->run || IsBetterRun(run, cursor->run))) cursor->run = run;
  }
  cursor->exact = (PetscBool)(cursor->run && cursor->run->identicalOrigin);
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeCursorSeek(const RPipeCatalog *catalog, RPipeCursor *cursor, PetscInt64 serial, PetscBool jumped)
{
  for (PetscInt i = 0; i < catalog->runCount && jumped; i++) {
    const RPipeRun *run = &catalog->runs[i];

    if (run->kinship != RPIPE_SAME_JOB || cursor->passed[i] == PETSC_INT64_MAX) continue;
    if (!cursor->run || IsBetterRun(run, cursor->run)) cursor->run = run;
    cursor->passed[i] = cursor->position = serial;
    cursor->exact                        = PETSC_TRUE;
  }
  cursor->position = PetscMax(cursor->position, serial);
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

RPipeMatch RPipeCatalogNext(const RPipeCursor *cursor)
{
  return cursor->run ? EntriesOf(cursor->run, cursor->position + 1) : (RPipeMatch){0};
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

/* The first key whose b may be within a distance of this one. Those after it may too, up to the projection *last. */
static const RPipeKey *FirstNear(const RPipeCatalog *catalog, const RPipeIdentity *identity, double distance, double *last)
{
  const RPipeSketch *b     = &identity->rhs;
  const double       scale = b->norm + fabs(b->projections[0]) + fabs(b->projections[1]);
  const double       reach = isfinite(scale) ? distance * scale : 0, centre = Projection(identity);
  PetscInt           first = 0;

  for (PetscInt end = catalog->entryCount; first < end;) {
    const PetscInt middle = first + (end - first) / 2;

    if (catalog->keys[middle].projection < centre - reach) first = middle + 1;
    else end = middle;
  }
  *last = centre + reach;
  return catalog->keys + first;
}

/* The nearest entry, up to rounding, that today's solves have not passed; and of equals the earliest. */
static const RPipeKey *Search(const RPipeCatalog *catalog, const RPipeCursor *cursor, const RPipeIdentity *identity)
{
  const PetscBool inGap = IsInGap(cursor);
  const RPipeKey *best = NULL, *end = catalog->keys + catalog->entryCount;
  int             bestGrade = INT_MAX;
  double          last;

  for (const RPipeKey *key = FirstNear(catalog, identity, RPIPE_ROUNDING, &last); key < end && key->projection <= last; key++) {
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

PetscBool RPipeCatalogHasPending(const RPipeCatalog *catalog, const RPipeCursor *cursor)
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
  const RPipeKey *found = RPipeCatalogHasPending(catalog, cursor) ? Search(catalog, cursor, identity) : NULL;

  if (!found) return expected.count && distance <= DRIFT ? Follow(catalog, cursor, expected, identity) : (RPipeMatch){0};
  const RPipeMatch match = EntriesOf(found->run, found->entry->serial);

  /* A program may solve one system again and again, so it takes two matches in a row to show that it has jumped ahead. */
  if (found->run != run || !RPipeIsIdentical(identity, &found->entry->identity) || (hint && found->entry->serial == hint + 1))
    return Follow(catalog, cursor, match, identity);
  cursor->hint = found->entry->serial;
  return match;
}

PetscBool RPipeHasSamePreconditioner(const RPipeEntry *today, const RPipeEntry *entry)
{
  const double ofA = RPipeSketchDistance(&today->identity.action, &entry->identity.action);

  return (PetscBool)(RPipeIsOfOlderVersion(entry) ||
                     RPipeSketchDistance(&today->preconditioner, &entry->preconditioner) <= RPIPE_ROUNDING + MAGNIFICATION * ofA);
}

/* Near a steady state the systems of many steps agree, so one that is not today's bit for bit must be in today's place. */
PetscBool RPipeIsRepeat(const RPipeEntry *today, const RPipeEntry *entry)
{
  const RPipeIdentity *a = &today->identity, *b = &entry->identity;

  if (today->settings != entry->settings || !RPipeHasSamePreconditioner(today, entry)) return PETSC_FALSE;
  return (PetscBool)(RPipeIsIdentical(a, b) || (today->serial == entry->serial && RPipeDistance(a, b) <= SAME_SYSTEM &&
                                                RPipeSketchDistance(&a->guess, &b->guess) <= SAME_SYSTEM));
}

/* Today's bits come first, and then a solution. */
RPipeMatch RPipeCatalogMatchOtherJobs(const RPipeCatalog *catalog, const RPipeEntry *today)
{
  const RPipeKey *best      = NULL, *end;
  int             bestMerit = -1;
  double          last;

  if (!catalog->entryCount) return (RPipeMatch){0};
  end = catalog->keys + catalog->entryCount;
  for (const RPipeKey *key = FirstNear(catalog, &today->identity, SAME_SYSTEM, &last); key < end && key->projection <= last; key++) {
    const int merit = 2 * RPipeIsIdentical(&today->identity, &key->entry->identity) + (key->entry->kind == RPIPE_ENTRY_SOLUTION);

    if (key->run->kinship != RPIPE_OTHER_JOB || merit <= bestMerit || !RPipeIsRepeat(today, key->entry)) continue;
    best      = key;
    bestMerit = merit;
  }
  return best ? EntriesOf(best->run, best->entry->serial) : (RPipeMatch){0};
}
