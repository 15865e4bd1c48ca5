/*
  An application that recovers in place, gives its objects one thing of the list below, and does four solves that depend on it.
  -thing NAME chooses it. -again sets it again after a recovery; CONFIGURE=1 in the environment does so in the callback, and
  CONFIGURE=0 gives a callback that does not. With no -thing it takes each in turn, with and without setting it.
  -series writes each x to the default binary viewer.
  -stray makes a replacement assemble, -in_ts solves inside a TS, and NEWER_PETSC=1 pretends that PETSc has unknown options.
*/
#include <petsc/private/kspimpl.h>
#include <petsc/private/matimpl.h>
#include <petsc/private/vecimpl.h>
#include <petscdmda.h>
#include <petscdmshell.h>
#include <petscdmstag.h>
#include <petscts.h>
#include "../support/support.h"

#define GRID   12
#define SOLVES 4

typedef struct {
  const char *name, *fate;
  PetscErrorCode (*set)(void), (*use)(void);
  int         option;
  PetscBool   value;
  const char *matrix;
} Thing;

static const Thing *thing;
static KSP          ksp;
static Mat          A;
static Vec          b, x, kept, second;
static PetscInt     step, first, end;
static PetscReal    seen; /* what this rank's use of the thing has shown, which goes into b */
static PetscBool    isSet, called, newerPetsc;
static PetscScalar  ownArray[GRID * GRID];

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
__typeof__(RPipeKnowsOptions) __real_RPipeKnowsOptions, __wrap_RPipeKnowsOptions;
PetscBool                     __wrap_RPipeKnowsOptions(void)
{
  return (PetscBool)(!newerPetsc && __real_RPipeKnowsOptions());
}
/* NOLINTEND(bugprone-reserved-identifier) */

/* Sees whether a call fails. */
#define TRY(call) \
  do { \
    const int depth = RPipeStackDepth(); \
    PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL)); \
    seen += (call) ? 1 : 0; \
    RPipeSetStackDepth(depth); \
    PetscCall(PetscPopErrorHandler()); \
  } while (0)

static PetscErrorCode Assemble(Mat M)
{
  return MatAssemblyBegin(M, MAT_FINAL_ASSEMBLY) || MatAssemblyEnd(M, MAT_FINAL_ASSEMBLY);
}

static PetscErrorCode SeeEntries(Mat M)
{
  MatInfo info;

  PetscCall(MatGetInfo(M, MAT_LOCAL, &info));
  seen += info.nz_used / 100;
  return 0;
}

static PetscErrorCode SetMatOption(void)
{
  return MatSetOption(A, (MatOption)thing->option, thing->value);
}

static PetscErrorCode SetEternal(void)
{
  return MatSetOption(A, thing->option == MAT_SPD_ETERNAL ? MAT_SPD : MAT_SYMMETRIC, PETSC_TRUE) || SetMatOption();
}

static PetscErrorCode SeeMatFlags(void)
{
  const int flags[] = {A->symmetric,         A->hermitian,      A->structurally_symmetric,      A->spd,
                       A->symmetry_eternal,  A->spd_eternal,    A->structural_symmetry_eternal, A->nooffprocentries,
                       A->nooffproczerorows, A->force_diagonals};

  for (int k = 0; k < (int)PETSC_STATIC_ARRAY_LENGTH(flags); k++) seen += (k + 1) * (flags[k] + 1);
  return 0;
}

static PetscErrorCode AddToEveryRow(void)
{
  for (PetscInt row = 0; row < GRID * GRID; row++) PetscCall(MatSetValue(A, row, row, 0.1, ADD_VALUES));
  return Assemble(A);
}

static PetscErrorCode AddZeroAtNewPlace(void)
{
  if (thing->option == MAT_UNUSED_NONZERO_LOCATION_ERR && step < SOLVES) return 0; /* the failure spoils the matrix */
  TRY(MatSetValue(A, first, first + 4 + step, 0, ADD_VALUES));
  TRY(Assemble(A));
  return step < SOLVES ? SeeEntries(A) : 0;
}

static PetscErrorCode AddUnsymmetricBlock(void)
{
  const PetscInt rows[] = {first, first + 1};
  PetscScalar    entry;

  PetscCall(MatSetValues(A, 2, rows, 2, rows, (PetscScalar[]){0, 1, 2, 0}, ADD_VALUES) || Assemble(A));
  PetscCall(MatGetValues(A, 1, &rows[0], 1, &rows[1], &entry));
  seen = PetscRealPart(entry);
  return MatSetValues(A, 2, rows, 2, rows, (PetscScalar[]){0, -1, -2, 0}, ADD_VALUES) || Assemble(A);
}

