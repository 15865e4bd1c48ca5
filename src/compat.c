#include <petsc/private/dmimpl.h>
#include <petsc/private/kspimpl.h>
#include <petsc/private/matimpl.h>
#include <petsc/private/pcgamgimpl.h>
#include <petsc/private/vecimpl.h>
#include "compat.h"

#if PETSC_VERSION_LT(3, 20, 0)
  #define PCGAMGSetParallelCoarseGridSolve PCGAMGSetUseParallelCoarseGridSolve
  #define PetscLogIsActive(active)         (*(active) = (PetscBool)(PetscLogPLB != NULL), PETSC_SUCCESS)
#endif

/* The leading members of structures that PETSc does not install. For a new release, check them against its source. */
#define KNOWS_HEADS PETSC_VERSION_LT(3, 26, 0)

typedef struct {
  Mat             factor;
  MatFactorInfo   info;
  MatOrderingType ordering;
} FactorHead;

typedef struct {
  PetscInt smoothings, aggressiveLevels;
} AggregationHead;

typedef RPipeRichardsonSettings RichardsonHead;

/* Of a sequential AIJ, BAIJ or SBAIJ matrix. */
typedef struct {
  PetscBool rowOriented;
  PetscInt  newLocations, unusedLocations;
#if PETSC_VERSION_LT(3, 22, 0)
  PetscBool singleMalloc;
#endif
  PetscInt  room, *rowRooms, *rowLengths, *preallocated;
  PetscBool freesLengths;
  PetscInt  reallocations, longestRow;
  PetscBool keepsPattern, ignoresZeros;
} SequentialHead;

typedef struct {
  Mat         blocks[2];
  PetscMPIInt size, rank;
  PetscBool   ignoresOffProcEntries;
} ParallelAIJHead;

#if PETSC_VERSION_LT(3, 21, 0)
typedef struct {
  PetscInt   *ranges, corners[4];
  Mat         blocks[2];
  PetscMPIInt size, rank;
  PetscInt    sizes[5];
  PetscBool   ignoresOffProcEntries;
} ParallelBAIJHead;
#else
typedef ParallelAIJHead ParallelBAIJHead;
#endif

_Static_assert(sizeof(MatStencilInfo) <= sizeof((RPipeMatOptions){0}.stencil), "a stencil fits");

_Static_assert(RPIPE_GAMG_LEVELS >= PETSC_MG_MAXLEVELS, "GAMG has a threshold for each level");

