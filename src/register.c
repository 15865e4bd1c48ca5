/* Registration: the one place that puts the solver and its layers together. */
#include "comm/launch.h"
#include "comm/world.h"
#include "inplace/inplace.h"
#include "ksp/layer.h"
#include "point/point.h"
#include "resume/resume.h"
#include "resume/unprotected.h"
#include "ts/trajectory.h"

/* Resume comes first: recovery in place copies the state that Resume has found, and repairs once Resume has let go of its files. */
static const RPipeLayer *const layers[RPIPE_LAYER_COUNT] = {&RPipeResumeLayer, &RPipeInPlaceLayer};

static PetscBool registered;

/* A new method costs a line here. */
#define FOR_EACH_METHOD(DO) DO(KSPRPIPECG, CG) DO(KSPRPIPECR, CR) DO(KSPR2PIPECG, TwoCG)

#define DEFINE_CONSTRUCTOR(type, Name) \
  static PetscErrorCode KSPCreate_RPipe##Name(KSP ksp) \
  { \
    return RPipeCreate(ksp, &RPipeMethod##Name, layers); \
  }
FOR_EACH_METHOD(DEFINE_CONSTRUCTOR)

static PetscErrorCode Unregister(void)
{
  registered  = PETSC_FALSE;
  RPIPE_Point = 0;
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
  PetscCall(PetscLogEventRegister("RPipePoint", KSP_CLASSID, &RPIPE_Point));
  PetscCall(TSInitializePackage());
  PetscCall(TSTrajectoryRegister(TSTRAJECTORYRPIPE, RPipeTrajectoryCreate));
  PetscCall(PetscRegisterFinalize(Unregister));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What -dll_append and -dll_prepend call, during PetscInitialize(). If the program has its own copy of RPipe, that one registers. */
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_rpipe(void);
PetscErrorCode              PetscDLLibraryRegister_rpipe(void)
{
  PetscFunctionBegin;
  PetscCall(RPipeRegister());
  PetscCall(RPipeCheckProtectionAtFinalize());
  PetscFunctionReturn(PETSC_SUCCESS);
}
