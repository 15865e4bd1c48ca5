#include <petsc/private/kspimpl.h>
#include "recovery/block.h"
#include "redundancy/matrixcopy.h"

static const char      TOO_COSTLY[] = "solving for the lost rows would cost more than repeating the iterations";
static const PetscReal INVERSE_RTOL = 1e-13;

struct RPipeBlock {
  RPipeBlockProblem problem;
  MPI_Comm          comm;
  PetscBool         leads;
  IS                rows;     /* F on the leader, empty elsewhere */
  IS                ownRows;  /* the local numbers of this rank's share of F */
  VecScatter        toLeader; /* from a whole vector to one of F's rows */
  Vec               whole[2], rhs, solution, leaderRhs, leaderSolution;
  Mat               nearInverse; /* a sequential matrix close to the inverse of P's block, or NULL for the identity */
  KSP               inverse;     /* CG on P's block */
  const char       *trouble;
};

const char *RPipeBlockTrouble(const RPipeBlock *block)
{
  return block->trouble;
}

static PetscErrorCode Agree(RPipeBlock *b, PetscBool troubled, const char trouble[])
{
  int anywhere = troubled;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &anywhere, 1, MPI_INT, MPI_MAX, b->comm));
  if (anywhere) b->trouble = trouble;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The rows of F from first up to end, less the offset. */
