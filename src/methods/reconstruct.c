/* The reconstruction of the paper: from the copies of one product's input, block solves climb a chain of images up to x. */
#include "methods/lanes.h"
#include "methods/method.h"
#include "recovery/checkpoint.h"

/*
  How far the rebuilt x and v may miss r and Av, whose surviving rows owe nothing to the reconstruction. An error in r acts as
  a new right-hand side: once it reaches the tolerance it must be solved for, which has cost a third more iterations.
*/
static const PetscReal CHECK_RTOL = 1e-4, CHECK_TOLERANCES = 0.3, CHECK_FLOORS = 10;

enum {
  LEVEL,
  DIRECTION
};

/* Each chain starts with the copied vector. */
typedef struct {
  PetscInt length;
  Vec      vectors[2][RPIPE_MAX_CHAIN + 1];
} Chains;

static PetscErrorCode RecallSurvivingRows(const RPipeState *s, const RPipeState *old, PetscInt step, const Chains *chains)
{
  const PetscInt length = chains->length;
  PetscReal     *arrays[2][RPIPE_MAX_CHAIN + 1], *oldRows[2][RPIPE_MAX_CHAIN + 1];
  PetscInt       first, oldFirst = 0, oldEnd = 0;
  size_t         reals;

  PetscFunctionBegin;
  PetscCall(VecGetOwnershipRange(s->x, &first, NULL));
  if (old) PetscCall(VecGetOwnershipRange(old->x, &oldFirst, &oldEnd));
  for (int c = LEVEL; c <= DIRECTION; c++) {
    PetscCall(OpenArrays(length, chains->vectors[c], 0, arrays[c], &reals));
    for (PetscInt k = 0; k < length; k++) {
      for (size_t i = 0; i < reals; i++) arrays[c][k][i] = NAN;
      if (oldEnd > oldFirst) oldRows[c][k] = arrays[c][k] + (oldFirst - first) * REALS_PER_SCALAR;
    }
    if (oldEnd > oldFirst) PetscCall(PetscArrayzero(oldRows[c][0], (oldEnd - oldFirst) * REALS_PER_SCALAR));
  }
  if (oldEnd > oldFirst) PetscCall(s->method->recall(old, step, oldRows[LEVEL] + 1, oldRows[DIRECTION] + 1));
  for (int c = LEVEL; c <= DIRECTION; c++) PetscCall(CloseArrays(length, chains->vectors[c], 0, arrays[c]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReturnCopies(const RPipeState *old, PetscInt step, const RPipeBlockProblem *problem, const Chains *chains)
{
  const RPipeScatter *scatter = old ? old->scatter : NULL;
  const PetscInt      held    = scatter ? scatter->heldCount : 0;
  PetscScalar        *values[2];
  PetscInt           *rows, count = 0;

  PetscFunctionBegin;
  PetscCall(PetscMalloc3(held + 1, &rows, held + 1, &values[LEVEL], held + 1, &values[DIRECTION]));
  for (PetscInt i = 0, range = 0; i < held; i++) {
    const PetscScalar newer = RPipeScatterHeld(scatter, step, 0)[i];
    const PetscScalar older = scatter->width > 1 ? RPipeScatterHeld(scatter, step, 1)[i] : RPipeScatterHeld(scatter, step - 1, 0)[i];

    while (range < problem->rangeCount && problem->ranges[2 * range + 1] <= scatter->heldRows[i]) range++;
    if (range == problem->rangeCount || scatter->heldRows[i] < problem->ranges[2 * range]) continue;
    rows[count]                = scatter->heldRows[i];
    values[LEVEL][count]       = newer;
    values[DIRECTION][count++] = older - newer;
  }
  PetscCall(RPipeSendRows(count, rows, 2, (const PetscScalar *const *)values,
                          (const Vec[]){chains->vectors[LEVEL][0], chains->vectors[DIRECTION][0]}));
  PetscCall(PetscFree3(rows, values[LEVEL], values[DIRECTION]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Climb(RPipeState *s, RPipeBlock *block, const Chains *chains, const char **trouble)
{
  const Vec *level = chains->vectors[LEVEL], *direction = chains->vectors[DIRECTION];

  PetscFunctionBegin;
  for (PetscInt k = 1; k < chains->length; k += 2) {
    const PetscBool forX = (PetscBool)(k + 2 == chains->length);

    PetscCall(RPipeBlockSolveP(block, level[k - 1], level[k]));
    PetscCall(RPipeBlockSolveP(block, direction[k - 1], direction[k]));
    if (forX) PetscCall(VecWAXPY(s->scratch[0], -1, level[k], s->b)); /* Ax = b - r */
    PetscCall(
      RPipeBlockSolveA(block, (const Vec[]){forX ? s->scratch[0] : level[k], direction[k]}, (const Vec[]){level[k + 1], direction[k + 1]}));
  }
  *trouble = RPipeBlockTrouble(block);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Check(RPipeState *s, const Chains *chains, PetscReal tolerance, const char **trouble)
{
  const PetscInt last = chains->length - 1;
  PetscReal      floor, size, miss;

  PetscFunctionBegin;
  PetscCall(RPipeFloor(s, chains->vectors[LEVEL][last], &floor));
  for (int c = LEVEL; c <= DIRECTION; c++) {
    const Vec image = chains->vectors[c][last - 1], top = chains->vectors[c][last];

    PetscCall(VecCopy(image, s->scratch[0]));
    PetscCall(RPipeNormOfScratch(s, &size));
    if (c == LEVEL) PetscCall(RPipeResidual(s, top, s->scratch[0]));
    else PetscCall(KSP_MatMult(s->ksp, s->A, top, s->scratch[0]));
    PetscCall(VecAXPY(s->scratch[0], -1, image));
    PetscCall(RPipeNormOfScratch(s, &miss));
    PetscCall(PetscInfo(s->ksp, "Rebuilt %s misses by %g of %g; the floor is %g\n", c == LEVEL ? "x" : "direction", (double)miss,
                        (double)size, (double)floor));
    const PetscReal allowed = c == LEVEL && tolerance > 0 ? PetscMin(CHECK_RTOL * size, CHECK_TOLERANCES * tolerance) : CHECK_RTOL * size;

    if (!(miss <= allowed + CHECK_FLOORS * floor)) *trouble = "the rebuilt state failed its check";
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What an iteration costs the busiest rank, by PETSc's own count. */
static PetscErrorCode MeasureIteration(RPipeState *s, PetscReal *flops)
{
  PetscLogDouble before, after;
  PetscInt       rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(s->b, &rows));
  PetscCall(PetscGetFlops(&before));
  PetscCall(KSP_PCApply(s->ksp, s->b, s->scratch[0]));
  PetscCall(KSP_MatMult(s->ksp, s->A, s->scratch[0], s->scratch[1]));
  PetscCall(PetscGetFlops(&after));
  *flops = after - before + 10.0 * rows;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, flops, 1, MPIU_REAL, MPI_MAX, PetscObjectComm((PetscObject)s->ksp)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* block is NULL if the lost ranks had no rows. */
static PetscErrorCode Rebuild(RPipeState *s, const RPipeState *old, PetscInt step, const RPipeBlockProblem *problem, RPipeBlock *block,
                              PetscReal tolerance, const char **trouble)
{
  Chains         chains = {.length = s->method->chainLength + 1};
  const PetscInt last   = chains.length - 1;
  PetscReal      sum;

  PetscFunctionBegin;
  for (int c = LEVEL; c <= DIRECTION; c++)
    for (PetscInt k = 0; k <= last; k++) PetscCall(VecDuplicate(s->r, &chains.vectors[c][k]));
  PetscCall(RecallSurvivingRows(s, old, step, &chains));
  PetscCall(ReturnCopies(old, step, problem, &chains));
  PetscCall(VecNorm(chains.vectors[LEVEL][0], NORM_1, &sum));
  if (PetscIsNanReal(sum)) *trouble = "some lost rows have no copy left";
  if (!*trouble && block) PetscCall(Climb(s, block, &chains, trouble));
  if (!*trouble) PetscCall(Check(s, &chains, tolerance, trouble));
  if (!*trouble) {
    PetscCall(VecCopy(chains.vectors[LEVEL][last], s->x));
    PetscCall(VecCopy(chains.vectors[LEVEL][last - 1], s->r));
    PetscCall(VecCopy(chains.vectors[DIRECTION][last], s->p));
  }
  for (int c = LEVEL; c <= DIRECTION; c++)
    for (PetscInt k = 0; k <= last; k++) PetscCall(VecDestroy(&chains.vectors[c][k]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReconstruct(RPipeState *s, const RPipeState *old, PetscInt step, RPipeBlockProblem problem, RPipeLimits limits,
                                const char **trouble)
{
  RPipeBlock *block = NULL;

  PetscFunctionBegin;
  PetscCall(MeasureIteration(s, &problem.applyCost));
  problem.budget   = PetscMax(problem.budget, limits.iterations * problem.applyCost);
  problem.solves   = s->method->chainLength;
  problem.diagonal = s->diagonal;
  if (problem.rangeCount) PetscCall(RPipeBlockCreate(&problem, &block));
  *trouble = block ? RPipeBlockTrouble(block) : NULL;
  if (!*trouble) PetscCall(Rebuild(s, old, step, &problem, block, limits.tolerance, trouble));
  if (block) PetscCall(RPipeBlockDestroy(&block));
  PetscFunctionReturn(PETSC_SUCCESS);
}
