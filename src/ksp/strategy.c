/* Whether the products of a solve carry copies. They are sent only if a reconstruction may use them. */
#include "ksp/solver.h"
#include "redundancy/rows.h"

/* Inverting a block of multigrid takes about so many products with A, for each solve with it. */
static const PetscReal MULTIGRID_PRODUCTS = 1000;

/* A reconstruction costs more than so many iterations. */
static const PetscInt SHORT_SOLVE = 25;

/* Each rank judges its own diagonal block, which is what its death would lose. */
static PetscErrorCode Estimate(KSP ksp, Mat A, PetscBool multigrid, PetscBool *affordable)
{
  const PetscInt solves = RPIPE(ksp)->method->chainLength;
  PetscReal      cost;
  MatInfo        info;
  PetscBool      hidden;
  Mat            block, converted = NULL;

  PetscFunctionBegin;
  PetscCall(MatGetDiagonalBlock(A, &block));
  PetscCall(MatGetInfo(block, MAT_LOCAL, &info));
  PetscCall(RPipeMatHidesRows(block, &hidden));
  if (hidden) PetscCall(MatConvert(block, MATSEQAIJ, MAT_INITIAL_MATRIX, &converted));
  PetscCall(RPipeLocalEstimate(hidden ? converted : block, solves, RPIPE_FREE_FLOPS, &cost));
  PetscCall(MatDestroy(&converted));
  if (multigrid) cost += (PetscReal)solves * MULTIGRID_PRODUCTS * 2 * info.nz_used;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &cost, 1, MPIU_REAL, MPI_MAX, PetscObjectComm((PetscObject)ksp)));
  *affordable = (PetscBool)(cost <= RPIPE_FREE_FLOPS);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode IsAffordable(KSP ksp, Mat A, PetscBool *affordable)
{
  RPipeEstimate *known = &RPIPE(ksp)->estimate, now = {0};

  PetscFunctionBegin;
  PetscCall(PetscObjectGetId((PetscObject)A, &now.matrix));
  PetscCall(MatGetNonzeroState(A, &now.pattern));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp->pc, &now.multigrid, PCGAMG, PCHYPRE, PCML, PCMG, ""));
  if (now.matrix != known->matrix || now.pattern != known->pattern || now.multigrid != known->multigrid) {
    PetscCall(Estimate(ksp, A, now.multigrid, &now.affordable));
    *known = now;
  }
  *affordable = known->affordable;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* To choose a solver for the lost block is to ask for reconstruction. */
static PetscErrorCode IsAskedFor(KSP ksp, PetscBool *asked)
{
  const KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  *asked = (PetscBool)(rp->options.recoveryIsNamed || rp->local);
  if (!*asked) PetscCall(PetscOptionsHasName(((PetscObject)ksp)->options, ((PetscObject)ksp)->prefix, "-rpipe_local_pc_type", asked));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* There are two limits, so that solves of about that length do not make and destroy the scatter in turns. */
static PetscBool FollowsShortSolve(const KSP_RPipe *rp)
{
  return (PetscBool)(rp->state && rp->iterationsBefore < (rp->state->scatter ? SHORT_SOLVE : 2 * SHORT_SOLVE));
}

static PetscErrorCode FindObstacle(KSP ksp, const char **why)
{
  const KSP_RPipe *rp = ksp->data;
  PetscBool        hasEntries, asked, affordable = PETSC_FALSE;
  Mat              A;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(RPipeMatHasEntries(A, &hasEntries));
  PetscCall(IsAskedFor(ksp, &asked));
  if (!RPipeCopies(ksp)) *why = "no copies are kept";
  else if (ksp->transpose_solve) *why = "the solve is transposed";
  else if (!hasEntries) *why = "the matrix does not store its entries";
  else if (asked) *why = NULL;
  else if (!rp->terms.ranksCanDie && !rp->terms.continued && !rp->faults.count)
    *why = "only a drill or a recovery in place could use copies";
  else if (!rp->faults.count && FollowsShortSolve(rp)) *why = "the solve before was so short that repeating one costs less than its copies";
  else {
    PetscCall(IsAffordable(ksp, A, &affordable));
    *why = affordable ? NULL : RPipeTooCostly;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeChooseStrategy(KSP ksp, PetscBool *reconstructs)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  rp->whyNoCopies = NULL;
  *reconstructs   = PETSC_FALSE;
  if (rp->options.recovery != KSP_RPIPE_RECOVERY_RECONSTRUCT) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(FindObstacle(ksp, &rp->whyNoCopies));
  *reconstructs = (PetscBool)!rp->whyNoCopies;
  PetscFunctionReturn(PETSC_SUCCESS);
}
