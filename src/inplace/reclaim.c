/*
  A KSP that a failover has left behind cannot be destroyed: that takes its dead communicator, and an abandoned request may touch its
  arrays at any later time. So those keep their addresses, and only their pages go back to the system. What no message touches is freed.
*/
#include <malloc.h>
#include "inplace/failover.h"
#include "inplace/pcsettings.h"

static PetscErrorCode ReclaimVec(Vec v)
{
  const PetscScalar *values;
  PetscInt           rows;
  PetscBool          plain = PETSC_FALSE;

  PetscFunctionBegin;
  if (v) PetscCall(PetscObjectTypeCompareAny((PetscObject)v, &plain, VECSEQ, VECMPI, ""));
  if (!plain) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(VecGetLocalSize(v, &rows));
  values = RPipeVecArray(v);
  if (values) RPipeReturnPages(values, rows * sizeof *values);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReclaimBlock(Mat block)
{
  const PetscInt    *starts, *columns;
  const PetscScalar *values;
  PetscInt           rows;
  PetscBool          aij, done;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)block, MATSEQAIJ, &aij));
  if (!aij) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscCall(MatSeqAIJGetArrayRead(block, &values));
  RPipeReturnPages(values, starts[rows] * sizeof *values);
  RPipeReturnPages(columns, starts[rows] * sizeof *columns);
  PetscCall(MatSeqAIJRestoreArrayRead(block, &values));
  PetscCall(MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* For one that multigrid has made by a product, which keeps its intermediate results. No message touches its blocks. */
static PetscErrorCode ReclaimMat(Mat M)
{
  PetscBool aij = PETSC_FALSE;
  Mat       blocks[2];

  PetscFunctionBegin;
  if (M) PetscCall(PetscObjectTypeCompare((PetscObject)M, MATMPIAIJ, &aij));
  if (!aij) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatProductClear(M));
  PetscCall(MatMPIAIJGetSeqAIJ(M, &blocks[0], &blocks[1], NULL));
  for (int k = 0; k < 2; k++) {
    Mat empty;

    PetscCall(MatCreateSeqAIJ(PetscObjectComm((PetscObject)blocks[k]), 0, 0, 0, NULL, &empty));
    PetscCall(MatHeaderReplace(blocks[k], &empty));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What no message ever touches is freed as usual. */
static PetscErrorCode ReclaimLocalParts(PC pc)
{
  KSP      *solvers = NULL;
  PetscInt  count   = 0;
  PetscBool pointwise, schwarz;
  Mat      *blocks = NULL;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCJACOBI, &pointwise));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCASM, &schwarz));
  if (pointwise) PetscCall(RPipePCResetOwnData(pc));
  PetscCall(RPipeGetBlockSolvers(pc, &count, &solvers));
  for (PetscInt i = 0; i < count; i++) PetscCall(KSPReset(solvers[i]));
  if (schwarz) PetscCall(PCASMGetLocalSubmatrices(pc, &count, &blocks));
  for (PetscInt i = 0; blocks && i < count; i++) PetscCall(ReclaimBlock(blocks[i]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReclaimLevels(PC pc)
{
  PetscInt count;
  Mat      A;

  PetscFunctionBegin;
  PetscCall(RPipeCountLevels(pc, &count));
  for (PetscInt i = 0; i < count; i++) {
    const RPipeMGLevel level  = RPipeMGGetLevel(pc, i);
    const PetscBool    finest = (PetscBool)(i == count - 1); /* its operator is the application's, and its b and x are the caller's */

    PetscCall(KSPGetOperators(level.down, &A, NULL));
    if (!finest) PetscCall(ReclaimMat(A));
    PetscCall(ReclaimMat(level.interpolation));
    for (int k = finest ? 2 : 0; k < 3; k++) PetscCall(ReclaimVec(level.vectors[k]));
    for (PetscInt k = 0; level.down->work && k < level.down->nwork; k++) PetscCall(ReclaimVec(level.down->work[k]));
    if (i) PetscCall(ReclaimLocalParts(level.down->pc));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReclaim(KSP old)
{
  const RPipeState   *state   = RPipeGetState(old);
  const RPipeScatter *scatter = state->scatter;

  PetscFunctionBegin;
  for (PetscInt i = 0; i < state->ownedCount; i++) PetscCall(ReclaimVec(state->owned[i]));
  PetscCall(ReclaimVec(state->diagonal));
  if (scatter) RPipeReturnPages(scatter->held, (size_t)scatter->slots * scatter->heldCount * sizeof *scatter->held);
  PetscCall(ReclaimLocalParts(old->pc));
  PetscCall(ReclaimLevels(old->pc));
#if defined(__GLIBC__)
  malloc_trim(0); /* the pieces that stay keep the heap from shrinking by itself */
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}
