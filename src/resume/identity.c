#include "redundancy/rows.h"
#include "resume/identity.h"

enum {
  BLOCK = 512,
  REALS = sizeof(PetscScalar) / sizeof(PetscReal)
};

/* Local sums that one reduction adds up. Halves of a hash add exactly in a double. */
typedef struct {
  double square, projections[2], hash[2];
} Sums;

/* In [-1, 1). */
static double Random(uint64_t index, uint64_t stream)
{
  uint64_t bits = (4 * index + stream + 1) * 0x9e3779b97f4a7c15U;

  bits = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15U;
  bits = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15U;
  return (double)(bits >> 11) * 0x1p-52 - 1;
}

/* Entry i of random vector k is Pattern(k)[i % BLOCK] * BlockWeight(k, i / BLOCK), which is cheap enough for every solve. */
static const double *Pattern(int k)
{
  static double patterns[2][BLOCK];

  if (patterns[k][0] == 0)
    for (int i = 0; i < BLOCK; i++) patterns[k][i] = Random(i, k);
  return patterns[k];
}

static double BlockWeight(int k, PetscInt64 block)
{
  const double random = Random(block, 2 + k);

  return random + copysign(1, random);
}

static PetscErrorCode Sum(Vec v, Sums *sums)
{
  const PetscScalar *array;
  PetscInt           firstRow, endRow;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(v, &firstRow, &endRow));
  PetscCall(VecGetArrayRead(v, &array));
  const PetscInt64 first = (PetscInt64)REALS * firstRow, end = (PetscInt64)REALS * endRow;
  const uint64_t   hash = RPipeChecksum(first, array, (end - first) * sizeof(PetscReal));

  *sums = (Sums){.hash = {(double)(hash >> 32), (double)(uint32_t)hash}};
  for (PetscInt64 start = first, count; start < end; start += count) {
    const PetscReal *values = (const PetscReal *)array + (start - first);
    const double    *one = Pattern(0) + start % BLOCK, *other = Pattern(1) + start % BLOCK;
    double           square = 0, withOne = 0, withOther = 0;

    count = PetscMin(end - start, BLOCK - start % BLOCK);
#pragma omp simd reduction(+ : square, withOne, withOther)
    for (PetscInt64 i = 0; i < count; i++) {
      square += values[i] * values[i];
      withOne += values[i] * one[i];
      withOther += values[i] * other[i];
    }
    sums->square += square;
    sums->projections[0] += withOne * BlockWeight(0, start / BLOCK);
    sums->projections[1] += withOther * BlockWeight(1, start / BLOCK);
  }
  PetscCall(VecRestoreArrayRead(v, &array));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static RPipeSketch Conclude(const Sums *sums, uint64_t *bits)
{
  *bits = RPipeChecksum(*bits, sums->hash, sizeof sums->hash);
  return (RPipeSketch){sqrt(sums->square), {sums->projections[0], sums->projections[1]}};
}

static PetscErrorCode MeasureAction(const RPipeState *s, RPipeKnownAction *known)
{
  const double *pattern = Pattern(0);
  PetscScalar  *values;
  PetscInt      first, end;
  Sums          sums[2];
  double        weight = 0;
  uint64_t      unused = 0;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(s->scratch[0], &first, &end));
  PetscCall(VecGetArrayWrite(s->scratch[0], &values));
  for (PetscInt row = first; row < end; row++) {
    if (row == first || row % BLOCK == 0) weight = BlockWeight(1, row / BLOCK);
    values[row - first] = weight * pattern[row % BLOCK];
  }
  PetscCall(VecRestoreArrayWrite(s->scratch[0], &values));
  PetscCall(KSP_MatMult(s->ksp, s->A, s->scratch[0], s->scratch[1]));
  PetscCall(KSP_PCApply(s->ksp, s->scratch[1], s->scratch[0])); /* within the range of A, which a solver inside it may need */
  PetscCall(Sum(s->scratch[1], &sums[0]));
  PetscCall(Sum(s->scratch[0], &sums[1]));
  PetscCallMPI(
    MPI_Allreduce(MPI_IN_PLACE, sums, 2 * sizeof *sums / (sizeof(double)), MPI_DOUBLE, MPI_SUM, PetscObjectComm((PetscObject)s->ksp)));
  known->bits = 0;
  known->ofA  = Conclude(&sums[0], &known->bits);
  known->ofP  = Conclude(&sums[1], &unused);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Changes whenever A or the preconditioner does. It is 0 if one is a shell, which may change without PETSc's knowing. */
