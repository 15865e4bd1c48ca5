/* Reads how a KSP and its preconditioner were configured, in code or by options, and configures a new one alike. */
#include <petsc/private/pcgamgimpl.h>
#include "ksp/rpipeimpl.h"

#define NAME_SIZE 32

/* The outer KSP, that of a block of the preconditioner, or the local one. */
typedef struct {
  char        kspType[NAME_SIZE], pcType[NAME_SIZE];
  PetscReal   rtol, abstol, divtol;
  PetscInt    maxIterations;
  KSPNormType norm;
  PetscBool   useAmat;
  union {
    struct {
      PCJacobiType type;
      PetscBool    useAbs;
    } jacobi;
    struct {
      MatSORType type;
      PetscReal  omega;
      PetscInt   iterations, localIterations;
    } sor;
    struct {
      char               package[NAME_SIZE];
      PetscInt           levels;
      MatFactorShiftType shiftType;
      PetscReal          shift, zeroPivot;
    } factor;
    struct {
      char      type[NAME_SIZE];
      PetscReal threshold[PETSC_MG_MAXLEVELS], thresholdScale;
      PetscInt  coarseRows, rowsPerRank;
    } gamg;
    PCASMType schwarz;
  };
} Solver;

typedef struct {
  Solver                 solver, local;
  PetscBool              fromOptions, skipsTest, errorIfNotConverged, reusesPC, resetsHistory;
  KSPConvergedDefaultCtx test;
  PetscInt               tabLevel, checkFrom, historySize;
} Header;

struct RPipeSettings {
  Solver   *blocks;
  PetscInt  blockCount;
  PetscBool reusesPC;
};

static PetscBool Is(const Solver *solver, const char type[])
{
  return (PetscBool)!strcmp(solver->pcType, type);
}

static PetscBool IsIncomplete(const Solver *solver)
{
  return (PetscBool)(Is(solver, PCICC) || Is(solver, PCILU));
}

static PetscBool IsFactor(const Solver *solver)
{
  return (PetscBool)(IsIncomplete(solver) || Is(solver, PCCHOLESKY) || Is(solver, PCLU));
}

static void CopyName(char to[NAME_SIZE], const char from[])
{
  snprintf(to, NAME_SIZE, "%s", from ? from : "");
}

static PetscErrorCode Describe(KSP ksp, Solver *d)
{
  const PC      pc = ksp->pc;
  MatSolverType package;

  PetscFunctionBegin;
  *d = (Solver){.rtol          = ksp->rtol,
                .abstol        = ksp->abstol,
                .divtol        = ksp->divtol,
                .maxIterations = ksp->max_it,
                .norm          = ksp->normtype_set,
                .useAmat       = pc->useAmat};
  CopyName(d->kspType, ((PetscObject)ksp)->type_name);
  CopyName(d->pcType, ((PetscObject)pc)->type_name);
  if (Is(d, PCJACOBI)) {
    PetscCall(PCJacobiGetType(pc, &d->jacobi.type));
    PetscCall(PCJacobiGetUseAbs(pc, &d->jacobi.useAbs));
  } else if (Is(d, PCSOR)) {
    PetscCall(PCSORGetSymmetric(pc, &d->sor.type));
    PetscCall(PCSORGetOmega(pc, &d->sor.omega));
    PetscCall(PCSORGetIterations(pc, &d->sor.iterations, &d->sor.localIterations));
  } else if (IsFactor(d)) {
    PetscCall(PCFactorGetMatSolverType(pc, &package));
    CopyName(d->factor.package, package);
    if (IsIncomplete(d)) PetscCall(PCFactorGetLevels(pc, &d->factor.levels));
    PetscCall(PCFactorGetShiftType(pc, &d->factor.shiftType));
    PetscCall(PCFactorGetShiftAmount(pc, &d->factor.shift));
    PetscCall(PCFactorGetZeroPivot(pc, &d->factor.zeroPivot));
  } else if (Is(d, PCGAMG)) {
    const PC_GAMG *gamg = ((PC_MG *)pc->data)->innerctx; /* it has no getters for these */

    CopyName(d->gamg.type, gamg->gamg_type_name);
    memcpy(d->gamg.threshold, gamg->threshold, sizeof d->gamg.threshold);
    d->gamg.thresholdScale = gamg->threshold_scale;
    d->gamg.coarseRows     = gamg->coarse_eq_limit;
    d->gamg.rowsPerRank    = gamg->min_eq_proc;
  } else if (Is(d, PCASM)) PetscCall(PCASMGetType(pc, &d->schwarz));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ConfigurePC(const Solver *d, PC pc)
{
  PetscReal threshold[PETSC_MG_MAXLEVELS];

  PetscFunctionBegin;
  PetscCall(PCSetUseAmat(pc, d->useAmat));
  if (Is(d, PCJACOBI)) {
    PetscCall(PCJacobiSetType(pc, d->jacobi.type));
    PetscCall(PCJacobiSetUseAbs(pc, d->jacobi.useAbs));
  } else if (Is(d, PCSOR)) {
    PetscCall(PCSORSetSymmetric(pc, d->sor.type));
    PetscCall(PCSORSetOmega(pc, d->sor.omega));
    PetscCall(PCSORSetIterations(pc, d->sor.iterations, d->sor.localIterations));
  } else if (IsFactor(d)) {
    if (*d->factor.package) PetscCall(PCFactorSetMatSolverType(pc, d->factor.package));
    if (IsIncomplete(d)) PetscCall(PCFactorSetLevels(pc, d->factor.levels));
    PetscCall(PCFactorSetShiftType(pc, d->factor.shiftType));
    PetscCall(PCFactorSetShiftAmount(pc, d->factor.shift));
    PetscCall(PCFactorSetZeroPivot(pc, d->factor.zeroPivot));
  } else if (Is(d, PCGAMG)) {
    if (strcmp(((PC_GAMG *)((PC_MG *)pc->data)->innerctx)->gamg_type_name, d->gamg.type) != 0) PetscCall(PCGAMGSetType(pc, d->gamg.type));
    memcpy(threshold, d->gamg.threshold, sizeof threshold);
    PetscCall(PCGAMGSetThresholdScale(pc, d->gamg.thresholdScale));
    PetscCall(PCGAMGSetThreshold(pc, threshold, PETSC_MG_MAXLEVELS));
    PetscCall(PCGAMGSetCoarseEqLim(pc, d->gamg.coarseRows));
    PetscCall(PCGAMGSetProcEqLim(pc, d->gamg.rowsPerRank));
  } else if (Is(d, PCASM)) PetscCall(PCASMSetType(pc, d->schwarz));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetTypes(const Solver *d, KSP ksp)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(KSPSetType(ksp, d->kspType));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, d->pcType));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The options come first: they may hold more than a description does, but the description is what was in force. */
