/* Reads how a KSP and its PC were configured, in code or by options, and configures another alike. */
#include <petsc/private/kspimpl.h>
#include "ksp/description.h"

PetscBool RPipeDescribesPC(const RPipeDescription *d, const char type[])
{
  return (PetscBool)!strcmp(d->pcType, type);
}

static PetscBool IsIncomplete(const RPipeDescription *d)
{
  return (PetscBool)(RPipeDescribesPC(d, PCICC) || RPipeDescribesPC(d, PCILU));
}

static PetscBool IsFactor(const RPipeDescription *d)
{
  return (PetscBool)(IsIncomplete(d) || RPipeDescribesPC(d, PCCHOLESKY) || RPipeDescribesPC(d, PCLU));
}

static PetscBool HasRichardsonHead(const RPipeDescription *d)
{
  return (PetscBool)(RPIPE_KNOWS_PRIVATE_HEADS && !strcmp(d->kspType, KSPRICHARDSON));
}

static PetscBool HasAggregationHead(const RPipeGAMGDescription *d)
{
  return (PetscBool)(RPIPE_KNOWS_PRIVATE_HEADS && !strcmp(d->type, PCGAMGAGG));
}

static void CopyName(char to[RPIPE_NAME_SIZE], const char from[])
{
  snprintf(to, RPIPE_NAME_SIZE, "%s", from ? from : "");
}