static PetscErrorCode GetVersion(KSP ksp, uint64_t solver, uint64_t *version)
{
  PetscBool hasEntries, isShell;
  Mat       A, P;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &P));
  PetscCall(RPipeMatHasEntries(A, &hasEntries));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp->pc, &isShell, PCSHELL, "python", ""));
  const PetscObject objects[] = {(PetscObject)A, (PetscObject)P, (PetscObject)ksp->pc};

  *version = solver;
  for (int i = 0; i < 3; i++) *version = RPipeChecksum(*version, (PetscInt64[]){objects[i]->id, objects[i]->state}, 2 * sizeof(PetscInt64));
  if (!hasEntries || isShell) *version = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeIdentify(KSP ksp, RPipeKnownAction *known, RPipeIdentity *identity, RPipeSteps *steps)
{
  const RPipeState *s       = RPipeGetState(ksp);
  const char       *names[] = {((PetscObject)ksp)->type_name, ((PetscObject)ksp->pc)->type_name};
  PetscInt          rows;
  uint64_t          version = 0;
  struct {
    Sums       rhs, guess;
    double     changes;
    RPipeSteps steps;
  } sums = {.steps = RPipeOwnSteps};

  PetscFunctionBegin;
  PetscCall(VecGetSize(s->b, &rows));
  const PetscInt64 numbers[] = {rows, sizeof(PetscScalar), ksp->normtype, !!ksp->transpose_solve + 2 * !!ksp->calc_sings};
  uint64_t         solver    = RPipeChecksum(0, numbers, sizeof numbers);

  for (int i = 0; i < 2; i++) solver = RPipeChecksum(solver, names[i], strlen(names[i]));
  PetscCall(GetVersion(ksp, solver, &version));
  sums.changes = !version || version != known->version;
  PetscCall(Sum(s->b, &sums.rhs));
  if (!ksp->guess_zero) PetscCall(Sum(s->x, &sums.guess));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &sums, sizeof sums / sizeof(double), MPI_DOUBLE, MPI_SUM, PetscObjectComm((PetscObject)ksp)));
  if (sums.changes > 0) PetscCall(MeasureAction(s, known));
  known->version  = version;
  *steps          = sums.steps;
  steps->step     = floor(steps->step / (double)RPipeGetPartners(ksp)->placement.size);
  *identity       = (RPipeIdentity){.solver = solver, .bits = known->bits, .action = known->ofA};
  identity->rhs   = Conclude(&sums.rhs, &identity->bits);
  identity->guess = Conclude(&sums.guess, &identity->bits);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMeasureOrigin(KSP ksp, const RPipeIdentity *identity, RPipeOrigin *origin)
{
  const RPipeState *s = RPipeGetState(ksp);
  PetscReal         norm;

  PetscFunctionBegin;
  PetscCall(KSP_MatMult(ksp, s->A, s->b, s->scratch[0]));
  PetscCall(VecNorm(s->scratch[0], NORM_2, &norm));
  *origin = (RPipeOrigin){*identity, norm};
  PetscFunctionReturn(PETSC_SUCCESS);
}

double RPipeSketchDistance(const RPipeSketch *a, const RPipeSketch *b)
{
  const double change = fabs(a->norm - b->norm) + fabs(a->projections[0] - b->projections[0]) + fabs(a->projections[1] - b->projections[1]);
  const double scale  = a->norm + fabs(a->projections[0]) + fabs(a->projections[1]);

  if (change == 0) return 0;
  return isnan(change / scale) ? INFINITY : change / scale;
}

double RPipeDistance(const RPipeIdentity *a, const RPipeIdentity *b)
{
  if (a->solver != b->solver) return INFINITY;
  return a->bits == b->bits ? 0 : fmax(RPipeSketchDistance(&a->action, &b->action), RPipeSketchDistance(&a->rhs, &b->rhs));
}

static PetscBool Agree(double a, double b)
{
  return (PetscBool)(fabs(a - b) < 1e-9 * a);
}

PetscBool RPipeIsRenumbered(const RPipeOrigin *a, const RPipeOrigin *b)
{
  return (PetscBool)(a->identity.solver == b->identity.solver && Agree(a->identity.rhs.norm, b->identity.rhs.norm) &&
                     Agree(a->normOfAb, b->normOfAb) && RPipeDistance(&a->identity, &b->identity) > RPIPE_ROUNDING);
}
