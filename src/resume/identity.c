#include "redundancy/rows.h"
#include "resume/identity.h"

enum {
  BLOCK = 512,
  REALS = sizeof(PetscScalar) / sizeof(PetscReal)
};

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

static PetscErrorCode Sum(Vec v, RPipeSums *sums)
{
  const PetscScalar *array;
  PetscInt           firstRow, endRow;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(v, &firstRow, &endRow));
  PetscCall(VecGetArrayRead(v, &array));
  const PetscInt64 first = (PetscInt64)REALS * firstRow, end = (PetscInt64)REALS * endRow;
  const uint64_t   hash = RPipeChecksum(first, array, (end - first) * sizeof(PetscReal));

  *sums = (RPipeSums){.hash = {(double)(hash >> 32), (double)(uint32_t)hash}};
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

static RPipeSketch Conclude(const RPipeSums *sums, uint64_t *bits)
{
  *bits = RPipeChecksum(*bits, sums->hash, sizeof sums->hash);
  return (RPipeSketch){sqrt(sums->square), {sums->projections[0], sums->projections[1]}};
}

static PetscErrorCode BeginSum(KSP ksp, void *sums, size_t bytes, RPipeInquiry *inquiry)
{
  PetscFunctionBegin;
  PetscCallMPI(MPI_Iallreduce(MPI_IN_PLACE, sums, (PetscMPIInt)(bytes / sizeof(double)), MPI_DOUBLE, MPI_SUM,
                              PetscObjectComm((PetscObject)ksp), &inquiry->request));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MeasureAction(const RPipeState *s, RPipeInquiry *inquiry)
{
  const double *pattern = Pattern(0);
  PetscScalar  *values;
  PetscInt      first, end;
  double        weight = 0;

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
  PetscCall(Sum(s->scratch[1], &inquiry->actions[0]));
  PetscCall(Sum(s->scratch[0], &inquiry->actions[1]));
  PetscCall(BeginSum(s->ksp, inquiry->actions, sizeof inquiry->actions, inquiry));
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

PetscErrorCode RPipeInquiryBegin(KSP ksp, RPipeInquiry *inquiry)
{
  const RPipeState *s       = RPipeGetState(ksp);
  const char       *names[] = {((PetscObject)ksp)->type_name, ((PetscObject)ksp->pc)->type_name};
  PetscInt          rows;

  PetscFunctionBegin;
  PetscCall(VecGetSize(s->b, &rows));
  const PetscInt64 numbers[] = {rows, sizeof(PetscScalar), ksp->normtype, !!ksp->transpose_solve + 2 * !!ksp->calc_sings};

  inquiry->solver = RPipeChecksum(0, numbers, sizeof numbers);
  for (int i = 0; i < 2; i++) inquiry->solver = RPipeChecksum(inquiry->solver, names[i], strlen(names[i]));
  PetscCall(GetVersion(ksp, inquiry->solver, &inquiry->version));
  inquiry->sums = (RPipeSystemSums){.changes = !inquiry->version || inquiry->version != inquiry->known.version, .steps = RPipeOwnSteps};
  PetscCall(Sum(s->b, &inquiry->sums.rhs));
  if (!ksp->guess_zero) PetscCall(Sum(s->x, &inquiry->sums.guess));
  PetscCall(BeginSum(ksp, &inquiry->sums, sizeof inquiry->sums, inquiry));
  inquiry->stage = RPIPE_INQUIRY_OF_SYSTEM;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeInquiryAdvance(KSP ksp, RPipeInquiry *inquiry)
{
  RPipeKnownAction *known  = &inquiry->known;
  uint64_t          unused = 0;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Wait(&inquiry->request, MPI_STATUS_IGNORE));
  const RPipeInquiryStage finished = inquiry->stage;

  inquiry->stage = RPIPE_INQUIRY_NONE;
  if (finished == RPIPE_INQUIRY_OF_SYSTEM && inquiry->sums.changes > 0) {
    PetscCall(MeasureAction(RPipeGetState(ksp), inquiry));
    inquiry->stage = RPIPE_INQUIRY_OF_ACTION;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (finished == RPIPE_INQUIRY_OF_ACTION) {
    known->bits = 0;
    known->ofA  = Conclude(&inquiry->actions[0], &known->bits);
    known->ofP  = Conclude(&inquiry->actions[1], &unused);
  }
  known->version          = inquiry->version;
  inquiry->steps          = inquiry->sums.steps;
  inquiry->steps.step     = floor(inquiry->steps.step / (double)RPipeGetPartners(ksp)->placement.size);
  inquiry->identity       = (RPipeIdentity){.solver = inquiry->solver, .bits = known->bits, .action = known->ofA};
  inquiry->identity.rhs   = Conclude(&inquiry->sums.rhs, &inquiry->identity.bits);
  inquiry->identity.guess = Conclude(&inquiry->sums.guess, &inquiry->identity.bits);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeInquiryDrop(RPipeInquiry *inquiry)
{
  PetscFunctionBegin;
  if (inquiry->stage) PetscCallMPI(MPI_Wait(&inquiry->request, MPI_STATUS_IGNORE));
  inquiry->stage = RPIPE_INQUIRY_NONE;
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