static PetscErrorCode DescribeFactor(PC pc, RPipeDescription *d)
{
  const RPipeFactorHead *head = pc->data;
  MatSolverType          package;

  PetscFunctionBegin;
  PetscCall(PCFactorGetMatSolverType(pc, &package));
  CopyName(d->factor.package, package);
  if (IsIncomplete(d)) PetscCall(PCFactorGetLevels(pc, &d->factor.levels));
  PetscCall(PCFactorGetShiftType(pc, &d->factor.shiftType));
  PetscCall(PCFactorGetShiftAmount(pc, &d->factor.shift));
  PetscCall(PCFactorGetZeroPivot(pc, &d->factor.zeroPivot));
  if (RPIPE_KNOWS_PRIVATE_HEADS) {
    CopyName(d->factor.ordering, head->ordering);
    d->factor.info = head->info;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ConfigureFactor(const RPipeDescription *d, PC pc)
{
  PetscFunctionBegin;
  if (*d->factor.package) PetscCall(PCFactorSetMatSolverType(pc, d->factor.package));
  if (*d->factor.ordering) PetscCall(PCFactorSetMatOrderingType(pc, d->factor.ordering));
  if (IsIncomplete(d)) PetscCall(PCFactorSetLevels(pc, d->factor.levels));
  PetscCall(PCFactorSetShiftType(pc, d->factor.shiftType));
  PetscCall(PCFactorSetShiftAmount(pc, d->factor.shift));
  PetscCall(PCFactorSetZeroPivot(pc, d->factor.zeroPivot));
  if (RPIPE_KNOWS_PRIVATE_HEADS) ((RPipeFactorHead *)pc->data)->info = d->factor.info;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DescribeGAMG(PC pc, RPipeGAMGDescription *d)
{
  const PC_GAMG *gamg = ((PC_MG *)pc->data)->innerctx; /* it has no getters for these */

  PetscFunctionBegin;
  CopyName(d->type, gamg->gamg_type_name);
  memcpy(d->threshold, gamg->threshold, sizeof d->threshold);
  d->thresholdScale      = gamg->threshold_scale;
  d->eigenvalues[0]      = gamg->emax;
  d->eigenvalues[1]      = gamg->emin;
  d->coarseRows          = gamg->coarse_eq_limit;
  d->rowsPerRank         = gamg->min_eq_proc;
  d->levels              = gamg->Nlevels; /* the set-up has lowered the limit to what it used */
  d->repartitions        = gamg->repart;
  d->reusesInterpolation = gamg->reuse_prol;
  d->smoothsOnAggregates = gamg->use_aggs_in_asm;
  d->parallelCoarseSolve = gamg->use_parallel_coarse_grid_solver;
  d->reusesEstimate      = gamg->use_sa_esteig;
  d->layout              = gamg->layout_type;
  if (HasAggregationHead(d)) d->aggregation = *(RPipeAggregationHead *)gamg->subctx;
  PetscCall(PCMGGetType(pc, &d->cycle));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ConfigureGAMG(const RPipeGAMGDescription *d, PC pc)
{
  const PC_GAMG *gamg = ((PC_MG *)pc->data)->innerctx;
  PetscReal      threshold[PETSC_MG_MAXLEVELS];

  PetscFunctionBegin;
  if (strcmp(gamg->gamg_type_name, d->type) != 0) PetscCall(PCGAMGSetType(pc, d->type));
  memcpy(threshold, d->threshold, sizeof threshold);
  PetscCall(PCGAMGSetThresholdScale(pc, d->thresholdScale));
  PetscCall(PCGAMGSetThreshold(pc, threshold, PETSC_MG_MAXLEVELS));
  if (d->eigenvalues[0] > 0) PetscCall(PCGAMGSetEigenvalues(pc, d->eigenvalues[0], d->eigenvalues[1]));
  PetscCall(PCGAMGSetCoarseEqLim(pc, d->coarseRows));
  PetscCall(PCGAMGSetProcEqLim(pc, d->rowsPerRank));
  PetscCall(PCGAMGSetNlevels(pc, d->levels));
  PetscCall(PCGAMGSetRepartition(pc, d->repartitions));
  PetscCall(PCGAMGSetReuseInterpolation(pc, d->reusesInterpolation));
  PetscCall(PCGAMGASMSetUseAggs(pc, d->smoothsOnAggregates));
  PetscCall(PCGAMGSetParallelCoarseGridSolve(pc, d->parallelCoarseSolve));
  PetscCall(PCGAMGSetUseSAEstEig(pc, d->reusesEstimate));
  PetscCall(PCGAMGSetCoarseGridLayoutType(pc, d->layout));
  PetscCall(PCMGSetType(pc, d->cycle));
  if (HasAggregationHead(d)) {
    PetscCall(PCGAMGSetNSmooths(pc, d->aggregation.smoothings));
    PetscCall(PCGAMGSetAggressiveLevels(pc, d->aggregation.aggressiveLevels));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode DescribePC(PC pc, RPipeDescription *d)
{
  PetscFunctionBegin;
  CopyName(d->pcType, ((PetscObject)pc)->type_name);
  d->useAmat = pc->useAmat;
  if (RPipeDescribesPC(d, PCJACOBI)) {
    PetscCall(PCJacobiGetType(pc, &d->jacobi.type));
    PetscCall(PCJacobiGetUseAbs(pc, &d->jacobi.useAbs));
    PetscCall(PCJacobiGetFixDiagonal(pc, &d->jacobi.fixesDiagonal));
  } else if (RPipeDescribesPC(d, PCSOR)) {
    PetscCall(PCSORGetSymmetric(pc, &d->sor.type));
    PetscCall(PCSORGetOmega(pc, &d->sor.omega));
    PetscCall(PCSORGetIterations(pc, &d->sor.iterations, &d->sor.localIterations));
  } else if (IsFactor(d)) PetscCall(DescribeFactor(pc, d));
  else if (RPipeDescribesPC(d, PCGAMG)) PetscCall(DescribeGAMG(pc, &d->gamg));
  else if (RPipeDescribesPC(d, PCASM)) PetscCall(PCASMGetType(pc, &d->schwarz));
#if defined(PETSC_HAVE_HYPRE)
  if (RPipeDescribesPC(d, PCHYPRE)) {
    const char *method;

    PetscCall(PCHYPREGetType(pc, &method));
    CopyName(d->hypre, method);
  }
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ConfigurePC(const RPipeDescription *d, PC pc)
{
  PetscFunctionBegin;
  PetscCall(PCSetUseAmat(pc, d->useAmat));
  if (RPipeDescribesPC(d, PCJACOBI)) {
    PetscCall(PCJacobiSetType(pc, d->jacobi.type));
    PetscCall(PCJacobiSetUseAbs(pc, d->jacobi.useAbs));
    PetscCall(PCJacobiSetFixDiagonal(pc, d->jacobi.fixesDiagonal));
  } else if (RPipeDescribesPC(d, PCSOR)) {
    PetscCall(PCSORSetSymmetric(pc, d->sor.type));
    PetscCall(PCSORSetOmega(pc, d->sor.omega));
    PetscCall(PCSORSetIterations(pc, d->sor.iterations, d->sor.localIterations));
  } else if (IsFactor(d)) PetscCall(ConfigureFactor(d, pc));
  else if (RPipeDescribesPC(d, PCGAMG)) PetscCall(ConfigureGAMG(&d->gamg, pc));
  else if (RPipeDescribesPC(d, PCASM)) PetscCall(PCASMSetType(pc, d->schwarz));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetTypes(const RPipeDescription *d, KSP ksp)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(KSPSetType(ksp, d->kspType));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, d->pcType));
#if defined(PETSC_HAVE_HYPRE)
  if (RPipeDescribesPC(d, PCHYPRE) && *d->hypre) PetscCall(PCHYPRESetType(pc, d->hypre)); /* the options would fix the default */
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDescribe(KSP ksp, RPipeDescription *d)
{
  PetscFunctionBegin;
  PetscCall(PetscMemzero(d, sizeof *d));
  CopyName(d->kspType, ((PetscObject)ksp)->type_name);
  PetscCall(KSPGetTolerances(ksp, &d->rtol, &d->abstol, &d->divtol, &d->maxIterations));
  d->norm = ksp->normtype_set;
  if (HasRichardsonHead(d)) d->richardson = *(RPipeRichardsonHead *)ksp->data;
  PetscCall(DescribePC(ksp->pc, d));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeConfigureAs(const RPipeDescription *d, PetscBool fromOptions, KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(SetTypes(d, ksp));
  if (fromOptions) PetscCall(KSPSetFromOptions(ksp));
  PetscCall(SetTypes(d, ksp));
  PetscCall(KSPSetTolerances(ksp, d->rtol, d->abstol, d->divtol, d->maxIterations));
  PetscCall(KSPSetNormType(ksp, d->norm));
  if (HasRichardsonHead(d)) {
    PetscCall(KSPRichardsonSetScale(ksp, d->richardson.scale));
    PetscCall(KSPRichardsonSetSelfScale(ksp, d->richardson.scalesItself));
  }
  PetscCall(ConfigurePC(d, ksp->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}
