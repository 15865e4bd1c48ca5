/* The solvers for the lost block of A, and what they cost. */
#include "recovery/block.h"

static const PetscReal LOCAL_RTOL = 1e-14, MOST_ITERATIONS = 1e5;
/* With the reference BLAS, a flop of a factorization takes as long as this many of a product. */
static const PetscReal FACTOR_SLOWNESS = 4;

PetscErrorCode RPipeLocalSetDirect(KSP local)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(KSPSetType(local, KSPPREONLY));
  PetscCall(KSPSetTolerances(local, LOCAL_RTOL, 0, PETSC_MAX_REAL, PETSC_DEFAULT));
  PetscCall(KSPGetPC(local, &pc));
#if defined(PETSC_HAVE_SUITESPARSE)
  PetscCall(PCSetType(pc, PCCHOLESKY));
  PetscCall(PCFactorSetMatSolverType(pc, MATSOLVERCHOLMOD));
#else
  /* PETSc's own Cholesky does not take Hermitian matrices. */
  PetscCall(PCSetType(pc, PetscDefined(USE_COMPLEX) ? PCLU : PCCHOLESKY));
  PetscCall(PCFactorSetMatOrderingType(pc, MATORDERINGND));
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The most levels and the widest level of a breadth-first search. A level is a separator, so its width tells the fill. */
static PetscErrorCode MeasureGraph(Mat block, PetscReal *levels, PetscReal *width)
{
  const PetscInt *starts, *columns;
  PetscInt        n, *queue, tail = 0;
  PetscBool       done, *seen;

  PetscFunctionBegin;
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  if (!done) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscCalloc2(n, &queue, n, &seen));
  *levels = *width = 1;
  for (PetscInt root = 0, head = 0; root < n; root++) {
    if (seen[root]) continue;
    seen[queue[tail++] = root] = PETSC_TRUE;
    for (PetscInt level = 1; head < tail; level++) {
      *levels = PetscMax(*levels, level);
      *width  = PetscMax(*width, tail - head);
      for (const PetscInt end = tail; head < end; head++)
        for (PetscInt j = starts[queue[head]]; j < starts[queue[head] + 1]; j++)
          if (!seen[columns[j]]) seen[queue[tail++] = columns[j]] = PETSC_TRUE;
    }
  }
  PetscCall(PetscFree2(queue, seen));
  PetscCall(MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The flops of a Cholesky factorization in a fill-reducing order, by walking the elimination tree. Stops beyond the limit. */
static PetscErrorCode CountFactorFlops(Mat block, PetscReal limit, PetscReal *flops)
{
  const PetscInt *starts, *columns, *order;
  PetscInt        n, *place, *parent, *visited, *heights;
  PetscBool       done;
  IS              rowOrder, columnOrder;

  PetscFunctionBegin;
  PetscCall(MatGetOrdering(block, PetscDefined(HAVE_SUITESPARSE) ? MATORDERINGAMD : MATORDERINGND, &rowOrder, &columnOrder));
  PetscCall(ISGetIndices(rowOrder, &order));
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscCall(PetscCalloc4(n, &place, n, &parent, n, &visited, n, &heights));
  for (PetscInt i = 0; i < n; i++) place[order[i]] = i;
  *flops = 0;
  for (PetscInt i = 0; i < n && *flops <= limit; i++) {
    for (PetscInt j = starts[order[i]]; j < starts[order[i] + 1]; j++) {
      for (PetscInt k = place[columns[j]]; k < i && visited[k] != i; k = parent[k]) {
        visited[k] = i;
        *flops += 2 * heights[k]++ + 1; /* a column costs its height squared */
        if (!parent[k]) parent[k] = i;
      }
    }
  }
  PetscCall(PetscFree4(place, parent, visited, heights));
  PetscCall(MatRestoreRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscCall(ISRestoreIndices(rowOrder, &order));
  PetscCall(ISDestroy(&rowOrder));
  PetscCall(ISDestroy(&columnOrder));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* From the pattern alone, and with no ordering: the cheaper of a factorization and of CG, which needs an iteration for each level. */
PetscErrorCode RPipeLocalEstimate(Mat block, PetscInt solves, PetscReal limit, PetscReal *cost)
{
  PetscReal levels = 1, width = 1;
  MatInfo   info;

  PetscFunctionBegin;
  PetscCall(MatGetInfo(block, MAT_LOCAL, &info));
  *cost = RPIPE_COST_PER_NONZERO * info.nz_used;
  if (*cost > limit) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MeasureGraph(block, &levels, &width));
  *cost += PetscMin(width * width * width, (PetscReal)solves * levels * 10 * info.nz_used);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLocalFactorCost(Mat block, PetscReal limit, PetscReal *cost)
{
  PetscReal levels = 1, width = 1;
  MatInfo   info;

  PetscFunctionBegin;
  PetscCall(MatGetInfo(block, MAT_LOCAL, &info));
  PetscCall(MeasureGraph(block, &levels, &width));
  PetscReal factor = width * width * width;

  /* Ordering a large 3D block takes seconds, so it is not tried where the widest level alone is far too dear. */
  if (factor < 3 * limit) PetscCall(CountFactorFlops(block, limit / FACTOR_SLOWNESS, &factor));
  *cost = RPIPE_COST_PER_NONZERO * info.nz_used + FACTOR_SLOWNESS * factor;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeLocalSetSpread(KSP spread, PetscReal iterations)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(KSPSetType(spread, KSPCG));
  PetscCall(KSPCGUseSingleReduction(spread, PETSC_TRUE));
  PetscCall(KSPSetNormType(spread, KSP_NORM_NATURAL));
  PetscCall(KSPSetTolerances(spread, LOCAL_RTOL, 0, PETSC_MAX_REAL, (PetscInt)PetscMin(iterations + 1, MOST_ITERATIONS)));
  PetscCall(KSPGetPC(spread, &pc));
  PetscCall(PCSetType(pc, PCJACOBI));
  PetscFunctionReturn(PETSC_SUCCESS);
}
