#include "point/fit.h"

/* Relative differences that the rounding of a sum explains, and that it does not. */
static const double SAME = 1e-10, DIFFERENT = 1e-7;
/* A vector with fewer classes of values may well stay the same under a renumbering. */
static const int TELLING_VARIETY = 12;

/* The difference of the projections, over the norm; NaN unless the two may be the same values in some order. */
static double Disorder(const RPipeThing *stored, const RPipeThing *today)
{
  const RPipeFirstValues a = stored->first, b = today->first;
  const double           norm = sqrt(a.square);

  if (!isnormal(norm) || fabs(a.square - b.square) > SAME * a.square || fabs(a.sum - b.sum) > SAME * norm * sqrt((double)today->entries))
    return NAN;
  return fabs(a.projection - b.projection) / norm;
}

/* Whether some vector that is partitioned like the i-th started both launches with the same varied values at the same indices. */
static PetscBool HasWitness(const RPipeThings *stored, const RPipeThings *today, PetscInt i)
{
  for (PetscInt k = 0; k < today->count; k++)
    if (stored->all[k].partition == stored->all[i].partition && today->all[k].partition == today->all[i].partition &&
        __builtin_popcountll(today->all[k].first.variety) >= TELLING_VARIETY && Disorder(&stored->all[k], &today->all[k]) <= SAME)
      return PETSC_TRUE;
  return PETSC_FALSE;
}

static void JudgeSpread(const RPipeThings *stored, const RPipeThings *today, PetscInt i, RPipeObjection *objection)
{
  const RPipeThing *was = &stored->all[i], *is = &today->all[i];

  if (was->entries != is->entries)
    RPipeObject(objection, "\"%s\" has %lld entries in the point and %lld in this launch", is->name, (long long)was->entries,
                (long long)is->entries);
  else if (was->grid[0] && is->grid[0]) {
    if (memcmp(was->grid, is->grid, sizeof is->grid) != 0)
      RPipeObject(objection, "\"%s\" is on a grid of another shape in this launch", is->name);
  } else if (Disorder(was, is) > DIFFERENT)
    RPipeObject(objection, "the unknowns of \"%s\" are numbered differently in this launch", is->name);
  else if (was->partition != is->partition && (was->kind != RPIPE_THING_PLAIN || is->kind != RPIPE_THING_PLAIN) &&
           !HasWitness(stored, today, i))
    RPipeObject(objection, "\"%s\" has another partition in this launch, so its unknowns may be numbered differently", is->name);
}

void RPipeFitJudge(const RPipeThings *stored, PetscInt parts, const RPipeThings *today, PetscInt ranks, RPipeObjection *objection)
{
  RPipeThingsCompareNames(stored, "in the point", today, "in this launch", objection);
  for (PetscInt i = 0; i < today->count && !*objection->text; i++) {
    const RPipeThing *was = &stored->all[i], *is = &today->all[i];

    if (was->unit == is->unit && RPipeThingIsSpread(was) && RPipeThingIsSpread(is)) JudgeSpread(stored, today, i, objection);
    /* With one rank, a sequential vector is on the point's communicator too. */
    else if (was->unit != is->unit || (RPipeThingIsSpread(was) && parts > 1) || (RPipeThingIsSpread(is) && ranks > 1))
      RPipeObject(objection, "\"%s\" is another kind of thing in this launch", is->name);
  }
}

PetscBool RPipeFitIsSameLayout(const RPipeThings *stored, PetscInt parts, const RPipeThings *today, PetscInt ranks)
{
  for (PetscInt i = 0; i < today->count; i++)
    if (stored->all[i].partition != today->all[i].partition) return PETSC_FALSE;
  return (PetscBool)(parts == ranks);
}

const RPipeThing *RPipeFitFindOtherStart(const RPipeThings *stored, const RPipeThings *today)
{
  for (PetscInt i = 0; i < today->count; i++) {
    const RPipeFirstValues a = stored->all[i].first, b = today->all[i].first;
    const double           square = fmax(a.square, b.square), bound = sqrt(square * (double)today->all[i].entries);

    if (a.variety && b.variety && (fabs(a.square - b.square) > DIFFERENT * square || fabs(a.sum - b.sum) > DIFFERENT * bound))
      return &today->all[i];
  }
  return NULL;
}
