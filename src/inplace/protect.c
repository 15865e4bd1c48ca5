#include "comm/world.h"
#include "inplace/pcsettings.h"
#include "inplace/protect.h"
#include "redundancy/rows.h"

static struct {
  PetscErrorCode (*function)(KSP, void *);
  void *context;
} configure;

typedef struct {
  RPipeRebuilt rebuilt;
  PetscInt     ranks;
  PetscBool3   mayShrink;
  PetscBool    samePmat, hasInnerShell;
} Header;

PetscErrorCode RPipeSetConfigure(PetscErrorCode (*function)(KSP, void *), void *context)
{
  configure.function = function;
  configure.context  = context;
  return PETSC_SUCCESS;
}

#define INNER_SHELL "a shell inside the preconditioner"

/* Blocks differ from rank to rank. Once the ranks have found no shell in any, they stop asking, and a later one ends a recovery. */
static PetscErrorCode FindInnerShell(KSP ksp, RPipeProtection *protection, PetscBool *found)
{
  PetscBool hasBlocks;

  PetscFunctionBegin;
  PetscCall(RPipeSettingsFindInnerShell(ksp, &protection->hasInnerShell));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp->pc, &hasBlocks, PCBJACOBI, PCASM, ""));
  int anywhere = protection->hasInnerShell && !(hasBlocks && protection->trustsBlocks);

  if (hasBlocks && !protection->trustsBlocks)
    PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &anywhere, 1, MPI_INT, MPI_MAX, PetscObjectComm((PetscObject)ksp)));
  protection->trustsBlocks = (PetscBool)(hasBlocks && !anywhere);
  *found                   = (PetscBool)anywhere;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What only the application can make again, or NULL. */
