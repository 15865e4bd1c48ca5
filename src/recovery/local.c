/* The choice of a solver for the lost block of A. Costs are in the flops of a sparse product. */
#include "recovery/block.h"

static const PetscReal LOCAL_RTOL = 1e-14;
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
static PetscErrorCode MeasureGraph(Mat block, PetscReal *nonzeros, PetscReal *levels, PetscReal *width)
{
  const PetscInt *starts, *columns;
  PetscInt        n, *queue, tail = 0;
  PetscBool       done, *seen;

  PetscFunctionBegin;
  PetscCall(MatGetRowIJ(block, 0, PETSC_FALSE, PETSC_FALSE, &n, &starts, &columns, &done));
  PetscCall(PetscCalloc2(n, &queue, n, &seen));
  *nonzeros = starts[n];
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

PetscErrorCode RPipeLocalChoose(KSP local, PetscInt solves, PetscReal budget, PetscReal *cost)
{
  PetscReal nonzeros = 0, levels = 1, width = 1;
  PetscInt  n;
  Mat       block;
  PC        pc;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(local, &block, NULL));
  PetscCall(MatGetSize(block, &n, NULL));
  PetscCall(MeasureGraph(block, &nonzeros, &levels, &width));
  const PetscReal setUp        = RPIPE_COST_PER_NONZERO * nonzeros;
  const PetscReal allIteration = solves * (10 * nonzeros + 12 * n); /* one iteration of each solve; sweeps run slower than products */

  PetscReal factor = width * width * width;

  /* Ordering a large 3D block takes seconds, so it is not tried where the widest level alone is far too dear. */
  if (factor < 3 * budget) PetscCall(CountFactorFlops(block, budget / FACTOR_SLOWNESS, &factor));
  *cost = setUp + FACTOR_SLOWNESS * factor;
  if (*cost <= budget) PetscFunctionReturn(RPipeLocalSetDirect(local));
  /* CG with SSOR needs about as many iterations as the graph has levels. */
  *cost = setUp + levels * allIteration;
  if (*cost > budget) {
    *cost = PETSC_INFINITY;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(KSPSetType(local, KSPCG));
  PetscCall(KSPSetTolerances(local, LOCAL_RTOL, 0, PETSC_MAX_REAL, (PetscInt)PetscMin((budget - setUp) / allIteration + 1, 1e6)));
  PetscCall(KSPGetPC(local, &pc));
  PetscCall(PCSetType(pc, PCSOR));
  PetscFunctionReturn(PETSC_SUCCESS);
}
