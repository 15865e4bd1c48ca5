/* What a replacement needs besides the method's state: copied to the partners before a solve, and made into a KSP after a death. */
#ifndef RPIPE_PROTECT_H
#define RPIPE_PROTECT_H

#include "inplace/carry.h"
#include "inplace/operators.h"

/* What a KSP remembers from one solve to the next. */
typedef struct {
  PetscBool      warned;
  PetscBool      hasInnerShell, trustsBlocks; /* on this rank; and the ranks have found none in their blocks */
  PetscBool3     mayShrink;                   /* -ksp_rpipe_shrink */
  RPipeOperators operators;
  RPipeHooks     hooks;
} RPipeProtection;

#define RPIPE_IN_PLACE "in place" /* the layer, whose data starts with the above */

/* Collective. Whether the solve can be protected. If it could have been, warns once of what is in the way. */
PetscErrorCode RPipeCanProtect(KSP ksp, RPipeProtection *protection, PetscBool *can);
PetscErrorCode RPipeProtect(KSP ksp, RPipeProtection *protection);

/* What only takes effect inside the new KSP's solve. */
typedef struct {
  RPipeSignature signature; /* as it was before the failure; size is 0 if A needs no check, and normOfB if the first test has it */
  PetscBool      zeroGuess;
} RPipeRebuilt;
/* This rank's parts of what RPipeProtect() spread, a list of each kind. */
typedef struct {
  RPipeBuffer *patterns, *values, *solve;
} RPipeParts;

/* Makes the KSP, with its matrices and vectors.  */
PetscErrorCode RPipeRebuild(MPI_Comm comm, const RPipeParts *parts, KSP *ksp, RPipeRebuilt *rebuilt);

/* database.c. The options that the application set or cleared in code, for a replacement, which has only read the command line. */
PetscErrorCode RPipeDatabasePack(RPipeBuffer *buffer);
PetscErrorCode RPipeDatabaseUnpack(RPipeBuffer *list);
/* Between these two, the monitors and views that the options give a KSP add to their files, which hold the solves so far. */
PetscErrorCode RPipeDatabaseBeginAppending(void);
PetscErrorCode RPipeDatabaseEndAppending(void);

/* binaryoutput.c. As a launch begins; and, collective, on the communicator that a repair has made. */
void           RPipeBinaryOutputNote(void);
PetscErrorCode RPipeBinaryOutputContinue(MPI_Comm comm);

/* kspsettings.c. A KSP's settings, with those of the solvers in its preconditioner. They are applied around the application's own. */
typedef struct RPipeSettings RPipeSettings;
PetscErrorCode               RPipeSettingsPack(KSP ksp, RPipeBuffer *buffer);
PetscErrorCode               RPipeSettingsApply(RPipeBuffer *list, KSP ksp, RPipeSettings **pending);
PetscErrorCode               RPipeSettingsFinish(KSP ksp, RPipeSettings **pending);
/* Whether a level of the preconditioner, or a block of this rank, is a shell. */
PetscErrorCode RPipeSettingsFindInnerShell(KSP ksp, PetscBool *found);

/* keep.c. The application's own state. It is delivered as far as the application has named it, which the last time must be all. */
PetscErrorCode RPipeKeptPack(RPipeCarrier *carrier, Vec b, Vec x, RPipeBuffer *buffer);
PetscErrorCode RPipeKeptUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Vec b, Vec x);
PetscErrorCode RPipeKeptDeliver(PetscBool last);

/* hypre.c. Both do nothing for another type of preconditioner. From now on, a death abandons an application of this one. */
PetscErrorCode RPipeHypreGuardApply(PC pc);
/* Until RPipeWorldSetFragile(NULL), a death ends the job: the set-up receives into its stack, so it cannot be abandoned. */
PetscErrorCode RPipeHypreGuardSetUp(PC pc);

#endif