static PetscErrorCode ListRows(const RPipeBlockProblem *problem, PetscInt first, PetscInt end, PetscInt offset, IS *rows)
{
  PetscInt count = 0, *list;

  PetscFunctionBegin;
  for (const PetscInt *range = problem->ranges; range < problem->ranges + 2 * problem->rangeCount; range += 2)
    count += PetscMax(0, PetscMin(range[1], end) - PetscMax(range[0], first));
  PetscCall(PetscMalloc1(count + 1, &list));
  count = 0;
  for (const PetscInt *range = problem->ranges; range < problem->ranges + 2 * problem->rangeCount; range += 2)
    for (PetscInt row = PetscMax(range[0], first); row < PetscMin(range[1], end); row++) list[count++] = row - offset;
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, count, list, PETSC_OWN_POINTER, rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Gather(const RPipeBlock *b, Mat A, Mat *block)
{
  Mat      *blocks;
  PetscBool aij;

  PetscFunctionBegin;
  PetscCall(MatCreateSubMatrices(A, 1, &b->rows, &b->rows, MAT_INITIAL_MATRIX, &blocks));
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

static PetscErrorCode MoveToLeader(const RPipeBlock *b, Vec whole, Vec part)
{
  PetscFunctionBegin;
  PetscCall(VecScatterBegin(b->toLeader, whole, part, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(b->toLeader, whole, part, INSERT_VALUES, SCATTER_FORWARD));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MoveFromLeader(const RPipeBlock *b, Vec part, Vec whole)
{
  PetscFunctionBegin;
  PetscCall(VecScatterBegin(b->toLeader, part, whole, INSERT_VALUES, SCATTER_REVERSE));
  PetscCall(VecScatterEnd(b->toLeader, part, whole, INSERT_VALUES, SCATTER_REVERSE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MultiplyByBlockOfP(Mat shell, Vec in, Vec out)
{
  RPipeBlock *b;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(shell, &b));
  PetscCall(VecZeroEntries(b->whole[0]));
  PetscCall(MoveFromLeader(b, in, b->whole[0]));
  PetscCall(KSP_PCApply(b->problem.outer, b->whole[0], b->whole[1]));
  PetscCall(MoveToLeader(b, b->whole[1], out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Solves on the leader with the local KSP, or multiplies with the matrix. A failure of the first is not an error. */
static PetscErrorCode ApplyOnLeader(RPipeBlock *b, KSP local, Mat matrix, Vec in, Vec out)
{
  PetscFunctionBegin;
  PetscCall(VecGetLocalVectorRead(in, b->leaderRhs));
  PetscCall(VecGetLocalVector(out, b->leaderSolution));
  if (b->leads && local) PetscCall(KSPSolve(local, b->leaderRhs, b->leaderSolution));
  else if (b->leads && matrix) PetscCall(MatMult(matrix, b->leaderRhs, b->leaderSolution));
  else PetscCall(VecCopy(b->leaderRhs, b->leaderSolution));
  PetscCall(VecRestoreLocalVector(out, b->leaderSolution));
  PetscCall(VecRestoreLocalVectorRead(in, b->leaderRhs));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ApplyNearInverse(PC pc, Vec in, Vec out)
{
  RPipeBlock *b;

  PetscFunctionBegin;
  PetscCall(PCShellGetContext(pc, &b));
  PetscCall(ApplyOnLeader(b, NULL, b->nearInverse, in, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* For a block Jacobi preconditioner, drops what couples its blocks. If it solves them exactly, what is left is its inverse. */
static PetscErrorCode KeepDiagonalBlocks(RPipeBlock *b, Mat pmat)
{
  const PetscInt *sizes  = NULL, *starts, *columns;
  PetscInt        blocks = 0, bs = 0, n, first;
  PetscScalar    *values, *firstRows;
  PetscBool       fixed, variable, local, done;
  PC              pc = b->problem.outer->pc;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCPBJACOBI, &fixed));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCVPBJACOBI, &variable));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCBJACOBI, &local));
  if (fixed) PetscCall(MatGetBlockSize(pmat, &bs));
  else if (variable) PetscCall(MatGetVariableBlockSizes(pmat, &blocks, &sizes));
  else if (local) PetscCall(PCBJacobiGetLocalBlocks(pc, &blocks, &sizes));
  else PetscFunctionReturn(PETSC_SUCCESS);

  /* Each row is marked with the first row of its block. */
  PetscCall(VecGetLocalSize(b->whole[0], &n));
  PetscCall(VecGetOwnershipRange(b->whole[0], &first, NULL));
  PetscCall(VecGetArrayWrite(b->whole[0], &firstRows));
  for (PetscInt row = 0, k = 0; row < n; k++) {
    const PetscInt start = row, size = bs ? bs : (sizes ? sizes[k] : n);

    while (row < start + size) firstRows[row++] = sizes || bs ? first + start : 0;
  }
  PetscCall(VecRestoreArrayWrite(b->whole[0], &firstRows));
  PetscCall(MoveToLeader(b, b->whole[0], b->rhs));
  if (!b->leads) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetArray(b->rhs, &firstRows));
  PetscCall(MatGetRowIJ(b->nearInverse, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscCall(MatSeqAIJGetArray(b->nearInverse, &values));
  for (PetscInt i = 0; i < n; i++)
    for (PetscInt j = starts[i]; j < starts[i + 1]; j++)
      if (firstRows[i] != firstRows[columns[j]]) values[j] = 0;
  PetscCall(MatSeqAIJRestoreArray(b->nearInverse, &values));
  PetscCall(MatRestoreRowIJ(b->nearInverse, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscCall(VecRestoreArray(b->rhs, &firstRows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* PETSc offers only P's action, so its block is inverted by CG, preconditioned with the matrix that P approximately inverts. */
static PetscErrorCode SetUpInverse(RPipeBlock *b)
{
  Mat       A, pmat, shell;
  PC        pc;
  PetscInt  n;
  PetscBool identity, hasEntries;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(b->problem.outer, &A, &pmat));
  PetscCall(PetscObjectTypeCompare((PetscObject)b->problem.outer->pc, PCNONE, &identity));
  PetscCall(RPipeMatHasEntries(pmat, &hasEntries));
  if (!identity) PetscCall(Gather(b, hasEntries ? pmat : A, &b->nearInverse));
  if (!identity) PetscCall(KeepDiagonalBlocks(b, pmat));
  PetscCall(VecGetLocalSize(b->rhs, &n));
  PetscCall(MatCreateShell(b->comm, n, n, PETSC_DECIDE, PETSC_DECIDE, b, &shell));
  PetscCall(MatShellSetOperation(shell, MATOP_MULT, (void (*)(void))MultiplyByBlockOfP));
  PetscCall(KSPCreate(b->comm, &b->inverse));
  PetscCall(KSPSetOptionsPrefix(b->inverse, "rpipe_inverse_"));
  PetscCall(KSPSetOperators(b->inverse, shell, shell));
  PetscCall(MatDestroy(&shell));
  PetscCall(KSPSetType(b->inverse, KSPCG));
  PetscCall(KSPSetNormType(b->inverse, KSP_NORM_NATURAL));
  PetscCall(KSPGetPC(b->inverse, &pc));
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetContext(pc, b));
  PetscCall(PCShellSetApply(pc, ApplyNearInverse));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetUpLocal(RPipeBlock *b, Mat A)
{
  RPipeBlockProblem *problem = &b->problem;
  PetscReal          cost    = 0;
  PCType             chosen;
  Mat                block;
  PC                 pc;

  PetscFunctionBegin;
  PetscCall(Gather(b, A, &block));
  if (b->leads) {
    PetscCall(KSPSetOperators(problem->local, block, block));
    PetscCall(KSPGetPC(problem->local, &pc));
    PetscCall(PCGetType(pc, &chosen));
    if (!chosen) PetscCall(RPipeLocalChoose(problem->local, problem->solves, problem->budget, &cost));
    if (!chosen && cost <= problem->budget) PetscCall(KSPSetFromOptions(problem->local));
  }
  PetscCall(MatDestroy(&block));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &cost, 1, MPIU_REAL, MPI_MAX, b->comm));
  problem->budget -= cost;
  if (problem->budget < 0) b->trouble = TOO_COSTLY;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockCreate(const RPipeBlockProblem *problem, RPipeBlock **block)
{
  RPipeBlock *b;
  PetscInt    first, end, total, lost = 0, n, place;
  MatInfo     info;
  Mat         A;
  IS          places;

  PetscFunctionBegin;
  PetscCall(PetscNew(block));
  b          = *block;
  b->problem = *problem;
  b->comm    = PetscObjectComm((PetscObject)problem->outer);
  PetscCall(KSPGetOperators(problem->outer, &A, NULL));
  PetscCall(MatGetSize(A, &total, NULL));
  PetscCall(MatGetInfo(A, MAT_GLOBAL_SUM, &info));
  for (PetscInt i = 0; i < problem->rangeCount; i++) lost += problem->ranges[2 * i + 1] - problem->ranges[2 * i];
  if (RPIPE_COST_PER_NONZERO * info.nz_used * lost / total > problem->budget) {
    b->trouble = TOO_COSTLY;
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscCall(MatGetOwnershipRange(A, &first, &end));
  b->leads = (PetscBool)(first <= problem->ranges[0] && problem->ranges[0] < end);
  n        = b->leads ? lost : 0;
  PetscCall(ListRows(problem, 0, b->leads ? total : 0, 0, &b->rows));
  PetscCall(SetUpLocal(b, A));
  if (b->trouble) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(ListRows(problem, first, end, first, &b->ownRows));
  for (int i = 0; i < 2; i++) PetscCall(VecDuplicate(problem->outer->vec_sol, &b->whole[i]));
  PetscCall(VecCreateMPI(b->comm, n, lost, &b->rhs));
  PetscCall(VecDuplicate(b->rhs, &b->solution));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, n, &b->leaderRhs));
  PetscCall(VecDuplicate(b->leaderRhs, &b->leaderSolution));
  PetscCall(VecGetOwnershipRange(b->rhs, &place, NULL));
  PetscCall(ISCreateStride(PETSC_COMM_SELF, n, place, 1, &places));
  PetscCall(VecScatterCreate(b->whole[0], b->rows, b->rhs, places, &b->toLeader));
  PetscCall(ISDestroy(&places));
  if (!problem->diagonal) PetscCall(SetUpInverse(b));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockDestroy(RPipeBlock **block)
{
  RPipeBlock *b         = *block;
  Vec        *vectors[] = {&b->whole[0], &b->whole[1], &b->rhs, &b->solution, &b->leaderRhs, &b->leaderSolution};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(vectors); i++) PetscCall(VecDestroy(vectors[i]));
  PetscCall(KSPReset(b->problem.local));
  PetscCall(KSPDestroy(&b->inverse));
  PetscCall(MatDestroy(&b->nearInverse));
  PetscCall(VecScatterDestroy(&b->toLeader));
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
  PetscInt           count;

  PetscFunctionBegin;
  PetscCall(ISGetLocalSize(b->ownRows, &count));
  PetscCall(ISGetIndices(b->ownRows, &rows));
  PetscCall(VecGetArray(y, &values));
  PetscCall(VecGetArrayRead(v, &numerators));
  if (diagonal) PetscCall(VecGetArrayRead(diagonal, &denominators));
  for (PetscInt i = 0; i < count; i++) values[rows[i]] = denominators ? numerators[rows[i]] / denominators[rows[i]] : 0;
  if (diagonal) PetscCall(VecRestoreArrayRead(diagonal, &denominators));
  PetscCall(VecRestoreArrayRead(v, &numerators));
  PetscCall(VecRestoreArray(y, &values));
  PetscCall(ISRestoreIndices(b->ownRows, &rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* rhs = v_F - B_F,rest y_rest */
static PetscErrorCode FormRhs(RPipeBlock *b, Mat A, Vec v, Vec y)
{
  PetscFunctionBegin;
  PetscCall(SetOwnRows(b, v, NULL, y));
  if (A) PetscCall(MatMult(A, y, b->whole[0]));
  else PetscCall(KSP_PCApply(b->problem.outer, y, b->whole[0]));
  PetscCall(VecAYPX(b->whole[0], -1, v));
  PetscCall(MoveToLeader(b, b->whole[0], b->rhs));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockSolveA(RPipeBlock *b, Vec v, Vec y)
{
  Mat A;

  PetscFunctionBegin;
  if (b->trouble) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPGetOperators(b->problem.outer, &A, NULL));
  PetscCall(FormRhs(b, A, v, y));
  PetscCall(ApplyOnLeader(b, b->problem.local, NULL, b->rhs, b->solution));
  PetscCall(Agree(b, (PetscBool)(b->leads && b->problem.local->reason < 0), "the solve with the lost block of A did not converge"));
  PetscCall(MoveFromLeader(b, b->solution, y));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeBlockSolveP(RPipeBlock *b, Vec v, Vec y)
{
  RPipeBlockProblem *problem = &b->problem;

  PetscFunctionBegin;
  if (b->trouble) PetscFunctionReturn(PETSC_SUCCESS);
  if (problem->diagonal) PetscFunctionReturn(SetOwnRows(b, v, problem->diagonal, y));
  const PetscInt affordable = (PetscInt)PetscMin(problem->budget / problem->applyCost / problem->solves, 1e4);

  PetscCall(FormRhs(b, NULL, v, y));
  PetscCall(KSPSetTolerances(b->inverse, INVERSE_RTOL, 0, PETSC_MAX_REAL, PetscMax(affordable, 2)));
  PetscCall(KSPSolve(b->inverse, b->rhs, b->solution));
  if (b->inverse->reason == KSP_DIVERGED_ITS && affordable < 1e4) b->trouble = TOO_COSTLY;
  else if (b->inverse->reason < 0) b->trouble = "the solve with the lost block of the preconditioner did not converge";
  PetscCall(MoveFromLeader(b, b->solution, y));
  PetscFunctionReturn(PETSC_SUCCESS);
}