static PetscErrorCode ZeroRowInTheEnd(void)
{
  return step < SOLVES ? 0 : MatZeroRows(A, 1, &first, 1, NULL, NULL) || SeeEntries(A);
}

static PetscErrorCode TryTriangle(void)
{
  PetscInt length;
  Mat      block;

  TRY(MatSetValue(A, first + 1, first, 1, ADD_VALUES));
  PetscCall(Assemble(A) || MatGetDiagonalBlock(A, &block));
  TRY(MatGetRow(block, 0, &length, NULL, NULL) || MatRestoreRow(block, 0, &length, NULL, NULL));
  return 0;
}

static PetscErrorCode SetVecOption(void)
{
  return VecSetOption(b, (VecOption)thing->option, PETSC_TRUE);
}

static PetscErrorCode AddToEveryEntry(void)
{
  for (PetscInt row = 0; row < GRID * GRID; row++) PetscCall(VecSetValue(b, row, 1, ADD_VALUES));
  seen = b->stash.ignorenegidx;
  return VecAssemblyBegin(b) || VecAssemblyEnd(b);
}

static PetscErrorCode SetNames(void)
{
  const PetscObject objects[] = {(PetscObject)ksp, (PetscObject)ksp->pc, (PetscObject)A, (PetscObject)b, (PetscObject)x, (PetscObject)kept};

  for (int k = 0; k < 6; k++)
    PetscCall(PetscObjectSetName(objects[k], &"abcdefg"[k]) || PetscObjectSetOptionsPrefix(objects[k], &"uvwxyz_"[k]));
  return 0;
}

static PetscErrorCode SeeNames(void)
{
  const PetscObject objects[] = {(PetscObject)ksp, (PetscObject)ksp->pc, (PetscObject)A, (PetscObject)b, (PetscObject)x, (PetscObject)kept};

  for (int k = 0; k < 6; k++) seen += objects[k]->name && objects[k]->prefix ? strlen(objects[k]->name) * strlen(objects[k]->prefix) : 0;
  return 0;
}

/* Local indices run backwards through the rank's rows. */
static PetscErrorCode SetMappings(void)
{
  ISLocalToGlobalMapping mapping;
  PetscInt               rows[GRID * GRID];

  for (PetscInt i = 0; i < end - first; i++) rows[i] = end - 1 - i;
  PetscCall(ISLocalToGlobalMappingCreate(PETSC_COMM_WORLD, 1, end - first, rows, PETSC_COPY_VALUES, &mapping));
  PetscCall(VecSetLocalToGlobalMapping(b, mapping) || MatSetLocalToGlobalMapping(A, mapping, mapping));
  PetscCall(MatSetStencil(A, 2, (PetscInt[]){GRID, (end - first) / GRID}, (PetscInt[]){0, 1}, 1));
  return ISLocalToGlobalMappingDestroy(&mapping);
}

static PetscErrorCode AddLocally(void)
{
  const MatStencil point = {.j = 2, .i = 3};

  if (!isSet) return 0;
  if (thing->option == 0) return VecSetValueLocal(b, 3, 5, ADD_VALUES) || VecAssemblyBegin(b) || VecAssemblyEnd(b);
  if (thing->option == 1) return MatSetValueLocal(A, 3, 3, 5, ADD_VALUES) || Assemble(A);
  return MatSetValuesStencil(A, 1, &point, 1, &point, (PetscScalar[]){5}, ADD_VALUES) || Assemble(A);
}

static PetscErrorCode SetBlockSizes(void)
{
  return MatSetBlockSizes(A, 1, 2) || VecSetBlockSize(kept, 3);
}

static PetscErrorCode SeeBlockSizes(void)
{
  PetscInt sizes[3];

  PetscCall(MatGetBlockSizes(A, &sizes[0], &sizes[1]) || VecGetBlockSize(kept, &sizes[2]));
  seen = (PetscReal)(sizes[0] + 2 * sizes[1] + 3 * sizes[2]);
  return 0;
}

static PetscErrorCode SetGhosts(void)
{
  return VecDestroy(&x) || VecCreateGhost(PETSC_COMM_WORLD, end - first, PETSC_DECIDE, 1, (PetscInt[]){end % (GRID * GRID)}, &x);
}

/* The ghost's value from before the last solve, and from after it. */
static PetscErrorCode SeeGhosts(void)
{
  const PetscScalar *values;
  Vec                local;

  for (int pass = 0; isSet && pass < 2; pass++) {
    if (pass) PetscCall(VecGhostUpdateBegin(x, INSERT_VALUES, SCATTER_FORWARD) || VecGhostUpdateEnd(x, INSERT_VALUES, SCATTER_FORWARD));
    PetscCall(VecGhostGetLocalForm(x, &local) || VecGetArrayRead(local, &values));
    seen += PetscRealPart(values[end - first]) / 10;
    PetscCall(VecRestoreArrayRead(local, &values) || VecGhostRestoreLocalForm(x, &local));
  }
  return 0;
}

