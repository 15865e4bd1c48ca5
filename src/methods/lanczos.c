#include "methods/lanczos.h"

static PetscErrorCode Resize(RPipeLanczos *lanczos, PetscInt count)
{
  PetscFunctionBegin;
  if (count > lanczos->capacity) {
    lanczos->capacity = 2 * count;
    PetscCall(PetscRealloc(lanczos->capacity * sizeof *lanczos->entries, &lanczos->entries));
  }
  if (count > lanczos->count) PetscCall(PetscArrayzero(lanczos->entries + lanczos->count, count - lanczos->count));
  lanczos->count = count;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLanczosSet(RPipeLanczos *lanczos, PetscInt iteration, RPipeLanczosEntry entry)
{
  PetscFunctionBegin;
  PetscCall(Resize(lanczos, iteration + 1));
  lanczos->entries[iteration].coefficients = entry.coefficients;
  lanczos->entries[iteration].startsAnew   = entry.startsAnew;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLanczosDestroy(RPipeLanczos *lanczos)
{
  lanczos->count = lanczos->capacity = 0;
  return PetscFree(lanczos->entries);
}

PetscErrorCode RPipeLanczosPack(const RPipeLanczos *lanczos, RPipeBuffer *buffer)
{
  return RPipeBufferPut(buffer, lanczos->entries, lanczos->count * sizeof *lanczos->entries);
}

PetscErrorCode RPipeLanczosUnpack(RPipeLanczos *lanczos, RPipeBuffer *buffer)
{
  const RPipeLanczosEntry *entries;
  size_t                   bytes;

  PetscFunctionBegin;
  PetscCall(RPipeBufferNext(buffer, &entries, &bytes));
  PetscCall(Resize(lanczos, (PetscInt)(bytes / sizeof *entries)));
  PetscCall(PetscArraycpy(lanczos->entries, entries, lanczos->count));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A row of a symmetric tridiagonal matrix. */
typedef struct {
  PetscReal diagonal, leftSquared;
} Row;

/*
  CG's (r,Pr) and alpha follow from CR's: its residual is a mean of CG's, weighted by the inverse squares of their norms, and its
  u is a multiple of CG's direction. So rpipecr gives the estimates of CG too.
*/
static RPipeCoefficients AsOfCG(RPipeCoefficients now, const RPipeCoefficients *before)
{
  if (now.gamma == now.rho && (!before || before->gamma == before->rho)) return now;
  const PetscReal rho = before ? now.rho * (before->rho / (before->alpha * before->gamma)) : now.rho;

  return (RPipeCoefficients){rho, rho, now.rho / now.gamma * (now.rho / rho)};
}

/*
  Where the solve started anew from x alone, a new block begins. Where it went on after a break, the first iterations are
  only the past that the next row needs.
*/
static PetscInt MakeRows(const RPipeLanczosEntry entries[], PetscInt count, Row rows[])
{
  RPipeCoefficients before = {0};
  PetscInt          made = 0, run = 0, skipped = 0;

  for (PetscInt k = 0; k < count; k++) {
    if (entries[k].coefficients.alpha == 0) {
      run     = 0;
      skipped = 2;
      continue;
    }
    if (entries[k].startsAnew) run = skipped = 0;
    const RPipeCoefficients now  = AsOfCG(entries[k].coefficients, run ? &entries[k - 1].coefficients : NULL);
    const PetscReal         left = run ? now.rho / before.rho / before.alpha : 0;

    if (run >= skipped && isfinite(1 / now.alpha + left))
      rows[made++] = (Row){1 / now.alpha + left, run > skipped ? PetscAbsReal(left / before.alpha) : 0};
    before = now;
    run++;
  }
  return made;
}

/* By the signs of the pivots, after Sturm. */
static PetscInt CountBelow(const Row rows[], PetscInt count, PetscReal shift)
{
  PetscReal pivot = 1;
  PetscInt  below = 0;

  for (PetscInt i = 0; i < count; i++) {
    pivot = rows[i].diagonal - shift - rows[i].leftSquared / pivot;
    if (pivot == 0) pivot = -PETSC_MACHINE_EPSILON * PetscAbsReal(shift) - 1e-300;
    below += pivot < 0;
  }
  return below;
}

/* Bisection finds the two that a monitor wants in a time that grows only linearly with the iterations. */
static PetscReal Bisect(const Row rows[], PetscInt count, PetscInt index, PetscReal radius)
{
  PetscReal low = -radius, high = radius;

  for (int halvings = 0; halvings < 100 && high - low > PETSC_MACHINE_EPSILON * PetscAbsReal(high + low); halvings++) {
    const PetscReal middle = (low + high) / 2;

    if (CountBelow(rows, count, middle) > index) high = middle;
    else low = middle;
  }
  return (low + high) / 2;
}

PetscErrorCode RPipeLanczosEigenvalues(const RPipeLanczos *lanczos, PetscInt iterations, PetscBool extremes, PetscReal values[],
                                       PetscInt *count)
{
  const PetscInt known  = PetscMin(iterations, lanczos->count);
  PetscReal      radius = 0;
  Row           *rows;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(known + 1, &rows));
  const PetscInt size = MakeRows(lanczos->entries, known, rows);

  for (PetscInt i = 0; i < size; i++)
    radius = PetscMax(radius, 2 * PetscAbsReal(rows[i].diagonal) + 4 * PetscSqrtReal(rows[i].leftSquared));
  *count = extremes && size ? 2 : size;
  for (PetscInt i = 0; i < *count; i++) values[i] = Bisect(rows, size, extremes ? i * (size - 1) : i, radius);
  PetscCall(PetscFree(rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}