PetscErrorCode RPipeMatMultUnlogged(Mat A, Vec x, Vec y)
{
  PetscFunctionBegin;
  PetscUseTypeMethod(A, mult, x, y);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatMultAddUnlogged(Mat A, Vec x, Vec y)
{
  PetscFunctionBegin;
  PetscUseTypeMethod(A, multadd, x, y, y);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscLogEvent RPipeMatMultEvent(void)
{
  return MAT_Mult;
}

PetscLogEvent RPipeReduceEndEvent(void)
{
  return VEC_ReduceEnd;
}

PetscErrorCode RPipeVecDotLocal(Vec x, Vec y, PetscScalar *sum, PetscBool *given)
{
  PetscFunctionBegin;
  *given = (PetscBool)(x->ops->dot_local != NULL);
  PetscTryTypeMethod(x, dot_local, y, sum);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatGetState(Mat A, PetscObjectState *state)
{
  return PetscObjectStateGet((PetscObject)A, state);
}

PetscBool RPipeNullSpaceHasFunction(MatNullSpace space)
{
  return (PetscBool)(space && space->remove);
}

#if defined(PETSC_USE_DEBUG) && !defined(PETSC_HAVE_THREADSAFETY)
  #define STACK_DEPTH petscstack.currentsize
#else
static int              STACK_DEPTH;
#endif

int RPipeStackDepth(void)
{
  return STACK_DEPTH;
}

void RPipeSetStackDepth(int depth)
{
  STACK_DEPTH = depth;
}

PetscBool RPipeLogSynchronizes(void)
{
#if defined(PETSC_USE_LOG)
  return PetscLogSyncOn;
#else
  return PETSC_FALSE;
#endif
}

PetscErrorCode RPipeLogCloseEvents(PetscLogEvent last, PetscInt openSolves)
{
  PetscFunctionBegin;
#if defined(PETSC_USE_LOG)
  PetscEventPerfInfo info;
  PetscBool          active;

  PetscCall(PetscLogIsActive(&active));
  for (PetscLogEvent event = 0; active && event <= last; event++) {
    PetscCall(PetscLogEventGetPerfInfo(PETSC_DETERMINE, event, &info));
    for (PetscInt depth = event == KSP_Solve ? openSolves : 0; depth < info.depth; depth++) PetscCall(PetscLogEventEnd(event, 0, 0, 0, 0));
  }
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscBool RPipeAcceptsNegativeCurvature(PETSC_UNUSED KSP ksp)
{
#if PETSC_VERSION_GE(3, 19, 0)
  return ksp->converged_neg_curve;
#else
  return PETSC_FALSE;
#endif
}

void RPipeAcceptNegativeCurvature(PETSC_UNUSED KSP ksp)
{
#if PETSC_VERSION_GE(3, 19, 0)
  ksp->converged_neg_curve = PETSC_TRUE;
#endif
}

PetscInt RPipeMinimumIterations(PETSC_UNUSED KSP ksp)
{
#if PETSC_VERSION_GE(3, 20, 0)
  return ksp->min_it;
#else
  return 0;
#endif
}

void RPipeSetMinimumIterations(PETSC_UNUSED KSP ksp, PETSC_UNUSED PetscInt iterations)
{
#if PETSC_VERSION_GE(3, 20, 0)
  ksp->min_it = iterations;
#endif
}

PetscBool RPipeKnowsOptions(void)
{
  return (PetscBool)(KNOWS_HEADS && MAT_OPTION_MIN == MAT_UNUSED_NONZERO_LOCATION_ERR - 1 && MAT_OPTION_MAX == MAT_SPD_ETERNAL + 1);
}

typedef struct {
  Mat        blocks[2];             /* the matrix itself and NULL, if it is sequential */
  PetscBool *ignoresOffProcEntries; /* NULL then */
  PetscBool  isUpperTriangle;
} Storage;

static PetscErrorCode GetStorage(Mat A, Storage *storage)
{
  ParallelAIJHead  *aij  = A->data;
  ParallelBAIJHead *baij = A->data;
  PetscBool         isAIJ, isBAIJ;

  PetscFunctionBegin;
  PetscCall(PetscObjectBaseTypeCompare((PetscObject)A, MATMPIAIJ, &isAIJ));
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &isBAIJ, MATMPIBAIJ, MATMPISBAIJ, ""));
  *storage = (Storage){.blocks = {A}};
  if (isAIJ) *storage = (Storage){.blocks = {aij->blocks[0], aij->blocks[1]}, .ignoresOffProcEntries = &aij->ignoresOffProcEntries};
  if (isBAIJ) *storage = (Storage){.blocks = {baij->blocks[0], baij->blocks[1]}, .ignoresOffProcEntries = &baij->ignoresOffProcEntries};
  PetscCall(PetscObjectBaseTypeCompare((PetscObject)storage->blocks[0], MATSEQSBAIJ, &storage->isUpperTriangle));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* SBAIJ's own two options lie far beyond the head, so two calls that change nothing show them. */
static PetscErrorCode ProbeTriangle(Mat block, RPipeMatOptions *options)
{
  const PetscInt    below = PetscAbs(block->rmap->bs), first = 0;
  const PetscScalar zero = 0;
  PetscInt          length;

  PetscFunctionBegin;
  const int depth = RPipeStackDepth();

  if (block->rmap->n <= below) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
  options->refusesLowerTriangle = (PetscBool)(block->ops->setvalues(block, 1, &below, 1, &first, &zero, ADD_VALUES) != 0);
  options->givesUpperRows       = (PetscBool)(block->ops->getrow(block, 0, &length, NULL, NULL) == 0);
  RPipeSetStackDepth(depth);
  PetscCall(PetscPopErrorHandler());
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatGetOptions(Mat A, RPipeMatOptions *options)
{
  Storage storage;

  PetscFunctionBegin;
  *options = (RPipeMatOptions){.symmetries        = {A->symmetric, A->hermitian, A->structurally_symmetric, A->spd},
                               .eternal           = {A->symmetry_eternal, A->structural_symmetry_eternal, A->spd_eternal},
                               .noOffProcEntries  = A->nooffprocentries,
                               .noOffProcZeroRows = A->nooffproczerorows,
                               .forcesDiagonal    = A->force_diagonals};
  memcpy(options->stencil, &A->stencil, sizeof A->stencil);
  if (!KNOWS_HEADS) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(GetStorage(A, &storage));
  const SequentialHead *head = storage.blocks[0]->data;

  options->rowOriented           = head->rowOriented;
  options->keepsPattern          = head->keepsPattern;
  options->ignoresZeros          = head->ignoresZeros;
  options->newLocations          = head->newLocations;
  options->unusedLocations       = head->unusedLocations;
  options->ignoresOffProcEntries = (PetscBool)(storage.ignoresOffProcEntries && *storage.ignoresOffProcEntries);
  if (storage.isUpperTriangle) PetscCall(ProbeTriangle(storage.blocks[0], options));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeMatSetOptions(Mat A, const RPipeMatOptions *options)
{
  Storage storage;

  PetscFunctionBegin;
  A->symmetric                   = options->symmetries[0];
  A->hermitian                   = options->symmetries[1];
  A->structurally_symmetric      = options->symmetries[2];
  A->spd                         = options->symmetries[3];
  A->symmetry_eternal            = options->eternal[0];
  A->structural_symmetry_eternal = options->eternal[1];
  A->spd_eternal                 = options->eternal[2];
  A->nooffprocentries            = options->noOffProcEntries;
  A->nooffproczerorows           = options->noOffProcZeroRows;
  A->force_diagonals             = options->forcesDiagonal;
  memcpy(&A->stencil, options->stencil, sizeof A->stencil);
  if (!KNOWS_HEADS) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(GetStorage(A, &storage));
  PetscCall(MatSetOption(A, MAT_ROW_ORIENTED, options->rowOriented));
  for (int k = 0; k < 2 && storage.blocks[k]; k++) {
    SequentialHead *head = storage.blocks[k]->data;

    head->keepsPattern    = options->keepsPattern;
    head->ignoresZeros    = options->ignoresZeros;
    head->newLocations    = options->newLocations;
    head->unusedLocations = options->unusedLocations;
  }
  if (storage.ignoresOffProcEntries) *storage.ignoresOffProcEntries = options->ignoresOffProcEntries;
  if (!storage.isUpperTriangle) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatSetOption(storage.blocks[0], MAT_IGNORE_LOWER_TRIANGULAR, (PetscBool)!options->refusesLowerTriangle));
  PetscCall(MatSetOption(storage.blocks[0], MAT_GETROW_UPPERTRIANGULAR, options->givesUpperRows));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipeVecOptions RPipeVecGetOptions(Vec v)
{
  return (RPipeVecOptions){v->stash.donotstash, v->stash.ignorenegidx};
}

PetscBool RPipeVecBorrowsArray(Vec v)
{
  const struct {
    VECHEADER
  } *head = v->data;

  return (PetscBool)(v->petscnative && v->map->n && head->array != head->array_allocated);
}

void RPipeDMPeekCoordinates(DM dm, Vec coordinates[2])
{
  coordinates[0] = dm->coordinates[0].x;
  coordinates[1] = dm->coordinates[0].xl;
}

PetscBool RPipeDMIsPlain(DM dm)
{
  return (PetscBool)(dm->setupcalled && !dm->namedglobal && !dm->namedlocal && !dm->gtolhook && !dm->ltoghook);
}

#define SLOT(member)  ((RPipeFunction **)&(member))
#define ALL_SLOTS(of) .slots = SLOT((of)->ops[0]), .count = (int)(sizeof((of)->ops[0]) / sizeof(RPipeFunction *))
#define NAMED_SLOTS(of) \
  .view = SLOT((of)->ops->view), .load = SLOT((of)->ops->load), .destroy = SLOT((of)->ops->destroy), \
  .assemble     = SLOT((of)->ops->assemblybegin), \
  .reordersView = (PetscBool)((of)->ops->viewnative && (of)->ops->viewnative != (of)->ops->view)

RPipeFunctions RPipeFunctionsOf(PetscObject object)
{
  if (object->classid == MAT_CLASSID) return (RPipeFunctions){ALL_SLOTS((Mat)object), NAMED_SLOTS((Mat)object)};
  if (object->classid == VEC_CLASSID) return (RPipeFunctions){ALL_SLOTS((Vec)object), NAMED_SLOTS((Vec)object)};
  return (RPipeFunctions){ALL_SLOTS((DMKSP)object)};
}

RPipeFunction **RPipePCTypePreSolve(PC pc)
{
  return SLOT(pc->ops->presolve);
}

RPipeFunction **RPipePCUserPreSolve(PETSC_UNUSED PC pc)
{
#if PETSC_VERSION_LT(3, 24, 0)
  return SLOT(pc->presolve);
#else
  static RPipeFunction *none;

  return &none;
#endif
}

PetscErrorCode RPipeKSPSilence(KSP ksp)
{
  PetscFunctionBegin;
  ksp->view = ksp->viewRate = ksp->viewMat = ksp->viewPMat = ksp->viewRhs = ksp->viewSol = ksp->viewMatExp = PETSC_FALSE;
  ksp->viewEV = ksp->viewSV = ksp->viewEVExp = ksp->viewFinalRes = ksp->viewPOpExp = ksp->viewDScale = ksp->pauseFinal = PETSC_FALSE;

  ksp->numberreasonviews = 0;
  ksp->postsolve         = NULL;
  ksp->guess             = NULL;
#if PETSC_VERSION_GE(3, 21, 0)
  ksp->convergedreasonviewer = NULL;
#endif
  PetscCall(PetscObjectSetOptionsPrefix((PetscObject)ksp, "rpipe_retired_")); /* older releases look -ksp_converged_reason up */
  /* A debug build's log ends the event with a reduction over the KSP's communicator. */
  if (PetscDefined(USE_DEBUG)) PetscCall(PetscCommDuplicate(PETSC_COMM_SELF, &((PetscObject)ksp)->comm, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

const PetscScalar *RPipeVecArray(Vec v)
{
  return *(PetscScalar **)v->data;
}

PetscErrorCode RPipePCResetOwnData(PC pc)
{
  PetscFunctionBegin;
  PetscTryTypeMethod(pc, reset);
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipePCAction *RPipePCSwapAction(PC pc, RPipePCAction *action)
{
  RPipePCAction *before = pc->ops->apply;

  pc->ops->apply = action;
  return before;
}

PetscErrorCode RPipeMatFromBlocks(MPI_Comm comm, Mat diagonal, Mat offDiagonal, const PetscInt columns[], Mat *A)
{
  PetscFunctionBegin;
#if PETSC_VERSION_LT(3, 23, 0)
  PetscCall(MatCreateMPIAIJWithSeqAIJ(comm, diagonal, offDiagonal, columns, A));
#else
  PetscInt *owned;

  PetscCall(PetscMalloc1(offDiagonal->cmap->n + 1, &owned));
  PetscCall(PetscArraycpy(owned, columns, offDiagonal->cmap->n));
  PetscCall(MatCreateMPIAIJWithSeqAIJ(comm, PETSC_DECIDE, PETSC_DECIDE, diagonal, offDiagonal, owned, A));
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSELLGetBlocks(Mat A, Mat *diagonal, Mat *offDiagonal, const PetscInt *columns[])
{
  PetscFunctionBegin;
#if PETSC_VERSION_LT(3, 22, 0)
  const Mat *head = A->data;
  PetscInt   count;

  *diagonal    = head[0];
  *offDiagonal = head[1];
  PetscCall(MatGetGhosts(A, &count, columns));
#else
  PetscCall(MatMPISELLGetSeqSELL(A, diagonal, offDiagonal, columns));
#endif
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeRichardsonGet(KSP ksp, RPipeRichardsonSettings *settings)
{
  if (KNOWS_HEADS) *settings = *(const RichardsonHead *)ksp->data;
}

PetscErrorCode RPipeRichardsonSet(KSP ksp, const RPipeRichardsonSettings *settings)
{
  PetscFunctionBegin;
  if (!KNOWS_HEADS) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPRichardsonSetScale(ksp, settings->scale));
  PetscCall(KSPRichardsonSetSelfScale(ksp, settings->scalesItself));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void RPipeFactorGet(PC pc, RPipeFactorSettings *settings)
{
  const FactorHead *head = pc->data;

  if (!KNOWS_HEADS) return;
  RPipeCopyName(settings->ordering, head->ordering);
  settings->info = head->info;
}

PetscErrorCode RPipeFactorSet(PC pc, const RPipeFactorSettings *settings)
{
  PetscFunctionBegin;
  if (*settings->ordering) PetscCall(PCFactorSetMatOrderingType(pc, settings->ordering));
  if (KNOWS_HEADS) ((FactorHead *)pc->data)->info = settings->info;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool HasAggregationHead(const RPipeGAMGSettings *settings)
{
  return (PetscBool)(KNOWS_HEADS && !strcmp(settings->type, PCGAMGAGG));
}

PetscErrorCode RPipeGAMGGet(PC pc, RPipeGAMGSettings *settings)
{
  const PC_GAMG *gamg = ((PC_MG *)pc->data)->innerctx;

  PetscFunctionBegin;
  RPipeCopyName(settings->type, gamg->gamg_type_name);
  memcpy(settings->threshold, gamg->threshold, sizeof gamg->threshold);
  settings->thresholdScale      = gamg->threshold_scale;
  settings->eigenvalues[0]      = gamg->emax;
  settings->eigenvalues[1]      = gamg->emin;
  settings->coarseRows          = gamg->coarse_eq_limit;
  settings->rowsPerRank         = gamg->min_eq_proc;
  settings->levels              = gamg->Nlevels; /* the set-up has lowered the limit to what it used */
  settings->repartitions        = gamg->repart;
  settings->reusesInterpolation = gamg->reuse_prol;
  settings->smoothsOnAggregates = gamg->use_aggs_in_asm;
  settings->parallelCoarseSolve = gamg->use_parallel_coarse_grid_solver;
  settings->reusesEstimate      = gamg->use_sa_esteig;
  settings->layout              = gamg->layout_type;
  if (HasAggregationHead(settings)) {
    settings->smoothings       = ((const AggregationHead *)gamg->subctx)->smoothings;
    settings->aggressiveLevels = ((const AggregationHead *)gamg->subctx)->aggressiveLevels;
  }
  PetscCall(PCMGGetType(pc, &settings->cycle));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeGAMGSet(PC pc, const RPipeGAMGSettings *settings)
{
  const PC_GAMG *gamg = ((PC_MG *)pc->data)->innerctx;
  PetscReal      threshold[PETSC_MG_MAXLEVELS];

  PetscFunctionBegin;
  if (strcmp(gamg->gamg_type_name, settings->type) != 0) PetscCall(PCGAMGSetType(pc, settings->type));
  memcpy(threshold, settings->threshold, sizeof threshold);
  PetscCall(PCGAMGSetThresholdScale(pc, settings->thresholdScale));
  PetscCall(PCGAMGSetThreshold(pc, threshold, PETSC_MG_MAXLEVELS));
  if (settings->eigenvalues[0] > 0) PetscCall(PCGAMGSetEigenvalues(pc, settings->eigenvalues[0], settings->eigenvalues[1]));
  PetscCall(PCGAMGSetCoarseEqLim(pc, settings->coarseRows));
  PetscCall(PCGAMGSetProcEqLim(pc, settings->rowsPerRank));
  PetscCall(PCGAMGSetNlevels(pc, settings->levels));
  PetscCall(PCGAMGSetRepartition(pc, settings->repartitions));
  PetscCall(PCGAMGSetReuseInterpolation(pc, settings->reusesInterpolation));
  PetscCall(PCGAMGASMSetUseAggs(pc, settings->smoothsOnAggregates));
  PetscCall(PCGAMGSetParallelCoarseGridSolve(pc, settings->parallelCoarseSolve));
  PetscCall(PCGAMGSetUseSAEstEig(pc, settings->reusesEstimate));
  PetscCall(PCGAMGSetCoarseGridLayoutType(pc, settings->layout));
  PetscCall(PCMGSetType(pc, settings->cycle));
  if (HasAggregationHead(settings)) {
    PetscCall(PCGAMGSetNSmooths(pc, settings->smoothings));
    PetscCall(PCGAMGSetAggressiveLevels(pc, settings->aggressiveLevels));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscInt RPipeMGLevelCount(PC pc)
{
  const PC_MG *mg = pc->data;

  return mg->levels ? mg->nlevels : 0;
}

RPipeMGLevel RPipeMGGetLevel(PC pc, PetscInt level)
{
  const PC_MG_Levels *at = ((PC_MG *)pc->data)->levels[level];

  return (RPipeMGLevel){at->smoothd, at->smoothu, at->interpolate, {at->b, at->x, at->r}, at->cycles};
}
