/* CG on the block, preconditioned by multiplying with the block of the matrix that P approximately inverts. */
#include <petsc/private/kspimpl.h>
#include "recovery/block.h"
#include "redundancy/rows.h"

static const PetscReal INVERSE_RTOL = 1e-13;

struct RPipeInverse {
  KSP       outer, cg;
  IS        rows;
  PetscBool idle; /* P couples no ranks, and this one has none of the rows */
  Vec       whole[2], rhs, solution;
};

static PetscErrorCode MultiplyByBlock(Mat shell, Vec in, Vec out)
{
  RPipeInverse *v;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(shell, &v));
  PetscCall(VecZeroEntries(v->whole[0]));
  PetscCall(VecISCopy(v->whole[0], v->rows, SCATTER_FORWARD, in));
  if (!v->idle) PetscCall(KSP_PCApply(v->outer, v->whole[0], v->whole[1]));
  PetscCall(VecISCopy(v->whole[1], v->rows, SCATTER_REVERSE, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Marks each row with the first row of its block, if P is block Jacobi of some kind with each block on one rank. */
static PetscErrorCode MarkBlocks(PC pc, Mat pmat, Vec marks, PetscBool *hasBlocks)
{
  const PetscInt *sizes  = NULL;
  PetscInt        blocks = 0, bs = 0, first, end;
  PetscScalar    *firstRows;
  PetscBool       fixed, variable, local;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCPBJACOBI, &fixed));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCVPBJACOBI, &variable));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCBJACOBI, &local));
  if (fixed) PetscCall(MatGetBlockSize(pmat, &bs));
  if (variable) PetscCall(MatGetVariableBlockSizes(pmat, &blocks, &sizes));
  if (local) PetscCall(PCBJacobiGetLocalBlocks(pc, &blocks, &sizes));
  int anywhere = fixed || variable || (local && sizes);

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &anywhere, 1, MPI_INT, MPI_MAX, PetscObjectComm((PetscObject)pc))); /* a rank may have none */
  *hasBlocks = (PetscBool)anywhere;
  if (!*hasBlocks) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetOwnershipRange(marks, &first, &end));
  PetscCall(VecGetArrayWrite(marks, &firstRows));
  for (PetscInt row = first, k = 0; row < end; k++)
    for (const PetscInt start = row, size = bs ? bs : (sizes ? sizes[k] : end - first); row < start + size; row++)
      firstRows[row - first] = start;
  PetscCall(VecRestoreArrayWrite(marks, &firstRows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Drops what couples the blocks. If P solves them exactly, what is left is its inverse. */
static PetscErrorCode KeepDiagonalBlocks(Mat coupled, Vec marks, Mat *kept)
{
  const PetscScalar *firstRows, *values;
  const PetscInt    *columns;
  PetscInt           first, end, count;

  PetscFunctionBegin;
  PetscCall(MatDuplicate(coupled, MAT_DO_NOT_COPY_VALUES, kept));
  PetscCall(MatGetOwnershipRange(coupled, &first, &end));
  PetscCall(VecGetArrayRead(marks, &firstRows));
  for (PetscInt row = first; row < end; row++) {
    PetscCall(MatGetRow(coupled, row, &count, &columns, &values));
    for (PetscInt j = 0; j < count; j++)
      if (columns[j] >= first && columns[j] < end && firstRows[columns[j] - first] == firstRows[row - first])
        PetscCall(MatSetValue(*kept, row, columns[j], values[j], INSERT_VALUES));
    PetscCall(MatRestoreRow(coupled, row, &count, &columns, &values));
  }
  PetscCall(VecRestoreArrayRead(marks, &firstRows));
  PetscCall(MatAssemblyBegin(*kept, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*kept, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode MakeNearInverse(RPipeInverse *v, Mat *near)
{
  PetscBool    hasEntries, hasBlocks;
  PetscInt     count;
  MatNullSpace nullSpace;
  Mat          A, pmat, coupled;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(v->outer, &A, &pmat));
  PetscCall(RPipeMatHasEntries(pmat, &hasEntries));
  PetscCall(RPipeMatCreateBlock(hasEntries ? pmat : A, v->rows, &coupled));
  PetscCall(MarkBlocks(v->outer->pc, pmat, v->whole[0], &hasBlocks));
  *near = coupled;
  if (!hasBlocks) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecISCopy(v->whole[0], v->rows, SCATTER_REVERSE, v->rhs));
  PetscCall(KeepDiagonalBlocks(coupled, v->rhs, near));
  PetscCall(MatDestroy(&coupled));
  PetscCall(ISGetLocalSize(v->rows, &count));
  PetscCall(MatGetNullSpace(A, &nullSpace));
  /* PCApply() communicates all the same in a debug build, and under -log_sync. */
  v->idle = (PetscBool)(!count && !nullSpace && !PetscDefined(USE_DEBUG) && !RPipeLogSynchronizes());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeInverseCreate(KSP outer, IS rows, RPipeInverse **inverse)
{
  const MPI_Comm comm = PetscObjectComm((PetscObject)outer);
  RPipeInverse  *v;
  PetscBool      identity;
  PetscInt       count;
  Mat            shell, near = NULL;
  PC             pc;

  PetscFunctionBegin;
  PetscCall(PetscNew(inverse));
  v  = *inverse;
  *v = (RPipeInverse){.outer = outer, .rows = rows};
  PetscCall(ISGetLocalSize(rows, &count));
  for (int i = 0; i < 2; i++) PetscCall(VecDuplicate(outer->vec_sol, &v->whole[i]));
  PetscCall(MatCreateShell(comm, count, count, PETSC_DECIDE, PETSC_DECIDE, v, &shell));
  PetscCall(MatShellSetOperation(shell, MATOP_MULT, RPIPE_OPERATION(MultiplyByBlock)));
  PetscCall(MatCreateVecs(shell, &v->solution, &v->rhs));
  PetscCall(PetscObjectTypeCompare((PetscObject)outer->pc, PCNONE, &identity));
  if (!identity) PetscCall(MakeNearInverse(v, &near));
  PetscCall(KSPCreate(comm, &v->cg));
  PetscCall(KSPSetOptionsPrefix(v->cg, "rpipe_inverse_"));
  PetscCall(KSPSetOperators(v->cg, shell, near ? near : shell));
  PetscCall(KSPSetType(v->cg, KSPCG));
  PetscCall(KSPSetNormType(v->cg, KSP_NORM_NATURAL));
  PetscCall(KSPGetPC(v->cg, &pc));
  PetscCall(PCSetType(pc, near ? PCMAT : PCNONE));
  PetscCall(MatDestroy(&shell));
  PetscCall(MatDestroy(&near));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeInverseDestroy(RPipeInverse **inverse)
{
  RPipeInverse *v = *inverse;

  PetscFunctionBegin;
  if (!v) PetscFunctionReturn(PETSC_SUCCESS);
  for (int i = 0; i < 2; i++) PetscCall(VecDestroy(&v->whole[i]));
  PetscCall(VecDestroy(&v->rhs));
  PetscCall(VecDestroy(&v->solution));
  PetscCall(KSPDestroy(&v->cg));
  PetscCall(PetscFree(*inverse));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeInverseSolve(RPipeInverse *inverse, PetscInt applications, Vec v, Vec y, KSPConvergedReason *reason)
{
  PetscFunctionBegin;
  if (!inverse->idle) PetscCall(KSP_PCApply(inverse->outer, y, inverse->whole[0]));
  PetscCall(VecAYPX(inverse->whole[0], -1, v));
  PetscCall(VecISCopy(inverse->whole[0], inverse->rows, SCATTER_REVERSE, inverse->rhs));
  PetscCall(KSPSetTolerances(inverse->cg, INVERSE_RTOL, 0, PETSC_MAX_REAL, applications));
  PetscCall(KSPSolve(inverse->cg, inverse->rhs, inverse->solution));
  PetscCall(KSPGetConvergedReason(inverse->cg, reason));
  PetscCall(VecISCopy(y, inverse->rows, SCATTER_FORWARD, inverse->solution));
  PetscFunctionReturn(PETSC_SUCCESS);
}
