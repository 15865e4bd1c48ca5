#include <petsc/private/kspimpl.h>
#include "recovery/block.h"
#include "redundancy/rows.h"

const char RPipeTooCostly[] = "solving for the lost rows would cost more than repeating the iterations";

static const PetscReal MOST_APPLICATIONS = 1e4;

struct RPipeBlock {
  RPipeBlockProblem problem;
  MPI_Comm          comm;
  PetscInt          lost;
  PetscBool         leads;
  IS                ownRows; /* this rank's rows of F in the solve's layout */
  IS                rows;    /* and in the layout of the solves with A */
  VecScatter        toSolver;
  Vec               whole, rhs[2], solution[2];
  Vec               leaderRhs, leaderSolution; /* one of each as a sequential vector */
  KSP               spread;                    /* for two systems at once, with their rows in turns; NULL if the leader solves alone */
  RPipeInverse     *inverse;
  const char       *trouble;
};

const char *RPipeBlockTrouble(const RPipeBlock *block)
{
  return block->trouble;
}

/* The rows of F that lie from first up to end, less so many at the start, and at most so many. */
static PetscErrorCode ListRows(const RPipeBlock *b, PetscInt first, PetscInt end, PetscInt skipped, PetscInt most, IS *rows)
{
  const RPipeBlockProblem *problem = &b->problem;
  PetscInt                 count   = 0, *list;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(PetscMin(most, end - first) + 1, &list));
  for (const PetscInt *range = problem->ranges; range < problem->ranges + 2 * problem->rangeCount; range += 2)
    for (PetscInt row = PetscMax(range[0], first); row < PetscMin(range[1], end) && count < most; row++)
      if (skipped-- <= 0) list[count++] = row;
  PetscCall(ISCreateGeneral(b->comm, count, list, PETSC_OWN_POINTER, rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Gather(const RPipeBlock *b, Mat A, Mat *block)
{
  Mat      *blocks, converted = NULL;
  PetscBool aij, hidden;

  PetscFunctionBegin;
  PetscCall(RPipeMatHidesRows(A, &hidden));
  if (hidden) PetscCall(RPipeMatCopyAsAIJ(A, &converted));
  PetscCall(MatCreateSubMatrices(hidden ? converted : A, 1, &b->rows, &b->rows, MAT_INITIAL_MATRIX, &blocks));
  PetscCall(MatDestroy(&converted));
  *block = NULL;
  if (b->leads) {
    PetscCall(PetscObjectTypeCompare((PetscObject)blocks[0], MATSEQAIJ, &aij));
    if (aij) PetscCall(PetscObjectReference((PetscObject)(*block = blocks[0])));
    else PetscCall(MatConvert(blocks[0], MATSEQAIJ, MAT_INITIAL_MATRIX, block));
    PetscCall(MatSetOption(*block, MAT_HERMITIAN, PETSC_TRUE));
  }
  PetscCall(MatDestroySubMatrices(1, &blocks));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives the local KSP its block on the leader, if the user has chosen its solver or a factorization is cheap. */
static PetscErrorCode TryLeader(RPipeBlock *b, Mat A, PetscReal nonzeros, PetscBool *gathered)
{
  RPipeBlockProblem *problem = &b->problem;
  const PetscBool    chosen  = (PetscBool)(((PetscObject)problem->local)->type_name != NULL);
  PetscReal          cost    = 0;
  Mat                block;

  PetscFunctionBegin;
  *gathered = PETSC_FALSE;
  if (!chosen && RPIPE_COST_PER_NONZERO * nonzeros > problem->gatherBudget) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(ListRows(b, 0, PETSC_MAX_INT, 0, b->leads ? b->lost : 0, &b->rows));
  PetscCall(Gather(b, A, &block));
  if (b->leads && !chosen) PetscCall(RPipeLocalFactorCost(block, problem->gatherBudget, &cost));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &cost, 1, MPIU_REAL, MPI_MAX, b->comm));
  *gathered = (PetscBool)(cost <= problem->gatherBudget);
  if (*gathered && b->leads) PetscCall(KSPSetOperators(problem->local, block, block));
  if (*gathered && b->leads && !chosen) {
    PetscCall(RPipeLocalSetDirect(problem->local));
    PetscCall(KSPSetFromOptions(problem->local));
  }
  if (*gathered) problem->budget -= cost;
  else PetscCall(ISDestroy(&b->rows));
  PetscCall(MatDestroy(&block));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Spread(RPipeBlock *b, Mat A, PetscReal nonzeros)
{
  const PetscObject local = (PetscObject)b->problem.local;
  PetscMPIInt       rank, size;
  Mat               block, twice;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(b->comm, &rank));
  PetscCallMPI(MPI_Comm_size(b->comm, &size));
  const PetscInt  share = b->lost / size, larger = b->lost % size;
  const PetscReal iteration = (2 * nonzeros + 14.0 * b->lost) / size;

  PetscCall(ListRows(b, 0, PETSC_MAX_INT, rank * share + PetscMin(rank, larger), share + (rank < larger), &b->rows));
  PetscCall(RPipeMatCreateBlock(A, b->rows, &block));
  PetscCall(MatCreateMAIJ(block, 2, &twice));
  PetscCall(MatConvert(twice, MATAIJ, MAT_INPLACE_MATRIX, &twice));
  PetscCall(KSPCreate(b->comm, &b->spread));
  PetscCall(PetscObjectSetOptions((PetscObject)b->spread, local->options));
  PetscCall(KSPSetOptionsPrefix(b->spread, local->prefix));
  PetscCall(KSPSetOperators(b->spread, twice, twice));
  PetscCall(RPipeLocalSetSpread(b->spread, b->problem.budget / iteration / (PetscReal)b->problem.solves));
  PetscCall(KSPSetFromOptions(b->spread));
  PetscCall(MatDestroy(&twice));
  PetscCall(MatDestroy(&block));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockCreate(const RPipeBlockProblem *problem, RPipeBlock **block)
{
  RPipeBlock *b;
  PetscInt    first, end, total, count;
  PetscBool   gathered;
  MatInfo     info;
  Mat         A;

  PetscFunctionBegin;
  PetscCall(PetscNew(block));
  b          = *block;
  b->problem = *problem;
  b->comm    = PetscObjectComm((PetscObject)problem->outer);
  PetscCall(KSPGetOperators(problem->outer, &A, NULL));
  PetscCall(MatGetSize(A, &total, NULL));
  PetscCall(MatGetInfo(A, MAT_GLOBAL_SUM, &info));
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  for (PetscInt i = 0; i < problem->rangeCount; i++) b->lost += problem->ranges[2 * i + 1] - problem->ranges[2 * i];
  b->leads                 = (PetscBool)(first <= problem->ranges[0] && problem->ranges[0] < end);
  const PetscReal nonzeros = info.nz_used * b->lost / total;

  PetscCall(TryLeader(b, A, nonzeros, &gathered));
  if (!gathered) PetscCall(Spread(b, A, nonzeros));
  PetscCall(ListRows(b, first, end, 0, b->lost, &b->ownRows));
  PetscCall(ISGetLocalSize(b->rows, &count));
  PetscCall(VecDuplicate(problem->outer->vec_sol, &b->whole));
  for (int c = 0; c < 2; c++) {
    PetscCall(VecCreateMPI(b->comm, count, b->lost, &b->rhs[c]));
    PetscCall(VecDuplicate(b->rhs[c], &b->solution[c]));
  }
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, count, &b->leaderRhs));
  PetscCall(VecDuplicate(b->leaderRhs, &b->leaderSolution));
  PetscCall(VecScatterCreate(b->whole, b->rows, b->rhs[0], NULL, &b->toSolver));
  if (!problem->diagonal) PetscCall(RPipeInverseCreate(problem->outer, b->ownRows, &b->inverse));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockDestroy(RPipeBlock **block)
{
  RPipeBlock *b         = *block;
  Vec        *vectors[] = {&b->whole, &b->rhs[0], &b->rhs[1], &b->solution[0], &b->solution[1], &b->leaderRhs, &b->leaderSolution};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(vectors); i++) PetscCall(VecDestroy(vectors[i]));
  PetscCall(KSPReset(b->problem.local));
  PetscCall(KSPDestroy(&b->spread));
  PetscCall(RPipeInverseDestroy(&b->inverse));
  PetscCall(VecScatterDestroy(&b->toSolver));
  PetscCall(ISDestroy(&b->rows));
  PetscCall(ISDestroy(&b->ownRows));
  PetscCall(PetscFree(*block));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* y_F = v_F / diagonal_F on each rank's own share, or 0 if there is no diagonal. */
static PetscErrorCode SetOwnRows(const RPipeBlock *b, Vec v, Vec diagonal, Vec y)
{
  const PetscScalar *numerators, *denominators = NULL;
  const PetscInt    *rows;
  PetscScalar       *values;
  PetscInt           count, first;

  PetscFunctionBegin;
  PetscCall(ISGetLocalSize(b->ownRows, &count));
  PetscCall(VecGetOwnershipRange(y, &first, NULL));
  PetscCall(ISGetIndices(b->ownRows, &rows));
  PetscCall(VecGetArray(y, &values));
  PetscCall(VecGetArrayRead(v, &numerators));
  if (diagonal) PetscCall(VecGetArrayRead(diagonal, &denominators));
  for (PetscInt i = 0; i < count; i++)
    values[rows[i] - first] = denominators ? numerators[rows[i] - first] / denominators[rows[i] - first] : 0;
  if (diagonal) PetscCall(VecRestoreArrayRead(diagonal, &denominators));
  PetscCall(VecRestoreArrayRead(v, &numerators));
  PetscCall(VecRestoreArray(y, &values));
  PetscCall(ISRestoreIndices(b->ownRows, &rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A failure to converge is not an error. */
static PetscErrorCode SolveOnLeader(RPipeBlock *b, int *reason)
{
  PetscFunctionBegin;
  *reason = 0;
  for (int c = 0; c < 2; c++) {
    PetscCall(VecGetLocalVectorRead(b->rhs[c], b->leaderRhs));
    PetscCall(VecGetLocalVector(b->solution[c], b->leaderSolution));
    if (b->leads) PetscCall(KSPSolve(b->problem.local, b->leaderRhs, b->leaderSolution));
    if (b->leads) *reason = PetscMin(*reason, (int)b->problem.local->reason);
    PetscCall(VecRestoreLocalVector(b->solution[c], b->leaderSolution));
    PetscCall(VecRestoreLocalVectorRead(b->rhs[c], b->leaderRhs));
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, reason, 1, MPI_INT, MPI_MIN, b->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* As one system, the two share each message and each reduction. They get the same size, so that one tolerance serves both. */
static PetscErrorCode SolveSpread(RPipeBlock *b, int *reason)
{
  PetscReal sizes[2];
  PetscInt  rows;
  Vec       rhs, solution;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(b->rhs[0], &rows));
  PetscCall(VecCreateMPI(b->comm, 2 * rows, 2 * b->lost, &rhs));
  PetscCall(VecSetBlockSize(rhs, 2));
  PetscCall(VecDuplicate(rhs, &solution));
  for (int c = 0; c < 2; c++) {
    PetscCall(VecNormalize(b->rhs[c], &sizes[c]));
    PetscCall(VecStrideScatter(b->rhs[c], c, rhs, INSERT_VALUES));
  }
  PetscCall(KSPSolve(b->spread, rhs, solution));
  *reason = b->spread->reason;
  for (int c = 0; c < 2; c++) {
    PetscCall(VecStrideGather(solution, c, b->solution[c], INSERT_VALUES));
    PetscCall(VecScale(b->solution[c], sizes[c]));
  }
  PetscCall(VecDestroy(&solution));
  PetscCall(VecDestroy(&rhs));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockSolveA(RPipeBlock *b, const Vec v[2], const Vec y[2])
{
  int reason;
  Mat A;

  PetscFunctionBegin;
  if (b->trouble) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPGetOperators(b->problem.outer, &A, NULL));
  for (int c = 0; c < 2; c++) {
    PetscCall(SetOwnRows(b, v[c], NULL, y[c]));
    PetscCall(MatResidual(A, v[c], y[c], b->whole));
    PetscCall(VecScatterBegin(b->toSolver, b->whole, b->rhs[c], INSERT_VALUES, SCATTER_FORWARD));
    PetscCall(VecScatterEnd(b->toSolver, b->whole, b->rhs[c], INSERT_VALUES, SCATTER_FORWARD));
  }
  PetscCall(b->spread ? SolveSpread(b, &reason) : SolveOnLeader(b, &reason));
  if (b->spread && reason == KSP_DIVERGED_ITS && b->problem.budget < PETSC_MAX_REAL) b->trouble = RPipeTooCostly;
  else if (reason < 0) b->trouble = "the solve with the lost block of A did not converge";
  for (int c = 0; c < 2; c++) {
    PetscCall(VecScatterBegin(b->toSolver, b->solution[c], y[c], INSERT_VALUES, SCATTER_REVERSE));
    PetscCall(VecScatterEnd(b->toSolver, b->solution[c], y[c], INSERT_VALUES, SCATTER_REVERSE));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockSolveP(RPipeBlock *b, Vec v, Vec y)
{
  const RPipeBlockProblem *problem = &b->problem;
  KSPConvergedReason       reason;

  PetscFunctionBegin;
  if (b->trouble) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(SetOwnRows(b, v, problem->diagonal, y));
  if (problem->diagonal) PetscFunctionReturn(PETSC_SUCCESS);
  const PetscReal affordable = PetscMin(problem->budget / problem->applyCost / (PetscReal)problem->solves, MOST_APPLICATIONS);

  PetscCall(RPipeInverseSolve(b->inverse, (PetscInt)PetscMax(affordable, 2), v, y, &reason));
  if (reason == KSP_DIVERGED_ITS && affordable < MOST_APPLICATIONS) b->trouble = RPipeTooCostly;
  else if (reason < 0) b->trouble = "the solve with the lost block of the preconditioner did not converge";
  PetscFunctionReturn(PETSC_SUCCESS);
}
