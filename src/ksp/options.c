/* The solver's options, with their setters and getters. */
#include "comm/world.h"
#include "ksp/solver.h"

const char *const KSPRPipeRecoveries[] = {"reconstruct", "rollback", "KSPRPipeRecovery", "KSP_RPIPE_RECOVERY_", NULL};
const char *const KSPRPipeFailModes[]  = {"wipe", "kill", "KSPRPipeFailMode", "KSP_RPIPE_FAIL_", NULL};

#define COMM(ksp) PetscObjectComm((PetscObject)(ksp))

/* The ranks that options may count on. Those that were right for the job stay valid after it has shrunk. */
static PetscMPIInt AdmittedSize(KSP ksp)
{
  return RPipeSize(ksp) + RPipeWorldLastRepair()->deaths;
}

PetscErrorCode KSPRPipeSetCopies(KSP ksp, PetscInt copies)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveInt(ksp, copies, 2);
  PetscCheck(copies >= 0 && copies < AdmittedSize(ksp), COMM(ksp), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_rpipe_copies %" PetscInt_FMT " is out of range: each copy needs another rank, so with %d ranks it is from 0 to %d",
             copies, RPipeSize(ksp), RPipeSize(ksp) - 1);
  RPIPE(ksp)->options.copies = copies;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetRecovery(KSP ksp, KSPRPipeRecovery recovery)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveEnum(ksp, recovery, 2);
  PetscCheck((unsigned)recovery <= KSP_RPIPE_RECOVERY_ROLLBACK, COMM(ksp), PETSC_ERR_ARG_OUTOFRANGE, "%d is not a KSPRPipeRecovery",
             (int)recovery);
  RPIPE(ksp)->options.recovery        = recovery;
  RPIPE(ksp)->options.recoveryIsNamed = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetReplaceEvery(KSP ksp, PetscInt period)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveInt(ksp, period, 2);
  PetscCheck(period >= 0, COMM(ksp), PETSC_ERR_ARG_OUTOFRANGE, "-ksp_rpipe_replace_every %" PetscInt_FMT " is negative; 0 means never",
             period);
  RPIPE(ksp)->options.period        = period;
  RPIPE(ksp)->options.periodIsNamed = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetFail(KSP ksp, const char failures[])
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscCall(RPipeFaultsSet(&RPIPE(ksp)->faults, COMM(ksp), failures, AdmittedSize(ksp)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetFailMode(KSP ksp, KSPRPipeFailMode mode)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveEnum(ksp, mode, 2);
  PetscCheck((unsigned)mode <= KSP_RPIPE_FAIL_KILL, COMM(ksp), PETSC_ERR_ARG_OUTOFRANGE, "%d is not a KSPRPipeFailMode", (int)mode);
  RPIPE(ksp)->options.failMode = mode;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetMonitor(KSP ksp, PetscBool monitor)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveBool(ksp, monitor, 2);
  RPIPE(ksp)->options.monitor = monitor;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeSetStrict(KSP ksp, PetscBool strict)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscValidLogicalCollectiveBool(ksp, strict, 2);
  RPIPE(ksp)->options.strict = strict;
  PetscFunctionReturn(PETSC_SUCCESS);
}

#define DEFINE_GETTER(function, Type, value) \
  PetscErrorCode function(KSP ksp, Type result[]) \
  { \
    PetscFunctionBegin; \
    RPIPE_BEGIN_GETTER(ksp, result); \
    *result = (value); \
    PetscFunctionReturn(PETSC_SUCCESS); \
  }
DEFINE_GETTER(KSPRPipeGetCopies, PetscInt, RPipeCopies(ksp))
DEFINE_GETTER(KSPRPipeGetRecovery, KSPRPipeRecovery, RPIPE(ksp)->options.recovery)
DEFINE_GETTER(KSPRPipeGetReplaceEvery, PetscInt, RPIPE(ksp)->options.period)
DEFINE_GETTER(KSPRPipeGetFail, const char *, RPIPE(ksp)->faults.text)
DEFINE_GETTER(KSPRPipeGetFailMode, KSPRPipeFailMode, RPIPE(ksp)->options.failMode)
DEFINE_GETTER(KSPRPipeGetMonitor, PetscBool, RPIPE(ksp)->options.monitor)
DEFINE_GETTER(KSPRPipeGetStrict, PetscBool, RPIPE(ksp)->options.strict)

/* It has a PC type only if the options give it one. An inexact preconditioner then gets CG around it. */
PetscErrorCode RPipeCreateLocalKSP(KSP ksp, KSP *local)
{
  char      type[64];
  PetscBool given, exact;
  PC        pc;

  PetscFunctionBegin;
  PetscCall(KSPCreate(PETSC_COMM_SELF, local));
  PetscCall(PetscObjectIncrementTabLevel((PetscObject)*local, (PetscObject)ksp, 1));
  PetscCall(KSPGetPC(*local, &pc));
  PetscCall(PetscObjectSetOptions((PetscObject)*local, ((PetscObject)ksp)->options));
  PetscCall(PetscObjectSetOptions((PetscObject)pc, ((PetscObject)ksp)->options));
  PetscCall(KSPSetOptionsPrefix(*local, ((PetscObject)ksp)->prefix));
  PetscCall(KSPAppendOptionsPrefix(*local, "rpipe_local_"));
  PetscCall(PetscOptionsGetString(((PetscObject)ksp)->options, ((PetscObject)*local)->prefix, "-pc_type", type, sizeof type, &given));
  if (!given) PetscFunctionReturn(PETSC_SUCCESS);
  exact = (PetscBool)(!strcmp(type, PCCHOLESKY) || !strcmp(type, PCLU));
  PetscCall(RPipeLocalSetDirect(*local));
  if (!exact) PetscCall(KSPSetType(*local, KSPCG));
  PetscCall(KSPSetFromOptions(*local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The local KSP as it would be for a small block. */
static PetscErrorCode CreateTypicalLocalKSP(KSP ksp, KSP *local)
{
  PetscFunctionBegin;
  PetscCall(RPipeCreateLocalKSP(ksp, local));
  if (((PetscObject)*local)->type_name) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(RPipeLocalSetDirect(*local));
  PetscCall(KSPSetFromOptions(*local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeGetLocalKSP(KSP ksp, KSP *local)
{
  PetscFunctionBegin;
  RPIPE_BEGIN_GETTER(ksp, local);
  if (!RPIPE(ksp)->local) PetscCall(CreateTypicalLocalKSP(ksp, &RPIPE(ksp)->local));
  *local = RPIPE(ksp)->local;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Reads -rpipe_local_* now, so that a mistake in them does not wait for a failure to show. */
static PetscErrorCode CheckLocalOptions(KSP ksp)
{
  const KSP_RPipe *rp = ksp->data;
  KSP              local;

  PetscFunctionBegin;
  if (rp->local) PetscFunctionReturn(KSPSetFromOptions(rp->local));
  PetscCall(CreateTypicalLocalKSP(ksp, &local));
  PetscCall(KSPDestroy(&local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPSetFromOptions_RPipe(KSP ksp, RPipeOptionItems PetscOptionsObject)
{
  KSP_RPipe    *rp = ksp->data;
  RPipeOptions *o  = &rp->options;
  char          text[PETSC_MAX_PATH_LEN];
  PetscInt      number;
  PetscBool     given;

  PetscFunctionBegin;
  PetscOptionsHeadBegin(PetscOptionsObject, "KSP RPipe options");
  PetscCall(PetscOptionsInt("-ksp_rpipe_copies", "Ranks that may fail together; 0 turns protection off", "KSPRPipeSetCopies",
                            RPipeCopies(ksp), &number, &given));
  if (given) PetscCall(KSPRPipeSetCopies(ksp, number));
  PetscCall(PetscOptionsEnum("-ksp_rpipe_recovery", "How lost rows are restored", "KSPRPipeSetRecovery", KSPRPipeRecoveries,
                             (PetscEnum)o->recovery, (PetscEnum *)&o->recovery, &given));
  if (given) o->recoveryIsNamed = PETSC_TRUE;
  PetscCall(PetscOptionsInt("-ksp_rpipe_replace_every", "Iterations between residual replacements; 0 is never", "KSPRPipeSetReplaceEvery",
                            o->period, &number, &given));
  if (given) PetscCall(KSPRPipeSetReplaceEvery(ksp, number));
  PetscCall(PetscOptionsString("-ksp_rpipe_fail", "Failures to inject, as in 0@370,1+2@500", "KSPRPipeSetFail",
                               rp->faults.text ? rp->faults.text : "", text, sizeof text, &given));
  PetscCheck(!given || (*text && strlen(text) < sizeof text - 1), COMM(ksp), PETSC_ERR_ARG_WRONG,
             "-ksp_rpipe_fail needs a value of under %zu characters, as in 0@370,1+2@500", sizeof text - 1);
  /* Reading the options again must not bring back the failures that have fired. */
  if (given && (!rp->faults.text || strcmp(text, rp->faults.text) != 0)) PetscCall(KSPRPipeSetFail(ksp, text));
  PetscCall(PetscOptionsEnum("-ksp_rpipe_fail_mode", "What an injected failure does", "KSPRPipeSetFailMode", KSPRPipeFailModes,
                             (PetscEnum)o->failMode, (PetscEnum *)&o->failMode, NULL));
  PetscCall(PetscOptionsBool("-ksp_rpipe_strict", "A tolerance that b - Ax cannot confirm, and an asymmetry, are divergence",
                             "KSPRPipeSetStrict", o->strict, &o->strict, NULL));
  PetscCall(RPipeSetCGFromOptions(ksp, PetscOptionsObject));
  RPipeCallLayers(setFromOptions, ksp, PetscOptionsObject);
  PetscCall(
    PetscOptionsBool("-ksp_rpipe_monitor", "Print each failure, repair and recovery", "KSPRPipeSetMonitor", o->monitor, &o->monitor, NULL));
  if (PetscOptionsObject->count == 1 && PetscOptionsObject->printhelp && !PetscOptionsObject->alreadyprinted)
    PetscCall((*PetscHelpPrintf)(
      COMM(ksp), "  -%srpipe_local_ksp_*, -%srpipe_local_pc_*: The solver for the lost block of A; Cholesky (KSPRPipeGetLocalKSP)\n",
      PetscOptionsObject->prefix ? PetscOptionsObject->prefix : "", PetscOptionsObject->prefix ? PetscOptionsObject->prefix : ""));
  /* Under -help every rank would print the sequential KSP's long list. */
  if (PetscOptionsObject->count == 1 && !PetscOptionsObject->printhelp) PetscCall(CheckLocalOptions(ksp));
  PetscOptionsHeadEnd();
  PetscFunctionReturn(PETSC_SUCCESS);
}
