/* Carries the settings of a KSP to a new one, with those of the solvers inside its preconditioner. */
#include "ksp/description.h"
#include "ksp/rpipeimpl.h"

typedef struct {
  RPipeDescription       solver, local;
  PetscBool              fromOptions, skipsTest, errorIfNotConverged, reusesPC, resetsHistory;
  KSPConvergedDefaultCtx test;
  PetscInt               tabLevel, checkFrom, historySize, monitors;
} Header;

/* One level of GAMG. The first is the coarsest, whose smoother is its solver. */
typedef struct {
  RPipeDescription down, up;
  PetscBool        hasOwnUp;
  PetscInt         cycles;
} Level;

struct RPipeSettings {
  RPipeDescription *blocks;
  Level            *levels;
  PetscInt          blockCount, levelCount, monitors;
  PetscBool         reusesPC;
};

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
static PetscErrorCode PackBlocks(PC pc, const RPipeDescription *outer, RPipeParcel *parcel)
{
  PetscInt          count = 0, total = 0, *sizes, *rows;
  const PetscInt   *list    = NULL;
  KSP              *solvers = NULL;
  RPipeDescription *blocks;
  IS               *domains = NULL;

  PetscFunctionBegin;
  PetscCall(GetBlockSolvers(pc, &count, &solvers));
  PetscCall(RPipeParcelReserve(parcel, count * sizeof *blocks, &blocks));
  for (PetscInt i = 0; i < count; i++) PetscCall(RPipeDescribe(solvers[i], &blocks[i]));
  PetscCall(RPipeParcelReserve(parcel, count * sizeof *sizes, &sizes));
  if (RPipeDescribesPC(outer, PCASM)) PetscCall(PCASMGetLocalSubdomains(pc, NULL, &domains, NULL));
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

static PetscErrorCode UnpackBlocks(RPipeParcel *list, const RPipeDescription *outer, PC pc, RPipeSettings *pending)
{
  PetscInt *sizes, *rows, count, total;
  IS       *domains;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsJoin(list, sizeof *pending->blocks, &pending->blocks, &pending->blockCount));
  PetscCall(RPipeParcelsJoin(list, sizeof *sizes, &sizes, &count));
  PetscCall(RPipeParcelsJoin(list, sizeof *rows, &rows, &total));
  if (count && RPipeDescribesPC(outer, PCBJACOBI)) PetscCall(PCBJacobiSetLocalBlocks(pc, count, sizes));
  if (count && RPipeDescribesPC(outer, PCASM)) {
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

/* None, unless the preconditioner is GAMG. */
static PetscErrorCode GetLevels(PC pc, PetscInt *count, PC_MG_Levels ***levels)
{
  PetscBool multigrid;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCGAMG, &multigrid));
  *levels = multigrid ? ((PC_MG *)pc->data)->levels : NULL;
  *count  = *levels ? ((PC_MG *)pc->data)->nlevels : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode PackLevels(PC pc, RPipeParcel *parcel)
{
  PC_MG_Levels **levels;
  Level         *packed;
  PetscInt       count;

  PetscFunctionBegin;
  PetscCall(GetLevels(pc, &count, &levels));
  PetscCall(RPipeParcelReserve(parcel, count * sizeof *packed, &packed));
  for (PetscInt i = 0; i < count; i++) {
    packed[i] = (Level){.hasOwnUp = (PetscBool)(levels[i]->smoothu != levels[i]->smoothd), .cycles = levels[i]->cycles};
    PetscCall(RPipeDescribe(levels[i]->smoothd, &packed[i].down));
    PetscCall(RPipeDescribe(levels[i]->smoothu, &packed[i].up));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The levels are the same on all ranks, so any part has them. */
static PetscErrorCode UnpackLevels(RPipeParcel *list, RPipeSettings *pending)
{
  const Level *levels;
  size_t       bytes;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsGet(list, &levels, &bytes));
  pending->levelCount = (PetscInt)(bytes / sizeof *levels);
  PetscCall(PetscMalloc1(pending->levelCount, &pending->levels));
  PetscCall(PetscArraycpy(pending->levels, levels, pending->levelCount));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ConfigureLevel(const Level *level, PC pc, PetscInt index)
{
  KSP down, up;
  Mat A, pmat;

  PetscFunctionBegin;
  PetscCall(PCMGSetCycleTypeOnLevel(pc, index, (PCMGCycleType)level->cycles));
  PetscCall(PCMGGetSmoother(pc, index, &down));
  PetscCall(RPipeConfigureAs(&level->down, PETSC_FALSE, down));
  if (!level->hasOwnUp) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCMGGetSmootherUp(pc, index, &up));
  PetscCall(KSPGetOperators(down, &A, &pmat));
  PetscCall(KSPSetOperators(up, A, pmat));
  PetscCall(KSPSetInitialGuessNonzero(up, PETSC_TRUE));
  PetscCall(RPipeConfigureAs(&level->up, PETSC_FALSE, up));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Another layout may give fewer levels. The coarsest stays the coarsest, and the others count from the finest. */
static PetscErrorCode ConfigureLevels(const RPipeSettings *pending, PC pc)
{
  PC_MG_Levels **levels;
  PetscInt       count;

  PetscFunctionBegin;
  PetscCall(GetLevels(pc, &count, &levels));
  if (count > pending->levelCount || (count == 1 && pending->levelCount > 1)) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt i = 0; i < count; i++) PetscCall(ConfigureLevel(&pending->levels[i ? pending->levelCount - count + i : 0], pc, i));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CountShell(KSP ksp, int *shells)
{
  PetscBool isShell;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)ksp->pc, PCSHELL, &isShell));
  *shells += isShell;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSettingsFindInnerShell(KSP ksp, PetscBool *found)
{
  PC_MG_Levels **levels;
  KSP           *blocks = NULL;
  PetscInt       count  = 0;
  PetscBool      hasBlocks;
  int            shells = 0;

  PetscFunctionBegin;
  PetscCall(GetBlockSolvers(ksp->pc, &count, &blocks));
  for (PetscInt i = 0; i < count; i++) PetscCall(CountShell(blocks[i], &shells));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp->pc, &hasBlocks, PCBJACOBI, PCASM, ""));
  if (hasBlocks) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &shells, 1, MPI_INT, MPI_MAX, PetscObjectComm((PetscObject)ksp)));
  PetscCall(GetLevels(ksp->pc, &count, &levels));
  for (PetscInt i = 0; i < count; i++) {
    PetscCall(CountShell(levels[i]->smoothd, &shells));
    PetscCall(CountShell(levels[i]->smoothu, &shells));
  }
  *found = (PetscBool)(shells > 0);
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
                             .monitors            = ksp->numbermonitors,
                             .historySize         = ksp->res_hist ? (PetscInt)ksp->res_hist_max : 0};

  PetscFunctionBegin;
  if (ksp->converged == KSPConvergedDefault) header.test = *(KSPConvergedDefaultCtx *)ksp->cnvP;
  PetscCall(RPipeDescribe(ksp, &header.solver));
  if (rp->local) PetscCall(RPipeDescribe(rp->local, &header.local));
  PetscCall(RPipeParcelPut(parcel, &header, sizeof header));
  PetscCall(RPipeParcelPutString(parcel, ((PetscObject)ksp)->prefix));
  PetscCall(PackBlocks(ksp->pc, &header.solver, parcel));
  PetscCall(PackLevels(ksp->pc, parcel));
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
  PetscCall(RPipeConfigureAs(&header->solver, header->fromOptions, ksp));
  PetscCall(KSPSetErrorIfNotConverged(ksp, header->errorIfNotConverged));
  PetscCall(KSPSetCheckNormIteration(ksp, header->checkFrom));
  if (header->skipsTest) PetscCall(KSPSetConvergenceTest(ksp, KSPConvergedSkip, NULL, NULL));
  if (header->test.initialrtol) PetscCall(KSPConvergedDefaultSetUIRNorm(ksp));
  if (header->test.mininitialrtol) PetscCall(KSPConvergedDefaultSetUMIRNorm(ksp));
  if (header->test.convmaxits) PetscCall(KSPConvergedDefaultSetConvergedMaxits(ksp, PETSC_TRUE));
  if (header->historySize) PetscCall(KSPSetResidualHistory(ksp, NULL, header->historySize, header->resetsHistory));
  if (*header->local.kspType) {
    PetscCall(KSPRPipeGetLocalKSP(ksp, &local));
    PetscCall(RPipeConfigureAs(&header->local, PETSC_FALSE, local));
  }
  PetscCall(PetscNew(pending));
  (*pending)->reusesPC = header->reusesPC;
  (*pending)->monitors = header->monitors;
  PetscCall(UnpackBlocks(list, &header->solver, ksp->pc, *pending));
  PetscCall(UnpackLevels(list, *pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The blocks' solvers and the levels exist only after the set-up, and the blocks factor only after that. */
PetscErrorCode RPipeSettingsFinish(KSP ksp, RPipeSettings **pending)
{
  PetscInt count   = 0;
  KSP     *solvers = NULL;

  PetscFunctionBegin;
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSetReusePreconditioner(ksp, (*pending)->reusesPC));
  PetscCall(GetBlockSolvers(ksp->pc, &count, &solvers));
  for (PetscInt i = 0; i < count && count == (*pending)->blockCount; i++)
    if (!solvers[i]->setupstage) PetscCall(RPipeConfigureAs(&(*pending)->blocks[i], PETSC_FALSE, solvers[i]));
  PetscCall(ConfigureLevels(*pending, ksp->pc));
  if (ksp->numbermonitors < (*pending)->monitors)
    PetscCall(PetscFPrintf(PetscObjectComm((PetscObject)ksp), stderr,
                           "RPipe: a monitor set in code is lost in this recovery; set it again through RPipeSetConfigure()\n"));
  PetscCall(PetscFree((*pending)->levels));
  PetscCall(PetscFree((*pending)->blocks));
  PetscCall(PetscFree(*pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}