static PetscErrorCode FindUncopiable(KSP ksp, RPipeProtection *protection, const char **what)
{
  PetscBool amatHasEntries, pmatHasEntries, described, hasInnerShell = PETSC_FALSE;
  Mat       A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeMatHasEntries(A, &amatHasEntries));
  PetscCall(RPipeMatHasEntries(pmat, &pmatHasEntries));
  PetscCall(RPipePCIsCopiable(ksp->pc, &described));
  PetscCall(FindInnerShell(ksp, protection, &hasInnerShell));
  PetscCall(RPipeHooksFindNeed(ksp, what));
  if (hasInnerShell) *what = INNER_SHELL;
  if (!described) *what = "this type of preconditioner";
  if (!amatHasEntries || !pmatHasEntries) *what = "a matrix that is not AIJ, BAIJ, SBAIJ or SELL";
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCanProtect(KSP ksp, RPipeProtection *protection, PetscBool *can)
{
  const MPI_Comm comm     = PetscObjectComm((PetscObject)ksp);
  const char    *obstacle = NULL;
  int            relation;

  PetscFunctionBegin;
  *can = PETSC_FALSE;
  if (!RPipeWorldBackend() || !RPipeCopies(ksp)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_compare(comm, RPipeWorldWorkers(), &relation));
  if (!configure.function) PetscCall(FindUncopiable(ksp, protection, &obstacle));
  const char *cure = obstacle ? " without RPipeSetConfigure()" : "";

  /* A SNES gives its KSP a post-solve hook of PETSc's own. */
  if (obstacle && ksp->postsolve && RPipeIsPetscs((RPipeFunction *)ksp->postsolve)) {
    obstacle = "the SNES, TS or TAO around it; use Resume";
    cure     = "";
  }
  if (relation != MPI_IDENT && relation != MPI_CONGRUENT) obstacle = "a solve on a part of PETSC_COMM_WORLD";
  if (ksp->transpose_solve || ksp->dscale) obstacle = "a transposed or diagonally scaled solve";
  *can = (PetscBool)!obstacle;
  if (obstacle && !protection->warned)
    PetscCall(PetscFPrintf(comm, stderr, "RPipe: a death in this solve will end the job: it cannot rebuild %s%s\n", obstacle, cure));
  if (obstacle) protection->warned = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Then the norm of b will be the first residual norm or the test's reference, and need not be paid for with P. */
static PetscBool FirstTestMeasuresB(KSP ksp)
{
  const KSPConvergedDefaultCtx *test = ksp->cnvP;

  return (PetscBool)(ksp->guess_zero || (ksp->converged == KSPConvergedDefault && !test->initialrtol && !test->mininitialrtol));
}

PetscErrorCode RPipeProtect(KSP ksp, RPipeProtection *protection)
{
  RPipeCarrier carrier = {.comm = PetscObjectComm((PetscObject)ksp)};
  Header       header  = {.rebuilt.zeroGuess = ksp->guess_zero, .ranks = PetscGlobalSize, .mayShrink = protection->mayShrink};
  const Vec    b       = protection->hooks.rhs;
  RPipeBuffer *buffer;
  Mat          A, pmat;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(RPIPE_Protect, 0, 0, 0, 0));
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeOperatorsSpread(ksp, (PetscBool)(configure.function != NULL), &protection->operators));
  header.rebuilt.signature.size = protection->operators.signature.size;
  if (!FirstTestMeasuresB(ksp)) PetscCall(RPipeMeasureB(ksp, &header.rebuilt.signature));

  header.samePmat      = (PetscBool)(pmat == A);
  header.hasInnerShell = (PetscBool)(protection->hasInnerShell && !configure.function);
  PetscCall(RPipeReplicasStart(RPipeGetReplicas(ksp), RPIPE_KIND_SOLVE, RPipeGetGeneration(ksp), ksp->vec_rhs, &buffer));
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeDatabasePack(buffer));
  PetscCall(RPipeVecPack(&carrier, b, PETSC_TRUE, buffer));
  PetscCall(RPipeVecPack(&carrier, ksp->vec_sol, PETSC_FALSE, buffer));
  PetscCall(RPipeMatTraitsPack(&carrier, A, buffer));
  if (pmat != A) PetscCall(RPipeMatTraitsPack(&carrier, pmat, buffer));
  PetscCall(RPipeSettingsPack(ksp, buffer));
  PetscCall(RPipePackSolver(ksp, buffer));
  PetscCall(RPipeHooksPack(&carrier, ksp, &protection->hooks, buffer));
  PetscCall(RPipeKeptPack(&carrier, b, ksp->vec_sol, buffer));
  PetscCall(RPipeNullSpacesPack(A, buffer));
  if (pmat != A) PetscCall(RPipeNullSpacesPack(pmat, buffer));
  PetscCall(RPipeReplicasSend(RPipeGetReplicas(ksp), RPipeGetPartners(ksp), RPIPE_KIND_SOLVE, RPipeGetGeneration(ksp), buffer));
  PetscCall(PetscLogEventEnd(RPIPE_Protect, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackSystem(RPipeCarrier *carrier, const RPipeParts *parts, const Header *header, KSP ksp)
{
  Mat A, pmat;

  PetscFunctionBegin;
  PetscCall(RPipeVecUnpack(carrier, parts->solve, NULL, &ksp->vec_rhs));
  PetscCall(RPipeVecUnpack(carrier, parts->solve, ksp->vec_rhs, &ksp->vec_sol));
  PetscCall(RPipeOperatorsRebuild(parts->patterns, parts->values, carrier->comm, &A, &pmat));
  PetscCall(RPipeMatTraitsUnpack(carrier, parts->solve, A));
  PetscCall(RPipeMatTraitsUnpack(carrier, parts->solve, pmat));
  if (A || pmat) PetscCall(KSPSetOperators(ksp, A, header->samePmat ? A : pmat));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&pmat));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeRebuild(MPI_Comm comm, const RPipeParts *parts, KSP *ksp, RPipeRebuilt *rebuilt)
{
  RPipeBuffer   *solve = parts->solve;
  const Header  *header;
  RPipeSettings *pending;
  PetscBool      hasA, hasPmat;
  Mat            A, pmat;

  PetscFunctionBegin;
  for (const RPipeBuffer *part = solve; part; part = part->next) {
    RPipeBuffer ahead = *part;

    PetscCall(RPipeBufferNext(&ahead, &header, NULL));
    if (header->hasInnerShell) RPipeMisses(INNER_SHELL);
  }
  PetscCall(RPipeBuffersGet(solve, &header, NULL));
  RPipeCarrier carrier = {.comm = comm, .shrunk = (PetscBool)(PetscGlobalSize < header->ranks), .mayShrink = header->mayShrink};

  if (carrier.shrunk && header->mayShrink == PETSC_BOOL3_FALSE) RPipeEndLaunch("no spare is left, and -ksp_rpipe_shrink is false");
  *rebuilt = header->rebuilt;
  PetscCall(RPipeDatabaseUnpack(solve));
  PetscCall(RPipeDatabaseBeginAppending());
  PetscCall(RPipeBinaryOutputContinue(comm));
  PetscCall(KSPCreate(comm, ksp));
  PetscCall(UnpackSystem(&carrier, parts, header, *ksp));
  PetscCall(RPipeSettingsApply(solve, *ksp, &pending));
  PetscCall(KSPSetInitialGuessNonzero(*ksp, (PetscBool)!rebuilt->zeroGuess));
  PetscCall(RPipeUnpackSolver(*ksp, solve));
  RPipeProtection *protection = RPipeLayerData(*ksp, RPIPE_IN_PLACE);

  protection->mayShrink = header->mayShrink;
  PetscCall(RPipeHooksUnpack(&carrier, solve, *ksp, &protection->hooks));
  PetscCall(RPipeKeptUnpack(&carrier, solve, (*ksp)->vec_rhs, (*ksp)->vec_sol));
  PetscCall(RPipeCarrierFinish(&carrier));
  PetscCall(RPipeKeptDeliver(PETSC_FALSE));
  PetscCall(RPipeHypreGuardSetUp((*ksp)->pc));
  if (configure.function) PetscCallBack("RPipe configure", configure.function(*ksp, configure.context));
  PetscCall(KSPGetOperatorsSet(*ksp, &hasA, &hasPmat));
  if (!hasA || !hasPmat || RPipeLayerData(*ksp, RPIPE_IN_PLACE) != protection)
    RPipeWorldGiveUp("the function given to RPipeSetConfigure() must set the shell operators and keep the KSP's type");
  PetscCall(KSPGetOperators(*ksp, &A, &pmat));
  PetscCall(RPipeNullSpacesUnpack(solve, comm, A));
  if (!header->samePmat) PetscCall(RPipeNullSpacesUnpack(solve, comm, pmat));
  PetscCall(RPipeHooksSuspend(*ksp, &protection->hooks));
  PetscCall(RPipeSettingsFinish(*ksp, &pending));
  RPipeWorldSetFragile(NULL);
  PetscCall(RPipeDatabaseEndAppending());
  PetscFunctionReturn(PETSC_SUCCESS);
}
