#include "comm/world.h"
#include "inplace/failover.h"
#include "inplace/inplace.h"
#include "keep/output.h"

static PetscErrorCode Create(KSP ksp, void *data)
{
  RPipeProtection *protection = &((RPipeInPlace *)data)->protection;

  protection->mayShrink = PETSC_BOOL3_UNKNOWN;
  return RPipeHooksWatchRhs(ksp, RPipeWorldBackend() ? &protection->hooks : NULL);
}

static PetscErrorCode Destroy(KSP ksp, PETSC_UNUSED void *data)
{
  return RPipeHooksWatchRhs(ksp, NULL);
}

static PetscErrorCode SetFromOptions(PETSC_UNUSED KSP ksp, void *data, RPipeOptionItems PetscOptionsObject)
{
  PetscBool3 *mayShrink = &((RPipeInPlace *)data)->protection.mayShrink;
  PetscBool   may       = (PetscBool)(*mayShrink != PETSC_BOOL3_FALSE), given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsBool("-ksp_rpipe_shrink",
                             "Survivors take over lost rows when no spare is left (default: not a DM's, if a restart is left)",
                             "RPipeInitialize", may, &may, &given));
  if (given) *mayShrink = may ? PETSC_BOOL3_TRUE : PETSC_BOOL3_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Prepare(KSP ksp, void *data)
{
  RPipeInPlace *inPlace = data;
  PetscBool     can     = PETSC_FALSE;

  PetscFunctionBegin;
  if (RPipeWorldBackend()) PetscCall(RPipeHooksPrepare(ksp, &inPlace->protection.hooks, (PetscBool)(inPlace->failover != NULL)));
  if (RPipeGetTerms(ksp).outermost) PetscCall(RPipeCanProtect(ksp, &inPlace->protection, &can));
  RPipeAddTerms(ksp, (RPipeTerms){.continued = (PetscBool)(inPlace->failover != NULL), .ranksCanDie = can});
  if (can) RPipeFlushStreams();
  if (can) PetscCall(RPipeHypreGuardApply(ksp->pc));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool IsProtected(KSP ksp)
{
  return RPipeGetTerms(ksp).ranksCanDie;
}

static PetscErrorCode Begin(KSP ksp, void *data)
{
  RPipeInPlace *inPlace = data;

  PetscFunctionBegin;
  if (inPlace->failover) PetscCall(RPipeFailoverRestore(ksp, inPlace->failover));
  else if (IsProtected(ksp)) RPipeFailoverCountSolve();
  if (IsProtected(ksp)) PetscCall(RPipeProtect(ksp, &inPlace->protection));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* After a failover a solve is unprotected only if one rank is left. */
static PetscErrorCode Landed(KSP ksp, void *data)
{
  RPipeInPlace *inPlace = data;

  if (inPlace->failover) RPipeFailoverAdopt(ksp, inPlace);
  if (inPlace->failover || IsProtected(ksp)) RPipeWorldSetProtected(IsProtected(ksp));
  return PETSC_SUCCESS;
}

static PetscErrorCode End(KSP ksp, void *data)
{
  PetscFunctionBegin;
  if (!IsProtected(ksp) && !((RPipeInPlace *)data)->failover) PetscFunctionReturn(PETSC_SUCCESS);
  RPipeWorldSetProtected(PETSC_FALSE);
  /* KSPSolve() raises this only at its outermost level, and each solve that a death has unwound still counts as a level. */
  PetscCheck(!RPipeWorldLastRepair()->epoch || !ksp->errorifnotconverged || ksp->reason != KSP_DIVERGED_ITS,
             PetscObjectComm((PetscObject)ksp), PETSC_ERR_NOT_CONVERGED, "KSPSolve has not converged, reason DIVERGED_ITS");
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A death unwinds everything up to the outermost solve. One during a failover goes on up to the loop that began it. */
static PetscErrorCode Unwind(KSP ksp, void *data, PetscErrorCode *error)
{
  RPipeInPlace *inPlace = data;

  PetscFunctionBegin;
  if (!RPipeGetTerms(ksp).outermost) PetscFunctionReturn(PETSC_SUCCESS);
  if (RPipeWorldInterrupted() && !inPlace->failover) {
    const int depth = RPipeStackDepth();

    *error = RPipeFailOver(ksp, &inPlace->successor);
    RPipeSetStackDepth(depth);
    if (inPlace->successor && inPlace->successor->reason) PetscCall(RPipeRetire(ksp, inPlace->successor));
  }
  if (*error && !RPipeWorldInterrupted()) RPipeWorldSetProtected(PETSC_FALSE);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode View(KSP ksp, PETSC_UNUSED void *data, PetscViewer viewer)
{
  return PetscViewerASCIIPrintf(viewer, "  recovery in place: %s\n", IsProtected(ksp) ? RPipeWorldBackend() : "off");
}

const RPipeLayer RPipeInPlaceLayer = {.name           = RPIPE_IN_PLACE,
                                      .dataSize       = sizeof(RPipeInPlace),
                                      .create         = Create,
                                      .destroy        = Destroy,
                                      .setFromOptions = SetFromOptions,
                                      .view           = View,
                                      .prepare        = Prepare,
                                      .begin          = Begin,
                                      .landed         = Landed,
                                      .commit         = RPipeFailoverReclaim,
                                      .end            = End,
                                      .unwind         = Unwind};