/* The kept vector is a local one, of a periodic grid that is not the system's. */
static PetscErrorCode SetGrid(void)
{
  DM  da;
  Vec coordinates;

  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_PERIODIC, DM_BOUNDARY_NONE, DM_BOUNDARY_GHOSTED, DMDA_STENCIL_BOX, 7, 3, 2, 2, 1, 1,
                         2, 2, (PetscInt[]){2, 5}, NULL, NULL, &da));
  PetscCall(DMSetUp(da) || DMDASetFieldName(da, 1, "pressure") || DMDASetUniformCoordinates(da, 0, 1, 0, 2, 0, 3));
  PetscCall(DMGetCoordinatesLocal(da, &coordinates) || VecShift(coordinates, 1));
  PetscCall(VecDestroy(&kept) || DMCreateLocalVector(da, &kept) || VecSet(kept, 1 + PetscGlobalRank));
  return DMDestroy(&da);
}

static PetscErrorCode SeeGrid(void)
{
  const char *name;
  PetscReal   norms[2];
  Vec         global, coordinates;
  DM          da;

  PetscCall(VecGetDM(kept, &da));
  if (!da) return 0;
  PetscCall(DMGetGlobalVector(da, &global) || VecSet(global, 0) || DMLocalToGlobal(da, kept, ADD_VALUES, global));
  PetscCall(DMGlobalToLocal(da, global, INSERT_VALUES, kept) || DMRestoreGlobalVector(da, &global) || VecNorm(kept, NORM_2, &norms[0]));
  PetscCall(DMGetCoordinatesLocal(da, &coordinates) || VecNorm(coordinates, NORM_2, &norms[1]) || DMDAGetFieldName(da, 1, &name));
  seen = norms[0] / 100 + norms[1] + (PetscReal)strlen(name);
  return 0;
}

/* One vector under two names; with -self it is sequential, and with -halves on half of the ranks. */
static PetscErrorCode KeepTwice(void)
{
  MPI_Comm comm = TestHas("-self") ? PETSC_COMM_SELF : PETSC_COMM_WORLD;

  if (TestHas("-halves")) PetscCallMPI(MPI_Comm_split(PETSC_COMM_WORLD, PetscGlobalRank / 2, 0, &comm));
  PetscCall(VecDestroy(&kept) || VecCreateMPI(comm, PETSC_DECIDE, 6, &kept) || VecSet(kept, 1));
  second = kept;
  return PetscObjectReference((PetscObject)second);
}

static PetscErrorCode SeeBoth(void)
{
  PetscCall(second && (VecShift(kept, 1) || VecNorm(second, NORM_1, &seen)));
  if (PetscGlobalRank) seen = 0;
  return 0;
}

static PetscErrorCode SetNullSpaces(void)
{
  MatNullSpace space;

  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &space));
  return MatSetNullSpace(A, space) || MatSetTransposeNullSpace(A, space) || MatNullSpaceDestroy(&space);
}

static PetscErrorCode SetKSPFlag(void)
{
  switch (thing->option) {
  case 0:
    return KSPSetInitialGuessKnoll(ksp, PETSC_TRUE);
  case 1:
    return KSPSetLagNorm(ksp, PETSC_TRUE);
  case 2:
    return KSPSetDiagonalScaleFix(ksp, PETSC_TRUE);
  case 3:
    return KSPSetUseExplicitTranspose(ksp, PETSC_TRUE);
  case 4:
    return KSPSetMatSolveBatchSize(ksp, 5);
  case 5:
    return KSPSetErrorHistory(ksp, NULL, 6, PETSC_TRUE);
  case 6:
    ksp->totalits += 7000;
    return 0;
  default:
    RPipeSetMinimumIterations(ksp, 8);
    return 0;
  }
}

static PetscErrorCode SeeKSPFlags(void)
{
  const PetscInt flags[] = {ksp->guess_knoll,
                            ksp->lagnorm,
                            ksp->dscalefix,
                            ksp->transpose.use_explicittranspose,
                            ksp->nmax,
                            (PetscInt)ksp->err_hist_max,
                            ksp->totalits / 1000,
                            RPipeMinimumIterations(ksp)};

  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(flags); k++) seen += (PetscReal)flags[k];
  return 0;
}

