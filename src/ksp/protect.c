/* What a replacement needs besides the method's state: copied to the backups before a solve, and made into a KSP after a death. */
#include <petsc/private/matimpl.h>
#include "ksp/rpipeimpl.h"
#include "recovery/statefile.h"
#include "redundancy/matrixcopy.h"

struct RPipeConfigure RPipeConfigure;

typedef struct {
  RPipeOptions     options;
  RPipeLaunchState launch;
  PetscInt         solves, blockSize;
  uint64_t         fingerprint;
  RPipeRebuilt     rebuilt;
  PetscBool        samePmat;
} Header;

/* What only the application can make again, or NULL. */
static PetscErrorCode FindUncopiable(KSP ksp, const char **what)
{
  PetscBool amatHasEntries, pmatHasEntries, described, hasInnerShell;
  Mat       A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeMatHasEntries(A, &amatHasEntries));
  PetscCall(RPipeMatHasEntries(pmat, &pmatHasEntries));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp->pc, &described, PCNONE, PCJACOBI, PCPBJACOBI, PCVPBJACOBI, PCBJACOBI, PCASM, PCSOR,
                                      PCGAMG, PCHYPRE, PCML, PCCHOLESKY, PCLU, PCREDUNDANT, ""));
  PetscCall(RPipeSettingsFindInnerShell(ksp, &hasInnerShell));
  *what = hasInnerShell ? "a shell inside the preconditioner" : NULL;
  if (ksp->converged != KSPConvergedDefault && ksp->converged != KSPConvergedSkip) *what = "a convergence test set in code";
  if (ksp->postsolve) *what = "a post-solve hook";
  if (A->nullsp && A->nullsp->remove) *what = "a null space given by a function";
  if (!described) *what = "this type of preconditioner";
  if (!amatHasEntries || !pmatHasEntries) *what = "a matrix that is not AIJ, BAIJ or SBAIJ";
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCanRecoverInPlace(KSP ksp, PetscBool *can)
{
  KSP_RPipe     *rp       = ksp->data;
  const MPI_Comm comm     = PetscObjectComm((PetscObject)ksp);
  const char    *obstacle = NULL;
  int            relation;

  PetscFunctionBegin;
  *can = PETSC_FALSE;
  if (!RPipeWorldBackend() || !RPipeCopies(ksp)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCallMPI(MPI_Comm_compare(comm, RPipeWorldWorkers(), &relation));
  if (!RPipeConfigure.function) PetscCall(FindUncopiable(ksp, &obstacle));
  const char *cure = obstacle ? " without RPipeSetConfigure()" : "";

  if (relation != MPI_IDENT && relation != MPI_CONGRUENT) obstacle = "a solve on a part of PETSC_COMM_WORLD";
  if (ksp->transpose_solve || ksp->dscale) obstacle = "a transposed or diagonally scaled solve";
  *can = (PetscBool)!obstacle;
  if (obstacle && !rp->warned)
    PetscCall(PetscFPrintf(comm, stderr, "RPipe: a death in this solve will end the job: it cannot rebuild %s%s\n", obstacle, cure));
  if (obstacle) rp->warned = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The matrices are copied only when they have changed. The action catches a change that bypassed PETSc's count. */
static PetscErrorCode SpreadMatrices(KSP ksp, Mat A, Mat pmat, const RPipeAction *action, PetscInt64 stamp)
{
  KSP_RPipe       *rp         = ksp->data;
  const PetscInt64 versions[] = {((PetscObject)A)->id, ((PetscObject)A)->state, ((PetscObject)pmat)->id, ((PetscObject)pmat)->state};
  const uint64_t   hash       = RPipeHash(action->hash, versions, sizeof versions);
  int changed = hash != rp->matricesHash || !RPipeVaultLookUp(rp->vault, RPIPE_PARCEL_MATRICES, stamp, rp->backups->placement.rank);
  RPipeParcel *parcel;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &changed, 1, MPI_INT, MPI_MAX, rp->backups->comm));
  if (!changed) PetscFunctionReturn(PETSC_SUCCESS);
  if (!rp->rescue) PetscCall(RPipeVaultDropOlder(rp->vault, RPIPE_PARCEL_MATRICES, PETSC_INT64_MAX));
  PetscCall(RPipeVaultStart(rp->vault, RPIPE_PARCEL_MATRICES, stamp, ksp->vec_rhs, &parcel));
  PetscCall(RPipeMatPack(A, parcel));
  PetscCall(RPipeMatPack(pmat != A ? pmat : NULL, parcel));
  PetscCall(RPipeVaultSpread(rp->vault, rp->backups, parcel));
  rp->matricesHash = hash;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeProtect(KSP ksp, const RPipeAction *action)
{
  KSP_RPipe       *rp     = ksp->data;
  const PetscInt64 stamp  = rp->stamp;
  Header           header = {rp->options, RPipeLaunch, rp->solves, 1, rp->fingerprint, {*action, ksp->guess_zero}, PETSC_FALSE};
  RPipeParcel     *parcel;
  Mat              A, pmat;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(RPIPE_Protect, ksp, 0, 0, 0));
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(SpreadMatrices(ksp, A, pmat, action, stamp));
  header.samePmat = (PetscBool)(pmat == A);
  PetscCall(VecGetBlockSize(ksp->vec_rhs, &header.blockSize));
  PetscCall(RPipeVaultStart(rp->vault, RPIPE_PARCEL_SOLVE, stamp, ksp->vec_rhs, &parcel));
  PetscCall(RPipeParcelPut(parcel, &header, sizeof header));
  PetscCall(RPipeDatabasePack(parcel));
  PetscCall(RPipeParcelPutVec(parcel, ksp->vec_rhs));
  PetscCall(RPipeSettingsPack(ksp, parcel));
  PetscCall(RPipeParcelPutString(parcel, rp->faults.text));
  PetscCall(RPipeParcelPutString(parcel, rp->stateDirectory));
  PetscCall(RPipeKeptPack(ksp, parcel));
  PetscCall(RPipeNullSpacesPack(A, parcel));
  if (pmat != A) PetscCall(RPipeNullSpacesPack(pmat, parcel));
  PetscCall(RPipeVaultSpread(rp->vault, rp->backups, parcel));
  PetscCall(PetscLogEventEnd(RPIPE_Protect, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackSystem(RPipeParcel *matrices, RPipeParcel *solve, const Header *header, KSP ksp)
{
  const MPI_Comm comm = PetscObjectComm((PetscObject)ksp);
  Mat            A, pmat;

  PetscFunctionBegin;
  PetscCall(RPipeMatUnpack(matrices, comm, &A));
  PetscCall(RPipeMatUnpack(matrices, comm, &pmat));
  if (A || pmat) PetscCall(KSPSetOperators(ksp, A, header->samePmat ? A : pmat));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&pmat));
  PetscCall(RPipeParcelsJoinVec(solve, comm, &ksp->vec_rhs));
  PetscCall(VecSetBlockSize(ksp->vec_rhs, header->blockSize));
  PetscCall(VecDuplicate(ksp->vec_rhs, &ksp->vec_sol));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UnpackOptions(RPipeParcel *solve, const Header *header, KSP ksp)
{
  KSP_RPipe  *rp = ksp->data;
  const char *text;

  PetscFunctionBegin;
  rp->options     = header->options;
  rp->solves      = header->solves;
  rp->fingerprint = header->fingerprint;
  RPipeLaunch     = header->launch;
  PetscCall(RPipeParcelsGet(solve, &text, NULL));
  PetscCall(KSPRPipeSetFail(ksp, text));
  PetscCall(RPipeParcelsGet(solve, &text, NULL));
  PetscCall(KSPRPipeSetStateDir(ksp, text));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeRebuild(MPI_Comm comm, RPipeParcel *matrices, RPipeParcel *solve, KSP *ksp, RPipeRebuilt *rebuilt)
{
  const Header  *header;
  RPipeSettings *pending;
  PetscBool      hasA, hasPmat;
  Mat            A, pmat;

  PetscFunctionBegin;
  PetscCall(RPipeParcelsGet(solve, &header, NULL));
  *rebuilt = header->rebuilt;
  PetscCall(RPipeDatabaseUnpack(solve));
  PetscCall(KSPCreate(comm, ksp));
  PetscCall(UnpackSystem(matrices, solve, header, *ksp));
  PetscCall(RPipeSettingsApply(solve, *ksp, &pending));
  PetscCall(KSPSetInitialGuessNonzero(*ksp, (PetscBool)!rebuilt->zeroGuess));
  PetscCall(UnpackOptions(solve, header, *ksp));
  PetscCall(RPipeKeptUnpack(solve, *ksp));
  PetscCall(RPipeKeptDeliver(PETSC_FALSE));
  if (RPipeConfigure.function) PetscCallBack("RPipe configure", RPipeConfigure.function(*ksp, RPipeConfigure.context));
  PetscCall(KSPGetOperatorsSet(*ksp, &hasA, &hasPmat));
  if (!hasA || !hasPmat || !RPipeData(*ksp))
    RPipeWorldGiveUp("the function given to RPipeSetConfigure() must set the shell operators and keep the KSP's type");
  PetscCall(KSPGetOperators(*ksp, &A, &pmat));
  PetscCall(RPipeNullSpacesUnpack(solve, comm, A));
  if (!header->samePmat) PetscCall(RPipeNullSpacesUnpack(solve, comm, pmat));
  PetscCall(RPipeSettingsFinish(*ksp, &pending));
  PetscFunctionReturn(PETSC_SUCCESS);
}
