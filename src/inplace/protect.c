#include "comm/world.h"
#include "inplace/pcsettings.h"
#include "inplace/protect.h"
#include "redundancy/rows.h"

static struct {
  PetscErrorCode (*function)(KSP, void *);
  void *context;
} configure;

typedef struct {
  PetscInt     blockSize;
  RPipeRebuilt rebuilt;
  PetscBool    samePmat;
} Header;

PetscErrorCode RPipeSetConfigure(PetscErrorCode (*function)(KSP, void *), void *context)
{
  configure.function = function;
  configure.context  = context;
  return PETSC_SUCCESS;
}

/* What only the application can make again, or NULL. */
static PetscErrorCode FindUncopiable(KSP ksp, const char **what)
{
  PetscBool    amatHasEntries, pmatHasEntries, described, hasInnerShell;
  MatNullSpace nullSpace;
  Mat          A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeMatHasEntries(A, &amatHasEntries));
  PetscCall(RPipeMatHasEntries(pmat, &pmatHasEntries));
  PetscCall(RPipePCIsCopiable(ksp->pc, &described));
  PetscCall(MatGetNullSpace(A, &nullSpace));
  PetscCall(RPipeSettingsFindInnerShell(ksp, &hasInnerShell));
  *what = hasInnerShell ? "a shell inside the preconditioner" : NULL;
  if (ksp->converged != KSPConvergedDefault && ksp->converged != KSPConvergedSkip) *what = "a convergence test set in code";
  if (ksp->postsolve) *what = "a post-solve hook";
  if (RPipeNullSpaceHasFunction(nullSpace)) *what = "a null space given by a function";
  if (!described) *what = "this type of preconditioner";
  if (!amatHasEntries || !pmatHasEntries) *what = "a matrix that is not AIJ, BAIJ or SBAIJ";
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
  if (!configure.function) PetscCall(FindUncopiable(ksp, &obstacle));
  const char *cure = obstacle ? " without RPipeSetConfigure()" : "";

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
  Header       header = {.rebuilt.zeroGuess = ksp->guess_zero};
  RPipeBuffer *buffer;
  Mat          A, pmat;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(RPIPE_Protect, ksp, 0, 0, 0));
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeOperatorsSpread(ksp, (PetscBool)(configure.function != NULL), &protection->operators));
  header.rebuilt.signature.size = protection->operators.signature.size;
  if (!FirstTestMeasuresB(ksp)) PetscCall(RPipeMeasureB(ksp, &header.rebuilt.signature));

  header.samePmat = (PetscBool)(pmat == A);
  PetscCall(VecGetBlockSize(ksp->vec_rhs, &header.blockSize));
  PetscCall(RPipeReplicasStart(RPipeGetReplicas(ksp), RPIPE_KIND_SOLVE, RPipeGetGeneration(ksp), ksp->vec_rhs, &buffer));
  PetscCall(RPipeBufferPut(buffer, &header, sizeof header));
  PetscCall(RPipeDatabasePack(buffer));
  PetscCall(RPipeBufferPutVec(buffer, ksp->vec_rhs));
  PetscCall(RPipeSettingsPack(ksp, buffer));
  PetscCall(RPipePackSolver(ksp, buffer));
  PetscCall(RPipeKeptPack(ksp, buffer));
  PetscCall(RPipeNullSpacesPack(A, buffer));
  if (pmat != A) PetscCall(RPipeNullSpacesPack(pmat, buffer));
  PetscCall(RPipeReplicasSpread(RPipeGetReplicas(ksp), RPipeGetPartners(ksp), buffer));
  PetscCall(PetscLogEventEnd(RPIPE_Protect, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackSystem(const RPipeParts *parts, const Header *header, KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(RPipeOperatorsRebuild(parts->patterns, parts->values, header->samePmat, ksp));
  PetscCall(RPipeBuffersJoinVec(parts->solve, PetscObjectComm((PetscObject)ksp), &ksp->vec_rhs));
  PetscCall(VecSetBlockSize(ksp->vec_rhs, header->blockSize));
  PetscCall(VecDuplicate(ksp->vec_rhs, &ksp->vec_sol));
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
  PetscCall(RPipeBuffersGet(solve, &header, NULL));
  *rebuilt = header->rebuilt;
  PetscCall(RPipeDatabaseUnpack(solve));
  PetscCall(KSPCreate(comm, ksp));
  PetscCall(UnpackSystem(parts, header, *ksp));
  PetscCall(RPipeSettingsApply(solve, *ksp, &pending));
  PetscCall(KSPSetInitialGuessNonzero(*ksp, (PetscBool)!rebuilt->zeroGuess));
  PetscCall(RPipeUnpackSolver(*ksp, solve));
  PetscCall(RPipeKeptUnpack(solve, *ksp));
  PetscCall(RPipeKeptDeliver(PETSC_FALSE));
  PetscCall(RPipeHypreGuardSetUp((*ksp)->pc));
  if (configure.function) PetscCallBack("RPipe configure", configure.function(*ksp, configure.context));
  PetscCall(KSPGetOperatorsSet(*ksp, &hasA, &hasPmat));
  if (!hasA || !hasPmat || !RPipeIsOwnType(*ksp))
    RPipeWorldGiveUp("the function given to RPipeSetConfigure() must set the shell operators and keep the KSP's type");
  PetscCall(KSPGetOperators(*ksp, &A, &pmat));
  PetscCall(RPipeNullSpacesUnpack(solve, comm, A));
  if (!header->samePmat) PetscCall(RPipeNullSpacesUnpack(solve, comm, pmat));
  PetscCall(RPipeSettingsFinish(*ksp, &pending));
  RPipeWorldSetFragile(NULL);
  PetscFunctionReturn(PETSC_SUCCESS);
}