static PetscErrorCode SetGuess(void)
{
  KSPGuess guess;

  return KSPGetGuess(ksp, &guess) || KSPGuessSetType(guess, KSPGUESSFISCHER);
}

static PetscErrorCode ShiftBlocks(PETSC_UNUSED PC pc, PetscInt count, PETSC_UNUSED const IS rows[], PETSC_UNUSED const IS columns[],
                                  Mat blocks[], PETSC_UNUSED void *unused)
{
  return count ? MatShift(blocks[0], 1) : 0;
}

static PetscErrorCode SetModification(void)
{
  return PCSetType(ksp->pc, PCASM) || PCSetModifySubMatrices(ksp->pc, ShiftBlocks, NULL) || PCSetUp(ksp->pc);
}

static PetscErrorCode ShiftRhs(PETSC_UNUSED KSP solver, Vec rhs, PETSC_UNUSED Vec solution, PETSC_UNUSED void *unused)
{
  return VecShift(rhs, 3);
}

static PetscErrorCode SetPreSolve(void)
{
  return KSPSetPreSolve(ksp, ShiftRhs, NULL);
}

static PetscErrorCode ShiftRhsOf(PETSC_UNUSED PC pc, KSP solver)
{
  return VecShift(solver->vec_rhs, 3);
}

static PETSC_UNUSED PetscErrorCode SetPCPreSolve(void)
{
  *RPipePCUserPreSolve(ksp->pc) = (RPipeFunction *)ShiftRhsOf;
  return 0;
}

static PetscErrorCode ComputeRhs(PETSC_UNUSED KSP solver, Vec rhs, PETSC_UNUSED void *unused)
{
  return VecShift(rhs, 2);
}

static PetscErrorCode ComputeOperators(PETSC_UNUSED KSP solver, Mat M, PETSC_UNUSED Mat pmat, PETSC_UNUSED void *unused)
{
  return MatShift(M, 0.1);
}

static PetscErrorCode ComputeGuess(PETSC_UNUSED KSP solver, Vec guess, PETSC_UNUSED void *unused)
{
  called = PETSC_TRUE;
  return VecSet(guess, 1);
}

static PetscErrorCode SetComputation(void)
{
  DM dm;

  PetscCall(DMShellCreate(PETSC_COMM_WORLD, &dm) || DMShellSetMatrix(dm, A) || KSPSetDM(ksp, dm) || DMDestroy(&dm));
  if (thing->option == 0) return KSPSetComputeRHS(ksp, ComputeRhs, NULL);
  return KSPSetComputeOperators(ksp, ComputeOperators, NULL) || (thing->option == 2 && KSPSetComputeInitialGuess(ksp, ComputeGuess, NULL));
}

/* The interrupted solve is not asked. */
static PetscErrorCode SeeCalled(void)
{
  seen   = step > 2 && called;
  called = PETSC_FALSE;
  return thing->set == SetComputation ? KSPSetOperators(ksp, A, A) : 0;
}

static PetscErrorCode Monitor(PETSC_UNUSED KSP solver, PETSC_UNUSED PetscInt iteration, PETSC_UNUSED PetscReal norm,
                              PETSC_UNUSED void *unused)
{
  called = PETSC_TRUE;
  return 0;
}

static PetscErrorCode ViewReason(KSP solver, void *unused)
{
  return Monitor(solver, 0, 0, unused);
}

static PetscErrorCode SetViews(void)
{
  return thing->option ? KSPConvergedReasonViewSet(ksp, ViewReason, NULL, NULL) : KSPMonitorSet(ksp, Monitor, NULL, NULL);
}

static PetscErrorCode SetContext(void)
{
  return KSPSetApplicationContext(ksp, &step);
}

static PetscErrorCode SeeContext(void)
{
  PetscInt *context;

  PetscCall(KSPGetApplicationContext(ksp, &context));
  seen = context ? (PetscReal)*context : 0;
  return 0;
}

static PetscErrorCode SetArray(void)
{
  const PetscScalar *values;

  PetscCall(VecGetArrayRead(b, &values) || PetscArraycpy(ownArray, values, end - first) || VecRestoreArrayRead(b, &values));
  return VecPlaceArray(b, ownArray);
}

static PetscErrorCode WriteArray(void)
{
  ownArray[0] += 9;
  return 0;
}

static PetscReal history[100];

static PetscErrorCode SetHistory(void)
{
  return KSPSetResidualHistory(ksp, history, 100, PETSC_TRUE);
}

static PetscErrorCode SeeHistory(void)
{
  seen = step > 2 ? history[0] / 100 : 0;
  return 0;
}

static PetscErrorCode OwnNorm(PETSC_UNUSED Mat M, PETSC_UNUSED NormType type, PetscReal *norm)
{
  *norm = 3;
  return 0;
}

