#include "inplace/pcsettings.h"
#include "inplace/protect.h"

/* What any KSP has, the outer one or one inside the preconditioner. */
typedef struct {
  char                    type[RPIPE_NAME_SIZE];
  PetscReal               rtol, abstol, divtol;
  PetscInt                maxIterations;
  KSPNormType             norm;
  RPipeRichardsonSettings richardson;
  RPipePCSettings         pc;
} Solver;

typedef struct {
  Solver                 solver, local;
  PetscBool              fromOptions, skipsTest, errorIfNotConverged, reusesPC, resetsHistory, estimatesSpectrum, acceptsNegativeCurvature;
  KSPConvergedDefaultCtx test;
  PetscInt               checkFrom, historySize, errorHistorySize, fewestIterations, totalIterations, batchSize;
  PetscBool              resetsErrorHistory, usesKnoll, lagsNorm, fixesScaling, transposesExplicitly;
} Header;

/* One level of GAMG. The first is the coarsest, whose smoother is its solver. */
typedef struct {
  Solver    down, up;
  PetscBool hasOwnUp;
  PetscInt  cycles;
} Level;

struct RPipeSettings {
  Solver   *blocks;
  Level    *levels;
  PetscInt  blockCount, levelCount;
  PetscBool reusesPC;
};

