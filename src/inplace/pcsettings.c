#include "inplace/pcsettings.h"

PetscErrorCode RPipePCIsCopiable(PC pc, PetscBool *copiable)
{
  return PetscObjectTypeCompareAny((PetscObject)pc, copiable, PCNONE, PCJACOBI, PCPBJACOBI, PCVPBJACOBI, PCBJACOBI, PCASM, PCSOR, PCGAMG,
                                   PCHYPRE, PCML, PCCHOLESKY, PCLU, PCREDUNDANT, "");
}

PetscBool RPipePCSettingsAreOf(const RPipePCSettings *settings, PCType type)
{
  return (PetscBool)!strcmp(settings->type, type);
}

static PetscBool IsIncomplete(const RPipePCSettings *settings)
{
  return (PetscBool)(RPipePCSettingsAreOf(settings, PCICC) || RPipePCSettingsAreOf(settings, PCILU));
}

static PetscBool IsFactor(const RPipePCSettings *settings)
{
  return (PetscBool)(IsIncomplete(settings) || RPipePCSettingsAreOf(settings, PCCHOLESKY) || RPipePCSettingsAreOf(settings, PCLU));
}

static PetscErrorCode GetFactor(PC pc, RPipePCSettings *settings)
{
  MatSolverType package;

  PetscFunctionBegin;
  PetscCall(PCFactorGetMatSolverType(pc, &package));
  RPipeCopyName(settings->factor.package, package);
  if (IsIncomplete(settings)) PetscCall(PCFactorGetLevels(pc, &settings->factor.levels));
  PetscCall(PCFactorGetShiftType(pc, &settings->factor.shiftType));
  PetscCall(PCFactorGetShiftAmount(pc, &settings->factor.shift));
  PetscCall(PCFactorGetZeroPivot(pc, &settings->factor.zeroPivot));
  RPipeFactorGet(pc, &settings->factor.hidden);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetFactor(const RPipePCSettings *settings, PC pc)
{
  PetscFunctionBegin;
  if (*settings->factor.package) PetscCall(PCFactorSetMatSolverType(pc, settings->factor.package));
  if (IsIncomplete(settings)) PetscCall(PCFactorSetLevels(pc, settings->factor.levels));
  PetscCall(PCFactorSetShiftType(pc, settings->factor.shiftType));
  PetscCall(PCFactorSetShiftAmount(pc, settings->factor.shift));
  PetscCall(PCFactorSetZeroPivot(pc, settings->factor.zeroPivot));
  PetscCall(RPipeFactorSet(pc, &settings->factor.hidden));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePCGetSettings(PC pc, RPipePCSettings *settings)
{
  PCType type;

  PetscFunctionBegin;
  PetscCall(PCGetType(pc, &type));
  RPipeCopyName(settings->type, type);
  PetscCall(PCGetUseAmat(pc, &settings->useAmat));
  if (RPipePCSettingsAreOf(settings, PCJACOBI)) {
    PetscCall(PCJacobiGetType(pc, &settings->jacobi.type));
    PetscCall(PCJacobiGetUseAbs(pc, &settings->jacobi.useAbs));
    PetscCall(PCJacobiGetFixDiagonal(pc, &settings->jacobi.fixesDiagonal));
  } else if (RPipePCSettingsAreOf(settings, PCSOR)) {
    PetscCall(PCSORGetSymmetric(pc, &settings->sor.type));
    PetscCall(PCSORGetOmega(pc, &settings->sor.omega));
    PetscCall(PCSORGetIterations(pc, &settings->sor.iterations, &settings->sor.localIterations));
  } else if (IsFactor(settings)) PetscCall(GetFactor(pc, settings));
  else if (RPipePCSettingsAreOf(settings, PCGAMG)) PetscCall(RPipeGAMGGet(pc, &settings->gamg));
  else if (RPipePCSettingsAreOf(settings, PCASM)) PetscCall(PCASMGetType(pc, &settings->schwarz));
#if defined(PETSC_HAVE_HYPRE)
  if (RPipePCSettingsAreOf(settings, PCHYPRE)) {
    const char *method;

    PetscCall(PCHYPREGetType(pc, &method));
    RPipeCopyName(settings->hypre, method);
  }
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePCSetSettings(PC pc, const RPipePCSettings *settings)
{
  PetscFunctionBegin;
  PetscCall(PCSetUseAmat(pc, settings->useAmat));
  if (RPipePCSettingsAreOf(settings, PCJACOBI)) {
    PetscCall(PCJacobiSetType(pc, settings->jacobi.type));
    PetscCall(PCJacobiSetUseAbs(pc, settings->jacobi.useAbs));
    PetscCall(PCJacobiSetFixDiagonal(pc, settings->jacobi.fixesDiagonal));
  } else if (RPipePCSettingsAreOf(settings, PCSOR)) {
    PetscCall(PCSORSetSymmetric(pc, settings->sor.type));
    PetscCall(PCSORSetOmega(pc, settings->sor.omega));
    PetscCall(PCSORSetIterations(pc, settings->sor.iterations, settings->sor.localIterations));
  } else if (IsFactor(settings)) PetscCall(SetFactor(settings, pc));
  else if (RPipePCSettingsAreOf(settings, PCGAMG)) PetscCall(RPipeGAMGSet(pc, &settings->gamg));
  else if (RPipePCSettingsAreOf(settings, PCASM)) PetscCall(PCASMSetType(pc, settings->schwarz));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipePCSetTypeFromSettings(PC pc, const RPipePCSettings *settings)
{
  PetscFunctionBegin;
  PetscCall(PCSetType(pc, settings->type));
#if defined(PETSC_HAVE_HYPRE)
  if (RPipePCSettingsAreOf(settings, PCHYPRE) && *settings->hypre)
    PetscCall(PCHYPRESetType(pc, settings->hypre)); /* the options would fix the default */
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeGetBlockSolvers(PC pc, PetscInt *count, KSP **solvers)
{
  const PetscInt *sizes = NULL;
  PetscBool       jacobi, schwarz;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCBJACOBI, &jacobi));
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCASM, &schwarz));
  if (jacobi) PetscCall(PCBJacobiGetLocalBlocks(pc, count, &sizes));
  *count = 0;
  if (sizes) PetscCall(PCBJacobiGetSubKSP(pc, count, NULL, solvers));
  if (schwarz) PetscCall(PCASMGetSubKSP(pc, count, NULL, solvers));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCountLevels(PC pc, PetscInt *count)
{
  PetscBool multigrid;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCGAMG, &multigrid));
  *count = multigrid ? RPipeMGLevelCount(pc) : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}