static PetscErrorCode OwnView(PETSC_UNUSED Vec v, PETSC_UNUSED PetscViewer viewer)
{
  seen += 1;
  return 0;
}

static PetscErrorCode SetOperations(void)
{
  return thing->option ? VecSetOperation(x, VECOP_VIEW, RPIPE_OPERATION(OwnView))
                       : MatSetOperation(A, MATOP_NORM, RPIPE_OPERATION(OwnNorm));
}

static PetscErrorCode View(Vec v)
{
  PetscViewer nowhere;

  return PetscViewerASCIIOpen(PETSC_COMM_WORLD, "/dev/null", &nowhere) || VecView(v, nowhere) || PetscViewerDestroy(&nowhere);
}

static PetscErrorCode Operate(void)
{
  return thing->option ? View(x) : MatNorm(A, NORM_INFINITY, &seen);
}

/* The matrix becomes tridiagonal within each rank. */
static PetscErrorCode SetCoordinateFormat(void)
{
  PetscInt rows[3 * GRID * GRID], columns[3 * GRID * GRID], count = 0;

  if (thing->option) return VecSetPreallocationCOO(b, 1, (PetscInt[]){end % (GRID * GRID)});
  for (PetscInt row = first; row < end; row++)
    for (PetscInt column = PetscMax(row - 1, first); column <= PetscMin(row + 1, end - 1); column++)
      rows[count] = row, columns[count++] = column;
  return MatSetPreallocationCOO(A, count, rows, columns);
}

static PetscErrorCode FillByCoordinates(void)
{
  PetscScalar values[3 * GRID * GRID];

  if (!isSet) return 0;
  for (PetscInt k = 0; k < 3 * GRID * GRID; k++) values[k] = k % 3 ? -1 : 3 + 0.1 * step;
  return thing->option ? VecSetValuesCOO(b, values, ADD_VALUES) : MatSetValuesCOO(A, values, INSERT_VALUES);
}

static PetscErrorCode Compose(void)
{
  return PetscObjectCompose((PetscObject)A, "mine", (PetscObject)kept);
}

static PetscErrorCode SeeComposed(void)
{
  Vec mine = NULL;

  return isSet ? PetscObjectQuery((PetscObject)A, "mine", (PetscObject *)&mine) || VecNorm(mine, NORM_2, &seen) : 0;
}

static PetscErrorCode StoreValues(void)
{
  return MatShift(A, step ? -0.5 : 0) || MatSetOption(A, MAT_NEW_NONZERO_LOCATIONS, PETSC_FALSE) || MatStoreValues(A);
}

static PetscErrorCode RetrieveValues(void)
{
  return (isSet && MatRetrieveValues(A)) || MatShift(A, 0.5);
}

static PetscErrorCode SetOtherDM(void)
{
  DM stag;

  PetscCall(DMStagCreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, 8, 1, 1, DMSTAG_STENCIL_BOX, 1, NULL, &stag) || DMSetUp(stag));
  PetscCall(VecDestroy(&kept) || DMCreateGlobalVector(stag, &kept) || VecSet(kept, 1));
  return DMDestroy(&stag);
}

static PetscErrorCode SeeOtherDM(void)
{
  Vec local;
  DM  stag;

  if (!isSet) return 0;
  PetscCall(VecGetDM(kept, &stag) || DMCreateLocalVector(stag, &local) || DMGlobalToLocal(stag, kept, INSERT_VALUES, local));
  return VecNorm(local, NORM_2, &seen) || VecDestroy(&local);
}

static PetscErrorCode ScaleSolution(PETSC_UNUSED KSP solver, PETSC_UNUSED Vec rhs, Vec solution, PETSC_UNUSED void *unused)
{
  return VecScale(solution, 2);
}

static PetscErrorCode StopEarly(PETSC_UNUSED KSP solver, PetscInt iteration, PETSC_UNUSED PetscReal norm, KSPConvergedReason *reason,
                                PETSC_UNUSED void *unused)
{
  *reason = iteration < 8 ? KSP_CONVERGED_ITERATING : KSP_CONVERGED_ITS;
  return 0;
}

static PetscErrorCode RemoveMean(PETSC_UNUSED MatNullSpace space, Vec v, PETSC_UNUSED void *unused)
{
  PetscScalar sum;

  return VecSum(v, &sum) || VecShift(v, -sum / (GRID * GRID));
}

