/* The functions and pointers that the program has given a KSP. None can travel, so each is caught, in one of three ways. */
#include <petscdm.h>
#include "inplace/carry.h"

/* First, what the interrupted solve needs itself. Only the function of RPipeSetConfigure() is in time to set it again. */
static const char *const needNames[] = {"a convergence test set in code", "a post-solve hook", "a null space given by a function"};

static PetscErrorCode FindNeeds(KSP ksp, unsigned *needs)
{
  MatNullSpace spaces[2];
  Mat          operators[2];

  PetscFunctionBegin;
  *needs = ksp->converged != KSPConvergedDefault && ksp->converged != KSPConvergedSkip;
  if (ksp->postsolve) *needs |= 2;
  PetscCall(KSPGetOperators(ksp, &operators[0], &operators[1]));
  for (int k = 0; k < 2; k++) {
    PetscCall(MatGetNullSpace(operators[k], &spaces[0]));
    PetscCall(MatGetTransposeNullSpace(operators[k], &spaces[1]));
    if (RPipeNullSpaceHasFunction(spaces[0]) || RPipeNullSpaceHasFunction(spaces[1])) *needs |= 4;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static const char *NameFirst(unsigned needs)
{
  return needs ? needNames[__builtin_ctz(needs)] : NULL;
}

PetscErrorCode RPipeHooksFindNeed(KSP ksp, const char **what)
{
  unsigned needs;

  PetscFunctionBegin;
  PetscCall(FindNeeds(ksp, &needs));
  *what = NameFirst(needs);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Second, what makes the system of a later solve. A stand-in takes its place. */
RPIPE_STAND_IN(LostPreSolve, "its pre-solve hook")
RPIPE_STAND_IN(LostComputation, "a function given to KSPSetComputeRHS(), KSPSetComputeOperators() or KSPSetComputeInitialGuess()")

static PetscErrorCode NoteRhs(PETSC_UNUSED KSP ksp, Vec b, PETSC_UNUSED Vec x, void *hooks)
{
  ((RPipeHooks *)hooks)->rhs = b;
  return PETSC_SUCCESS;
}

PetscErrorCode RPipeHooksWatchRhs(KSP ksp, RPipeHooks *hooks)
{
  return ksp->presolve && ksp->presolve != NoteRhs ? PETSC_SUCCESS : KSPSetPreSolve(ksp, hooks ? NoteRhs : NULL, hooks);
}

/* Third, what no solve needs, but the program may miss. It has until its next solve to set it again. */
static const char *const countedNames[RPIPE_COUNTED_KINDS] = {
  "a monitor set in code",           "a view of the converged reason set in code",
  "an application context",          "the program's own array under b",
  "the program's own array under x", "the program's own array for a history"};

static PetscErrorCode Count(KSP ksp, Vec b, PetscInt counts[RPIPE_COUNTED_KINDS])
{
  void *contexts[3] = {NULL};

  PetscFunctionBegin;
  PetscCall(KSPGetApplicationContext(ksp, &contexts[0]));
  PetscCall(PCGetApplicationContext(ksp->pc, &contexts[1]));
  if (ksp->dm) PetscCall(DMGetApplicationContext(ksp->dm, &contexts[2]));
  counts[0] = ksp->numbermonitors;
  counts[1] = ksp->numberreasonviews;
  counts[2] = !!contexts[0] + !!contexts[1] + !!contexts[2];
  counts[3] = RPipeVecBorrowsArray(b);
  counts[4] = RPipeVecBorrowsArray(ksp->vec_sol);
  counts[5] = (ksp->res_hist != ksp->res_hist_alloc) + (ksp->err_hist != ksp->err_hist_alloc);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode FindMissing(KSP ksp, const RPipeHooks *hooks, unsigned *missing)
{
  PetscInt counts[RPIPE_COUNTED_KINDS];

  PetscFunctionBegin;
  *missing = 0;
  PetscCall(Count(ksp, hooks->rhs ? hooks->rhs : ksp->vec_rhs, counts));
  for (int k = 0; k < RPIPE_COUNTED_KINDS; k++) *missing |= (unsigned)(counts[k] < hooks->awaited[k]) << k;
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef struct {
  PetscInt  counts[RPIPE_COUNTED_KINDS];
  unsigned  needs, computations; /* the latter by the slots of the DMKSP */
  int       dmActive;
  PetscBool hasPreSolve, pcHasPreSolve;
} Header;

static PetscErrorCode GetComputations(KSP ksp, RPipeFunctions *computations)
{
  DM    dm;
  DMKSP table;

  PetscFunctionBegin;
  PetscCall(KSPGetDM(ksp, &dm));
  PetscCall(DMGetDMKSP(dm, &table));
  *computations = RPipeFunctionsOf((PetscObject)table);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeHooksPack(RPipeCarrier *carrier, KSP ksp, const RPipeHooks *hooks, RPipeBuffer *buffer)
{
  RPipeFunctions computations = {0};
  Header         header       = {.dmActive      = (int)ksp->dmActive,
                                 .hasPreSolve   = (PetscBool)(ksp->presolve && ksp->presolve != NoteRhs),
                                 .pcHasPreSolve = (PetscBool)(*RPipePCUserPreSolve(ksp->pc) != NULL)};

  PetscFunctionBegin;
  PetscCall(FindNeeds(ksp, &header.needs));
  PetscCall(Count(ksp, hooks->rhs, header.counts));
  for (int k = 0; k < RPIPE_COUNTED_KINDS; k++) header.counts[k] = PetscMax(header.counts[k], hooks->awaited[k]);
  if (ksp->dm) PetscCall(GetComputations(ksp, &computations));
  for (int i = 0; i < computations.count; i++) header.computations |= (unsigned)(computations.slots[i] != NULL) << i;
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeDMPack(carrier, ksp->dmAuto ? NULL : ksp->dm, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeHooksUnpack(RPipeCarrier *carrier, RPipeBuffer *list, KSP ksp, RPipeHooks *hooks)
{
  const Header  *header;
  RPipeFunctions computations = {0};
  PetscBool      lostDM;
  DM             dm;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &header, NULL));
  PetscCall(RPipeDMUnpack(carrier, list, &dm, &lostDM));
  if (dm) PetscCall(KSPSetDM(ksp, dm));
  ksp->dmActive   = 0;
  hooks->dmActive = header->dmActive;
  hooks->needs    = header->needs;
  PetscCall(PetscArraycpy(hooks->awaited, header->counts, RPIPE_COUNTED_KINDS));
  if (header->computations || header->dmActive) PetscCall(GetComputations(ksp, &computations));
  for (int i = 0; i < computations.count; i++)
    if (header->computations >> i & 1) computations.slots[i] = LostComputation;
  if (header->hasPreSolve) ksp->presolve = (__typeof__(ksp->presolve))LostPreSolve;
  if (header->pcHasPreSolve) *RPipePCUserPreSolve(ksp->pc) = LostPreSolve;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void SwapPreSolves(KSP ksp, RPipeHooks *hooks)
{
  RPipeFunction **const slots[] = {(RPipeFunction **)&ksp->presolve, RPipePCTypePreSolve(ksp->pc), RPipePCUserPreSolve(ksp->pc)};

  for (int k = 0; k < 3; k++) {
    RPipeFunction *const held = hooks->preSolves[k];

    hooks->preSolves[k] = *slots[k];
    *slots[k]           = held;
  }
}

/* The interrupted solve has had its system made, so nothing may make or change that again. */
PetscErrorCode RPipeHooksSuspend(KSP ksp, RPipeHooks *hooks)
{
  const MPI_Comm comm = PetscObjectComm((PetscObject)ksp);
  unsigned       has, missing;

  PetscFunctionBegin;
  PetscCall(FindNeeds(ksp, &has));
  if (hooks->needs & ~has) RPipeEndLaunch("the function given to RPipeSetConfigure() has not set %s again", NameFirst(hooks->needs & ~has));
  PetscCall(FindMissing(ksp, hooks, &missing));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &missing, 1, MPI_UNSIGNED, MPI_BOR, comm));
  for (int k = 0; k < RPIPE_COUNTED_KINDS; k++)
    if (missing >> k & 1) PetscCall(PetscFPrintf(comm, stderr, "RPipe: %s is lost in this recovery\n", countedNames[k]));
  ksp->dmActive = 0;
  SwapPreSolves(ksp, hooks);
  hooks->rhs = ksp->vec_rhs;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeHooksPrepare(KSP ksp, RPipeHooks *hooks, PetscBool continued)
{
  unsigned missing;

  PetscFunctionBegin;
  if (continued) {
    ksp->dmActive = hooks->dmActive;
    SwapPreSolves(ksp, hooks);
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (ksp->presolve != NoteRhs || !hooks->rhs) hooks->rhs = ksp->vec_rhs;
  PetscCall(FindMissing(ksp, hooks, &missing));
  if (missing && RPipeRestartIsLeft()) RPipeMisses(countedNames[__builtin_ctz(missing)]);
  PetscCall(PetscArrayzero(hooks->awaited, RPIPE_COUNTED_KINDS));
  PetscFunctionReturn(PETSC_SUCCESS);
}