static PetscErrorCode Describe(KSP ksp, Solver *solver)
{
  PetscFunctionBegin;
  PetscCall(PetscMemzero(solver, sizeof *solver));
  RPipeCopyName(solver->type, ((PetscObject)ksp)->type_name);
  PetscCall(KSPGetTolerances(ksp, &solver->rtol, &solver->abstol, &solver->divtol, &solver->maxIterations));
  solver->norm = ksp->normtype_set;
  if (!strcmp(solver->type, KSPRICHARDSON)) RPipeRichardsonGet(ksp, &solver->richardson);
  PetscCall(RPipePCGetSettings(ksp->pc, &solver->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetTypes(const Solver *solver, KSP ksp)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(KSPSetType(ksp, solver->type));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(RPipePCSetTypeFromSettings(pc, &solver->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The options come first, if at all: they may hold more than a description does, but the description is what was in force. */
static PetscErrorCode ConfigureAs(const Solver *solver, PetscBool fromOptions, KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(SetTypes(solver, ksp));
  if (fromOptions) PetscCall(KSPSetFromOptions(ksp));
  PetscCall(SetTypes(solver, ksp));
  PetscCall(KSPSetTolerances(ksp, solver->rtol, solver->abstol, solver->divtol, solver->maxIterations));
  PetscCall(KSPSetNormType(ksp, solver->norm));
  if (!strcmp(solver->type, KSPRICHARDSON)) PetscCall(RPipeRichardsonSet(ksp, &solver->richardson));
  PetscCall(RPipePCSetSettings(ksp->pc, &solver->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The blocks' solvers, their sizes, and for ASM their rows. A rank that takes over several parts keeps all of their blocks. */
static PetscErrorCode PackBlocks(PC pc, const Solver *outer, RPipeBuffer *buffer)
{
  PetscInt        count = 0, total = 0, *sizes, *rows;
  const PetscInt *list    = NULL;
  KSP            *solvers = NULL;
  Solver         *blocks;
  IS             *domains = NULL;

  PetscFunctionBegin;
  PetscCall(RPipeGetBlockSolvers(pc, &count, &solvers));
  PetscCall(RPipeBufferReserve(buffer, count * sizeof *blocks, &blocks));
  for (PetscInt i = 0; i < count; i++) PetscCall(Describe(solvers[i], &blocks[i]));
  PetscCall(RPipeBufferReserve(buffer, count * sizeof *sizes, &sizes));
  if (RPipePCSettingsAreOf(&outer->pc, PCASM)) PetscCall(PCASMGetLocalSubdomains(pc, NULL, &domains, NULL));
  else if (count) PetscCall(PCBJacobiGetLocalBlocks(pc, &count, &list));
  for (PetscInt i = 0; i < count; i++) {
    if (domains) PetscCall(ISGetLocalSize(domains[i], &sizes[i]));
    else if (list) sizes[i] = list[i];
    total += domains ? sizes[i] : 0;
  }
  PetscCall(RPipeBufferReserve(buffer, total * sizeof *rows, &rows));
  for (PetscInt i = 0, size; domains && i < count; i++, rows += size) {
    PetscCall(ISGetLocalSize(domains[i], &size));
    PetscCall(ISGetIndices(domains[i], &list));
    PetscCall(PetscArraycpy(rows, list, size));
    PetscCall(ISRestoreIndices(domains[i], &list));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackBlocks(RPipeBuffer *list, const Solver *outer, PC pc, RPipeSettings *pending)
{
  PetscInt *sizes, *rows, count, total;
  IS       *domains;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersJoin(list, sizeof *pending->blocks, &pending->blocks, &pending->blockCount));
  PetscCall(RPipeBuffersJoin(list, sizeof *sizes, &sizes, &count));
  PetscCall(RPipeBuffersJoin(list, sizeof *rows, &rows, &total));
  if (count && RPipePCSettingsAreOf(&outer->pc, PCBJACOBI)) PetscCall(PCBJacobiSetLocalBlocks(pc, count, sizes));
  if (count && RPipePCSettingsAreOf(&outer->pc, PCASM)) {
    PetscCall(PetscMalloc1(count, &domains));
    for (PetscInt i = 0, start = 0; i < count; start += sizes[i++])
      PetscCall(ISCreateGeneral(PETSC_COMM_SELF, sizes[i], sizes[i] ? rows + start : NULL, PETSC_COPY_VALUES, &domains[i]));
    PetscCall(PCASMSetLocalSubdomains(pc, count, domains, NULL));
    for (PetscInt i = 0; i < count; i++) PetscCall(ISDestroy(&domains[i]));
    PetscCall(PetscFree(domains));
  }
  PetscCall(PetscFree(sizes));
  PetscCall(PetscFree(rows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode PackLevels(PC pc, RPipeBuffer *buffer)
{
  Level   *packed;
  PetscInt count;

  PetscFunctionBegin;
  PetscCall(RPipeCountLevels(pc, &count));
  PetscCall(RPipeBufferReserve(buffer, count * sizeof *packed, &packed));
  for (PetscInt i = 0; i < count; i++) {
    const RPipeMGLevel level = RPipeMGGetLevel(pc, i);

    packed[i] = (Level){.hasOwnUp = (PetscBool)(level.up != level.down), .cycles = level.cycles};
    PetscCall(Describe(level.down, &packed[i].down));
    PetscCall(Describe(level.up, &packed[i].up));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The levels are the same on all ranks, so any part has them. */
static PetscErrorCode UnpackLevels(RPipeBuffer *list, RPipeSettings *pending)
{
  const Level *levels;
  size_t       bytes;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &levels, &bytes));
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
  PetscCall(ConfigureAs(&level->down, PETSC_FALSE, down));
  if (!level->hasOwnUp) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCMGGetSmootherUp(pc, index, &up));
  PetscCall(KSPGetOperators(down, &A, &pmat));
  PetscCall(KSPSetOperators(up, A, pmat));
  PetscCall(KSPSetInitialGuessNonzero(up, PETSC_TRUE));
  PetscCall(ConfigureAs(&level->up, PETSC_FALSE, up));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Another layout may give fewer levels. The coarsest stays the coarsest, and the others count from the finest. */
static PetscErrorCode ConfigureLevels(const RPipeSettings *pending, PC pc)
{
  PetscInt count;

  PetscFunctionBegin;
  PetscCall(RPipeCountLevels(pc, &count));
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
  KSP     *blocks = NULL;
  PetscInt count  = 0;
  int      shells = 0;

  PetscFunctionBegin;
  PetscCall(RPipeGetBlockSolvers(ksp->pc, &count, &blocks));
  for (PetscInt i = 0; i < count; i++) PetscCall(CountShell(blocks[i], &shells));
  PetscCall(RPipeCountLevels(ksp->pc, &count));
  for (PetscInt i = 0; i < count; i++) {
    PetscCall(CountShell(RPipeMGGetLevel(ksp->pc, i).down, &shells));
    PetscCall(CountShell(RPipeMGGetLevel(ksp->pc, i).up, &shells));
  }
  *found = (PetscBool)(shells > 0);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSettingsPack(KSP ksp, RPipeBuffer *buffer)
{
  const KSP local  = RPipeGetCustomLocalKSP(ksp);
  Header    header = {.fromOptions              = (PetscBool)(ksp->setfromoptionscalled > 0),
                      .skipsTest                = (PetscBool)(ksp->converged == KSPConvergedSkip),
                      .errorIfNotConverged      = ksp->errorifnotconverged,
                      .resetsHistory            = ksp->res_hist_reset,
                      .estimatesSpectrum        = ksp->calc_sings,
                      .acceptsNegativeCurvature = RPipeAcceptsNegativeCurvature(ksp),
                      .checkFrom                = ksp->chknorm,
                      .resetsErrorHistory       = ksp->err_hist_reset,
                      .usesKnoll                = ksp->guess_knoll,
                      .lagsNorm                 = ksp->lagnorm,
                      .fixesScaling             = ksp->dscalefix,
                      .transposesExplicitly     = ksp->transpose.use_explicittranspose,
                      .fewestIterations         = RPipeMinimumIterations(ksp),
                      .totalIterations          = ksp->totalits,
                      .batchSize                = ksp->nmax,
                      .errorHistorySize         = ksp->err_hist ? (PetscInt)ksp->err_hist_max : 0,
                      .historySize              = ksp->res_hist ? (PetscInt)ksp->res_hist_max : 0};

  PetscFunctionBegin;
  if (ksp->converged == KSPConvergedDefault) header.test = *(KSPConvergedDefaultCtx *)ksp->cnvP;
  PetscCall(KSPGetReusePreconditioner(ksp, &header.reusesPC));
  PetscCall(Describe(ksp, &header.solver));
  if (local) PetscCall(Describe(local, &header.local));
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeNamesPack((PetscObject)ksp, buffer));
  PetscCall(RPipeNamesPack((PetscObject)ksp->pc, buffer));
  PetscCall(PackBlocks(ksp->pc, &header.solver, buffer));
  PetscCall(PackLevels(ksp->pc, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSettingsApply(RPipeBuffer *list, KSP ksp, RPipeSettings **pending)
{
  const Header *header;
  PC            pc;
  KSP           local;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(RPipeNamesUnpack(list, (PetscObject)ksp));
  PetscCall(RPipeNamesUnpack(list, (PetscObject)pc));
  PetscCall(ConfigureAs(&header->solver, header->fromOptions, ksp));
  PetscCall(KSPSetErrorIfNotConverged(ksp, header->errorIfNotConverged));
  PetscCall(KSPSetComputeSingularValues(ksp, header->estimatesSpectrum));
  if (header->acceptsNegativeCurvature) RPipeAcceptNegativeCurvature(ksp);
  PetscCall(KSPSetCheckNormIteration(ksp, header->checkFrom));
  if (header->skipsTest) PetscCall(KSPSetConvergenceTest(ksp, KSPConvergedSkip, NULL, NULL));
  if (header->test.initialrtol) PetscCall(KSPConvergedDefaultSetUIRNorm(ksp));
  if (header->test.mininitialrtol) PetscCall(KSPConvergedDefaultSetUMIRNorm(ksp));
  if (header->test.convmaxits) PetscCall(KSPConvergedDefaultSetConvergedMaxits(ksp, PETSC_TRUE));
  if (header->historySize) PetscCall(KSPSetResidualHistory(ksp, NULL, header->historySize, header->resetsHistory));
  if (header->errorHistorySize) PetscCall(KSPSetErrorHistory(ksp, NULL, header->errorHistorySize, header->resetsErrorHistory));
  PetscCall(KSPSetInitialGuessKnoll(ksp, header->usesKnoll));
  PetscCall(KSPSetLagNorm(ksp, header->lagsNorm));
  PetscCall(KSPSetDiagonalScaleFix(ksp, header->fixesScaling));
  PetscCall(KSPSetUseExplicitTranspose(ksp, header->transposesExplicitly));
  PetscCall(KSPSetMatSolveBatchSize(ksp, header->batchSize));
  RPipeSetMinimumIterations(ksp, header->fewestIterations);
  ksp->totalits = header->totalIterations;
  if (*header->local.type) {
    PetscCall(KSPRPipeGetLocalKSP(ksp, &local));
    PetscCall(ConfigureAs(&header->local, PETSC_FALSE, local));
  }
  PetscCall(PetscNew(pending));
  (*pending)->reusesPC = header->reusesPC;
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
  PetscCall(RPipeGetBlockSolvers(ksp->pc, &count, &solvers));
  for (PetscInt i = 0; i < count && count == (*pending)->blockCount; i++)
    if (!solvers[i]->setupstage) PetscCall(ConfigureAs(&(*pending)->blocks[i], PETSC_FALSE, solvers[i]));
  PetscCall(ConfigureLevels(*pending, ksp->pc));
  PetscCall(PetscFree((*pending)->levels));
  PetscCall(PetscFree((*pending)->blocks));
  PetscCall(PetscFree(*pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}