static PetscErrorCode SetNeed(void)
{
  MatNullSpace space;

  if (thing->option == 0) return KSPSetPostSolve(ksp, ScaleSolution, NULL);
  if (thing->option == 1) return KSPSetConvergenceTest(ksp, StopEarly, NULL, NULL);
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_FALSE, 0, NULL, &space) || MatNullSpaceSetFunction(space, RemoveMean, NULL));
  return MatSetNullSpace(A, space) || MatSetTransposeNullSpace(A, space) || MatNullSpaceDestroy(&space);
}

/* clang-format off */
#define THING(Name, Fate, Set, ...)           {.name = #Name, .fate = #Fate, .set = Set, __VA_ARGS__}
#define MAT_OPTION(Name, Fate, Value, ...)    {.name = #Name, .fate = #Fate, .set = SetMatOption, .option = Name, .value = PETSC_##Value, __VA_ARGS__}
static const Thing things[] = {
  MAT_OPTION(MAT_IGNORE_OFF_PROC_ENTRIES, carried, TRUE, .use = AddToEveryRow),
  MAT_OPTION(MAT_ROW_ORIENTED, carried, FALSE, .use = AddUnsymmetricBlock),
  MAT_OPTION(MAT_KEEP_NONZERO_PATTERN, carried, TRUE, .use = ZeroRowInTheEnd),
  MAT_OPTION(MAT_IGNORE_ZERO_ENTRIES, carried, TRUE, .use = AddZeroAtNewPlace),
  MAT_OPTION(MAT_NEW_NONZERO_LOCATIONS, carried, FALSE, .use = AddZeroAtNewPlace),
  MAT_OPTION(MAT_NEW_NONZERO_LOCATION_ERR, carried, TRUE, .use = AddZeroAtNewPlace),
  MAT_OPTION(MAT_NEW_NONZERO_ALLOCATION_ERR, carried, TRUE, .use = AddZeroAtNewPlace),
  MAT_OPTION(MAT_UNUSED_NONZERO_LOCATION_ERR, carried, TRUE, .use = AddZeroAtNewPlace),
  MAT_OPTION(MAT_NO_OFF_PROC_ENTRIES, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_NO_OFF_PROC_ZERO_ROWS, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_FORCE_DIAGONAL_ENTRIES, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_SYMMETRIC, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_HERMITIAN, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_STRUCTURALLY_SYMMETRIC, carried, TRUE, .use = SeeMatFlags),
  MAT_OPTION(MAT_SPD, carried, TRUE, .use = SeeMatFlags),
  THING(MAT_SYMMETRY_ETERNAL, carried, SetEternal, .use = SeeMatFlags, .option = MAT_SYMMETRY_ETERNAL, .value = PETSC_TRUE),
  THING(MAT_STRUCTURAL_SYMMETRY_ETERNAL, carried, SetEternal, .use = SeeMatFlags, .option = MAT_STRUCTURAL_SYMMETRY_ETERNAL, .value = PETSC_TRUE),
  THING(MAT_SPD_ETERNAL, carried, SetEternal, .use = SeeMatFlags, .option = MAT_SPD_ETERNAL, .value = PETSC_TRUE),
  MAT_OPTION(MAT_IGNORE_LOWER_TRIANGULAR, carried, FALSE, .use = TryTriangle, .matrix = MATSBAIJ),
  MAT_OPTION(MAT_ERROR_LOWER_TRIANGULAR, carried, FALSE, .use = TryTriangle, .matrix = MATSBAIJ),
  MAT_OPTION(MAT_GETROW_UPPERTRIANGULAR, carried, TRUE, .use = TryTriangle, .matrix = MATSBAIJ),
  MAT_OPTION(MAT_USE_HASH_TABLE, speed, TRUE, .matrix = MATBAIJ),
  MAT_OPTION(MAT_USE_INODES, speed, FALSE, .use = AddToEveryRow),
  MAT_OPTION(MAT_SUBSET_OFF_PROC_ENTRIES, speed, TRUE, .use = AddToEveryRow),
  MAT_OPTION(MAT_SUBMAT_SINGLEIS, speed, TRUE, .use = AddToEveryRow),
  MAT_OPTION(MAT_SORTED_FULL, speed, TRUE, .use = AddToEveryRow),
  MAT_OPTION(MAT_FORM_EXPLICIT_TRANSPOSE, speed, TRUE, .use = AddToEveryRow),
  MAT_OPTION(MAT_STRUCTURE_ONLY, speed, TRUE, .use = NULL),
  THING(VEC_IGNORE_OFF_PROC_ENTRIES, carried, SetVecOption, .use = AddToEveryEntry, .option = VEC_IGNORE_OFF_PROC_ENTRIES),
  THING(VEC_IGNORE_NEGATIVE_INDICES, carried, SetVecOption, .use = AddToEveryEntry, .option = VEC_IGNORE_NEGATIVE_INDICES),
  THING(VEC_SUBSET_OFF_PROC_ENTRIES, speed, SetVecOption, .use = AddToEveryEntry, .option = VEC_SUBSET_OFF_PROC_ENTRIES),
  THING(PetscObjectSetName, carried, SetNames, .use = SeeNames),
  THING(VecSetLocalToGlobalMapping, carried, SetMappings, .use = AddLocally, .option = 0),
  THING(MatSetLocalToGlobalMapping, carried, SetMappings, .use = AddLocally, .option = 1),
  THING(MatSetStencil, carried, SetMappings, .use = AddLocally, .option = 2),
  THING(MatSetBlockSizes, carried, SetBlockSizes, .use = SeeBlockSizes),
  THING(VecCreateGhost, carried, SetGhosts, .use = SeeGhosts),
  THING(RPipeKeepVec, carried, KeepTwice, .use = SeeBoth),
  THING(DMDA, carried, SetGrid, .use = SeeGrid),
  THING(MatSetTransposeNullSpace, carried, SetNullSpaces, .matrix = "singular"),
  THING(KSPSetInitialGuessKnoll, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 0),
  THING(KSPSetLagNorm, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 1),
  THING(KSPSetDiagonalScaleFix, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 2),
  THING(KSPSetUseExplicitTranspose, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 3),
  THING(KSPSetMatSolveBatchSize, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 4),
  THING(KSPSetErrorHistory, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 5),
  THING(KSPGetTotalIterations, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 6),
#if PETSC_VERSION_GE(3, 20, 0)
  THING(KSPSetMinimumIterations, carried, SetKSPFlag, .use = SeeKSPFlags, .option = 7),
#endif
  THING(KSPSetGuess, speed, SetGuess, .use = NULL),
  THING(PCSetModifySubMatrices, speed, SetModification, .use = NULL),
  THING(KSPSetPreSolve, caught, SetPreSolve, .use = NULL),
#if PETSC_VERSION_LT(3, 24, 0)
  THING(PCSetPreSolve, caught, SetPCPreSolve, .use = NULL),
#endif
  THING(KSPSetComputeRHS, caught, SetComputation, .option = 0),
  THING(KSPSetComputeOperators, caught, SetComputation, .use = SeeCalled, .option = 1),
  THING(KSPSetComputeInitialGuess, caught, SetComputation, .use = SeeCalled, .option = 2),
  THING(MatSetOperation, caught, SetOperations, .use = Operate, .option = 0),
  THING(VecSetOperation, caught, SetOperations, .use = Operate, .option = 1),
  THING(KSPMonitorSet, caught, SetViews, .use = SeeCalled, .option = 0),
  THING(KSPConvergedReasonViewSet, caught, SetViews, .use = SeeCalled, .option = 1),
  THING(KSPSetApplicationContext, caught, SetContext, .use = SeeContext),
  THING(VecPlaceArray, caught, SetArray, .use = WriteArray),
  THING(KSPSetResidualHistory, caught, SetHistory, .use = SeeHistory),
  THING(MatSetPreallocationCOO, caught, SetCoordinateFormat, .use = FillByCoordinates, .option = 0),
  THING(VecSetPreallocationCOO, caught, SetCoordinateFormat, .use = FillByCoordinates, .option = 1),
  THING(PetscObjectCompose, caught, Compose, .use = SeeComposed),
  THING(MatStoreValues, caught, StoreValues, .use = RetrieveValues),
  THING(VecSetDM, caught, SetOtherDM, .use = SeeOtherDM),
  THING(KSPSetPostSolve, needed, SetNeed, .option = 0),
  THING(KSPSetConvergenceTest, needed, SetNeed, .option = 1),
  THING(MatNullSpaceSetFunction, needed, SetNeed, .option = 2, .matrix = "singular"),
};
/* clang-format on */