static PetscErrorCode Configure(const Solver *d, PetscBool fromOptions, KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(SetTypes(d, ksp));
  if (fromOptions) PetscCall(KSPSetFromOptions(ksp));
  PetscCall(SetTypes(d, ksp));
  PetscCall(KSPSetTolerances(ksp, d->rtol, d->abstol, d->divtol, d->maxIterations));
  PetscCall(KSPSetNormType(ksp, d->norm));
  PetscCall(ConfigurePC(d, ksp->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* None, unless the preconditioner is made of blocks that each lie on one rank. */
static PetscErrorCode GetBlockSolvers(PC pc, PetscInt *count, KSP **solvers)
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

/* The blocks' solvers, their sizes, and for ASM their rows. A rank that takes over several parts keeps all of their blocks. */
static PetscErrorCode PackBlocks(PC pc, const Solver *outer, RPipeParcel *parcel)
{
  PetscInt        count = 0, total = 0, *sizes, *rows;
  const PetscInt *list    = NULL;
  KSP            *solvers = NULL;
  Solver         *blocks;
  IS             *domains = NULL;

  PetscFunctionBegin;
  PetscCall(GetBlockSolvers(pc, &count, &solvers));
  PetscCall(RPipeParcelReserve(parcel, count * sizeof *blocks, &blocks));
  for (PetscInt i = 0; i < count; i++) PetscCall(Describe(solvers[i], &blocks[i]));
  PetscCall(RPipeParcelReserve(parcel, count * sizeof *sizes, &sizes));
  if (Is(outer, PCASM)) PetscCall(PCASMGetLocalSubdomains(pc, NULL, &domains, NULL));
  else if (count) PetscCall(PCBJacobiGetLocalBlocks(pc, &count, &list));
  for (PetscInt i = 0; i < count; i++) {
    if (domains) PetscCall(ISGetLocalSize(domains[i], &sizes[i]));
    else if (list) sizes[i] = list[i];
    total += domains ? sizes[i] : 0;
  }
  PetscCall(RPipeParcelReserve(parcel, total * sizeof *rows, &rows));
  for (PetscInt i = 0, size; domains && i < count; i++, rows += size) {
    PetscCall(ISGetLocalSize(domains[i], &size));
    PetscCall(ISGetIndices(domains[i], &list));
    PetscCall(PetscArraycpy(rows, list, size));
    PetscCall(ISRestoreIndices(domains[i], &list));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackBlocks(RPipeParcel *list, const Solver *outer, PC pc, RPipeSettings *pending)
{
  PetscInt *sizes, *rows, count, total;
  IS       *domains;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsJoin(list, sizeof *pending->blocks, &pending->blocks, &pending->blockCount));
  PetscCall(RPipeParcelsJoin(list, sizeof *sizes, &sizes, &count));
  PetscCall(RPipeParcelsJoin(list, sizeof *rows, &rows, &total));
  if (count && Is(outer, PCBJACOBI)) PetscCall(PCBJacobiSetLocalBlocks(pc, count, sizes));
  if (count && Is(outer, PCASM)) {
    PetscCall(PetscMalloc1(count, &domains));
    for (PetscInt i = 0, start = 0; i < count; start += sizes[i++])
      PetscCall(ISCreateGeneral(PETSC_COMM_SELF, sizes[i], sizes[i] ? rows + start : NULL, PETSC_COPY_VALUES, &domains[i]));
    PetscCall(PCASMSetLocalSubdomains(pc, count, domains, NULL));
    PetscCall(PCASMDestroySubdomains(count, domains, NULL));
  }
  PetscCall(PetscFree(sizes));
  PetscCall(PetscFree(rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSettingsPack(KSP ksp, RPipeParcel *parcel)
{
  const KSP_RPipe *rp     = ksp->data;
  Header           header = {.fromOptions         = (PetscBool)(ksp->setfromoptionscalled > 0),
                             .skipsTest           = (PetscBool)(ksp->converged == KSPConvergedSkip),
                             .errorIfNotConverged = ksp->errorifnotconverged,
                             .reusesPC            = ksp->pc->reusepreconditioner,
                             .resetsHistory       = ksp->res_hist_reset,
                             .tabLevel            = ((PetscObject)ksp)->tablevel,
                             .checkFrom           = ksp->chknorm,
                             .historySize         = ksp->res_hist ? (PetscInt)ksp->res_hist_max : 0};

  PetscFunctionBegin;
  if (ksp->converged == KSPConvergedDefault) header.test = *(KSPConvergedDefaultCtx *)ksp->cnvP;
  PetscCall(Describe(ksp, &header.solver));
  if (rp->local) PetscCall(Describe(rp->local, &header.local));
  PetscCall(RPipeParcelPut(parcel, &header, sizeof header));
  PetscCall(RPipeParcelPutString(parcel, ((PetscObject)ksp)->prefix));
  PetscCall(PackBlocks(ksp->pc, &header.solver, parcel));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSettingsApply(RPipeParcel *list, KSP ksp, RPipeSettings **pending)
{
  const Header *header;
  const char   *prefix;
  KSP           local;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsGet(list, &header, NULL));
  PetscCall(RPipeParcelsGet(list, &prefix, NULL));
  PetscCall(KSPSetOptionsPrefix(ksp, prefix));
  PetscCall(PetscObjectSetTabLevel((PetscObject)ksp, header->tabLevel));
  PetscCall(Configure(&header->solver, header->fromOptions, ksp));
  PetscCall(KSPSetErrorIfNotConverged(ksp, header->errorIfNotConverged));
  PetscCall(KSPSetCheckNormIteration(ksp, header->checkFrom));
  if (header->skipsTest) PetscCall(KSPSetConvergenceTest(ksp, KSPConvergedSkip, NULL, NULL));
  if (header->test.initialrtol) PetscCall(KSPConvergedDefaultSetUIRNorm(ksp));
  if (header->test.mininitialrtol) PetscCall(KSPConvergedDefaultSetUMIRNorm(ksp));
  if (header->test.convmaxits) PetscCall(KSPConvergedDefaultSetConvergedMaxits(ksp, PETSC_TRUE));
  if (header->historySize) PetscCall(KSPSetResidualHistory(ksp, NULL, header->historySize, header->resetsHistory));
  if (*header->local.kspType) {
    PetscCall(KSPRPipeGetLocalKSP(ksp, &local));
    PetscCall(Configure(&header->local, PETSC_FALSE, local));
  }
  PetscCall(PetscNew(pending));
  (*pending)->reusesPC = header->reusesPC;
  PetscCall(UnpackBlocks(list, &header->solver, ksp->pc, *pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The blocks' solvers exist only after the set-up, and factor only after that. */
PetscErrorCode RPipeSettingsFinish(KSP ksp, RPipeSettings **pending)
{
  PetscInt count   = 0;
  KSP     *solvers = NULL;

  PetscFunctionBegin;
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSetReusePreconditioner(ksp, (*pending)->reusesPC));
  PetscCall(GetBlockSolvers(ksp->pc, &count, &solvers));
  for (PetscInt i = 0; i < count && count == (*pending)->blockCount; i++)
    if (!solvers[i]->setupstage) PetscCall(Configure(&(*pending)->blocks[i], PETSC_FALSE, solvers[i]));
  PetscCall(PetscFree((*pending)->blocks));
  PetscCall(PetscFree(*pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}
