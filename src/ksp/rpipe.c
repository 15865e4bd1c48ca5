/* Registration, and the life of the three KSP types. */
#include "comm/launch.h"
#include "ksp/rpipeimpl.h"

PetscLogEvent RPIPE_Update, RPIPE_Replace, RPIPE_Protect, RPIPE_Store, RPIPE_Recover;

static PetscBool registered;

KSP_RPipe *RPipeData(KSP ksp)
{
  return ksp->ops->solve == KSPSolve_RPipe ? ksp->data : NULL;
}

static PetscErrorCode KSPSetUp_RPipe(KSP ksp)
{
  PetscBool scaled;

  PetscFunctionBegin;
  PetscCall(PCGetDiagonalScale(ksp->pc, &scaled));
  PetscCheck(!scaled, PetscObjectComm((PetscObject)ksp), PETSC_ERR_SUP, "Krylov method %s does not support diagonal scaling",
             ((PetscObject)ksp)->type_name);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPBuildSolution_RPipe(KSP ksp, Vec given, Vec *solution)
{
  Vec iterate;

  PetscFunctionBegin;
  PetscCall(RPipeIterate(ksp, &iterate));
  if (given) PetscCall(VecCopy(iterate, given));
  if (solution) *solution = given ? given : iterate;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPReset_RPipe(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  rp->showsOlder = PETSC_FALSE;
  PetscCall(RPipeStoreClose(&rp->store, PETSC_FALSE));
  PetscCall(RPipeStateDestroy(&rp->state));
  PetscCall(RPipeBackupsDestroy(&rp->backups));
  PetscCall(RPipeVaultEmpty(rp->vault));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode KSPDestroy_RPipe(KSP ksp)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscCall(KSPReset_RPipe(ksp));
  PetscCall(KSPDestroy(&rp->local));
  PetscCall(RPipeFaultsClear(&rp->faults));
  PetscCall(PetscFree(rp->stateDirectory));
  PetscCall(PetscFree(rp->records));
  PetscCall(PetscFree(rp->vault));
  PetscCall(KSPDestroyDefault(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Create(KSP ksp, const RPipeMethod *method)
{
  KSP_RPipe *rp;

  PetscFunctionBegin;
  PetscCall(PetscNew(&rp));
  PetscCall(PetscNew(&rp->vault));
  rp->method               = method;
  rp->options              = (RPipeOptions){.copies = PETSC_DEFAULT, .period = 50};
  ksp->data                = rp;
  ksp->ops->setup          = KSPSetUp_RPipe;
  ksp->ops->solve          = KSPSolve_RPipe;
  ksp->ops->reset          = KSPReset_RPipe;
  ksp->ops->destroy        = KSPDestroy_RPipe;
  ksp->ops->view           = KSPView_RPipe;
  ksp->ops->setfromoptions = KSPSetFromOptions_RPipe;
  ksp->ops->buildsolution  = KSPBuildSolution_RPipe;
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_PRECONDITIONED, PC_LEFT, 3));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_UNPRECONDITIONED, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NATURAL, PC_LEFT, 2));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NONE, PC_LEFT, 1));
  PetscCall(KSPRPipeSetStateDir(ksp, getenv(RPIPE_ENV_STATE_DIR)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A new method costs a line here. */
#define FOR_EACH_METHOD(DO) DO(KSPRPIPECG, CG) DO(KSPRPIPECR, CR) DO(KSPR2PIPECG, TwoCG)

#define DEFINE_CONSTRUCTOR(type, Name) \
  static PetscErrorCode KSPCreate_RPipe##Name(KSP ksp) \
  { \
    return Create(ksp, &RPipeMethod##Name); \
  }
FOR_EACH_METHOD(DEFINE_CONSTRUCTOR)

static PetscErrorCode Unregister(void)
{
  registered = PETSC_FALSE;
  RPipeWorldSetInPetsc(PETSC_FALSE);
  return PETSC_SUCCESS;
}

PetscErrorCode RPipeRegister(void)
{
  const int spares = RPipeEnvironmentInt(RPIPE_ENV_SPARES, 0);

  PetscFunctionBegin;
  if (registered) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCheck(!spares || RPipeWorldStarted(), PETSC_COMM_WORLD, PETSC_ERR_ORDER,
             "rpipe-run --spares %d needs a program that calls RPipeInitialize(); run an unchanged program with --restarts", spares);
  registered = PETSC_TRUE;
  RPipeWorldSetInPetsc(PETSC_TRUE);
  /* In one order on workers and spares, since -log_view matches events by their numbers. */
  PetscCall(ISInitializePackage());
  PetscCall(PetscSFInitializePackage());
  PetscCall(VecInitializePackage());
  PetscCall(MatInitializePackage());
  PetscCall(PCInitializePackage());
  PetscCall(KSPInitializePackage());
#define REGISTER(type, Name) PetscCall(KSPRegister(type, KSPCreate_RPipe##Name));
  FOR_EACH_METHOD(REGISTER)
  PetscCall(PetscLogEventRegister("RPipeUpdate", KSP_CLASSID, &RPIPE_Update));
  PetscCall(PetscLogEventRegister("RPipeReplace", KSP_CLASSID, &RPIPE_Replace));
  PetscCall(PetscLogEventRegister("RPipeProtect", KSP_CLASSID, &RPIPE_Protect));
  PetscCall(PetscLogEventRegister("RPipeStore", KSP_CLASSID, &RPIPE_Store));
  PetscCall(PetscLogEventRegister("RPipeRecover", KSP_CLASSID, &RPIPE_Recover));
  PetscCall(PetscRegisterFinalize(Unregister));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What -dll_append and -dll_prepend call, during PetscInitialize(). If the program has its own copy of RPipe, that one registers. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_rpipe(void);
PetscErrorCode              PetscDLLibraryRegister_rpipe(void)
{
  PetscFunctionBegin;
  PetscCall(RPipeRegister());
  PetscFunctionReturn(PETSC_SUCCESS);
}