static PetscErrorCode SetUp(void)
{
  const PetscBool singular = (PetscBool)(thing->matrix && !strcmp(thing->matrix, "singular"));

  PetscFunctionBegin;
  if (thing->matrix && !singular) PetscCall(PetscOptionsSetValue(NULL, "-mat_type", thing->matrix));
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, GRID, singular && isSet ? -1 : 0.01, PETSC_DECIDE, &A));
  if (thing->matrix && !singular) PetscCall(PetscOptionsClearValue(NULL, "-mat_type"));
  PetscCall(MatSetOption(A, MAT_NEW_NONZERO_LOCATIONS, PETSC_TRUE) || MatGetOwnershipRange(A, &first, &end));
  PetscCall(MatCreateVecs(A, &x, &b) || VecCreateMPI(PETSC_COMM_WORLD, 6, PETSC_DECIDE, &kept) || VecSet(kept, 1));
  for (PetscInt row = first; row < end; row++) PetscCall(VecSetValue(b, row, row % 7, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(b) || VecAssemblyEnd(b));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetOperators(ksp, A, A) || KSPSetType(ksp, KSPRPIPECG) || PCSetType(ksp->pc, PCJACOBI));
  PetscCall(KSPSetTolerances(ksp, 1e-11, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT) || KSPSetFromOptions(ksp) || KSPSetUp(ksp));
  if (isSet) PetscCall(thing->set());
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Use(void)
{
  PetscFunctionBegin;
  seen = 0;
  if (thing->use) PetscCall(thing->use());
  seen *= 1 + PetscGlobalRank;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &seen, 1, MPIU_REAL, MPIU_SUM, PETSC_COMM_WORLD));
  PetscFunctionReturn(VecShift(b, 1 + seen));
}

static PetscErrorCode Run(PetscBool solved)
{
  PetscReal norms[2];

  PetscFunctionBegin;
  if (!solved) PetscCall(SetUp());
  for (; step <= SOLVES; step++, solved = PETSC_FALSE) {
    const KSP before = solved ? NULL : ksp;

    if (!solved) PetscCall(Use());
    if (!solved && step < SOLVES) PetscCall(KSPSolve(ksp, b, x));
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &x) || VecGetOwnershipRange(b, &first, &end));
    PetscCall(VecNorm(x, NORM_2, &norms[0]) || VecNorm(b, NORM_2, &norms[1]));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s %s %s %d: %.12g %.12g\n", isSet ? "with" : "without", thing->name, thing->fate, (int)step,
                          (double)norms[0], (double)norms[1]));
    if (TestHas("-series")) PetscCall(VecView(x, PETSC_VIEWER_BINARY_WORLD));
    if (ksp != before && TestHas("-again")) PetscCall(thing->set());
  }
  step = 0;
  PetscFunctionReturn(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x) || VecDestroy(&kept) || VecDestroy(&second));
}

static PetscErrorCode Configure(KSP fresh, void *sets)
{
  const KSP      old  = ksp;
  const Mat      oldA = A;
  PetscErrorCode error;

  if (*(const char *)sets == '0') return 0;
  ksp   = fresh;
  error = KSPGetOperators(ksp, &A, NULL) || thing->set();
  ksp   = old;
  A     = oldA;
  return error;
}

static PetscErrorCode StepInTS(void)
{
  TS ts;

  PetscFunctionBegin;
  PetscCall(SetUp() || MatScale(A, -1) || TSCreate(PETSC_COMM_WORLD, &ts) || TSSetType(ts, TSBEULER) || TSSetMaxSteps(ts, 1));
  PetscCall(TSSetRHSFunction(ts, NULL, TSComputeRHSFunctionLinear, NULL) || TSSetRHSJacobian(ts, A, A, TSComputeRHSJacobianConstant, NULL));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER) || PetscOptionsSetValue(NULL, "-ksp_type", KSPRPIPECG));
  PetscFunctionReturn(TSSetFromOptions(ts) || TSSolve(ts, b) || TSDestroy(&ts));
}

int main(int argc, char **argv)
{
  const Thing *const beyond = things + PETSC_STATIC_ARRAY_LENGTH(things);
  KSP                finished;

  isSet      = PETSC_TRUE;
  newerPetsc = (PetscBool)(getenv("NEWER_PETSC") != NULL);
  for (int i = 1; i + 1 < argc; i++)
    for (const Thing *each = things; each < beyond && !strcmp(argv[i], "-thing"); each++)
      if (!strcmp(each->name, argv[i + 1])) thing = each;
  if (getenv("CONFIGURE")) PetscCall(RPipeSetConfigure(Configure, getenv("CONFIGURE")));
  PetscCall(RPipeKeepData("step", &step, sizeof step) || RPipeKeepVec("kept", &kept) || RPipeKeepVec("second", &second) ||
            RPipeInitialize(&argc, &argv, NULL, NULL, &finished));
  EXPECT(!TestHas("-thing") == !thing);
  ksp = finished;
  if (finished && TestHas("-stray")) PetscCall(SetUp());
  if (thing) PetscCall(TestHas("-in_ts") ? StepInTS() : Run((PetscBool)(finished != NULL)));
  for (const Thing *each = thing ? beyond : things; each < beyond; each++)
    for (int pass = 0; pass < 2; pass++) {
      thing = each;
      isSet = (PetscBool)pass;
      PetscCall(Run(PETSC_FALSE));
    }
  return RPipeFinalize();
}
