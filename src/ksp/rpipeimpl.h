/* The KSP's private data, and what the files of this folder offer each other. */
#ifndef RPIPE_RPIPEIMPL_H
#define RPIPE_RPIPEIMPL_H

#include <rpipe.h>
#include "comm/world.h"
#include "methods/method.h"
#include "recovery/checkpoint.h"
#include "recovery/faults.h"
#include "recovery/store.h"

/* The options that are plain numbers. */
typedef struct {
  PetscInt         copies; /* PETSC_DEFAULT until it is set */
  KSPRPipeRecovery recovery;
  PetscInt         period;
  KSPRPipeFailMode failMode;
  PetscBool        monitor;
} RPipeOptions;

/* One recovery. */
typedef struct {
  PetscInt         failedAt, resumedAt, ranks;
  KSPRPipeRecovery strategy;
  char             why[96]; /* why the strategy was not reconstruct, if that was asked for */
  double           seconds;
} RPipeRecord;

/* What a solve remembers besides its checkpoints. It is the same on all ranks, but for how far each has come. */
typedef struct {
  PetscInt reported;      /* the last iteration that the monitors and the test are done with */
  size_t   historyLength; /* then */
  PetscInt deaths;        /* of the job's workers, that the records account for */
  PetscInt injectedAt;    /* the iteration of an injected failure that is not yet recovered, or -1 */
  PetscInt recordCount;
} RPipeLedger;

/* The clock readings of the recovery under way, as RPipeNow() gives them. */
typedef struct {
  PetscBool pending;
  double    died; /* 0 unless the failure was injected */
  double    noticed, repaired, restored;
} RPipeTimes;

typedef struct RPipeRescue RPipeRescue;

typedef struct {
  const RPipeMethod *method;
  RPipeOptions       options;
  RPipeFaults        faults;
  char              *stateDirectory;
  KSP                local; /* only if the application asked for it */

  RPipeBackups *backups;
  RPipeVault   *vault; /* a recovery hands it on to the new KSP */
  RPipeState   *state;
  RPipeStore   *store;

  /* The solve under way, or the latest. */
  PetscInt      solves;
  uint64_t      fingerprint;
  PetscInt64    stamp; /* of the latest checkpoint: the epoch in the high half */
  RPipeProgress progress;
  PetscReal     latestNorm, peakNorm; /* of the residual; the peak is since the last replacement */
  PetscReal     signOfA, signOfP;
  PetscBool     refuted;    /* r has drifted from b - Ax, so the coming replacement must not keep it */
  PetscBool     showsOlder; /* the monitors and the test are at the first of a step's two iterations */
  RPipeLedger   ledger;
  RPipeRecord  *records;
  RPipeTimes    times;
  const char   *remark; /* on an ending whose reason does not say it all */

  /* Recovery in place. */
  PetscBool    inPlace, warned;
  uint64_t     matricesHash;
  RPipeRescue *rescue; /* while this KSP finishes a solve that another began */
  KSP          predecessor, successor;
} KSP_RPipe;

extern PetscLogEvent RPIPE_Update, RPIPE_Replace, RPIPE_Protect, RPIPE_Store, RPIPE_Recover;

/* rpipe.c. Returns NULL for a KSP of another type. */
KSP_RPipe *RPipeData(KSP ksp);

/* options.c */
PetscErrorCode KSPSetFromOptions_RPipe(KSP ksp, RPipeOptionItems PetscOptionsObject);
PetscErrorCode RPipeCreateLocalKSP(KSP ksp, KSP *local);
PetscInt       RPipeCopies(KSP ksp);

/* report.c */
PetscErrorCode KSPView_RPipe(KSP ksp, PetscViewer viewer);
PetscErrorCode RPipeMonitor(KSP ksp, const char format[], ...) __attribute__((format(printf, 2, 3)));
PetscErrorCode RPipeAddRecord(KSP ksp, RPipeRecord record);
PetscErrorCode RPipeCloseRecord(KSP ksp);

/* solve.c */
PetscErrorCode KSPSolve_RPipe(KSP ksp);
/* Takes a checkpoint of x, p and the progress, and makes the method's state from it. */
PetscErrorCode RPipeReplace(KSP ksp);

/* ending.c. Shows a step to the monitors and the test, and sets ksp->reason or asks for a replacement in place of the update. */
PetscErrorCode RPipeJudge(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement);
/* The x of the iteration that they are at. */
PetscErrorCode RPipeIterate(KSP ksp, Vec *x);
/* Lets a convergence test that has missed the start of the solve see it. */
PetscErrorCode RPipeReplayFirstTest(KSP ksp);
/* Ends the solve if A or P turns out not to be symmetric. */
PetscErrorCode RPipeBlameAsymmetry(KSP ksp);
/* Whether rtol and atol alone decide convergence. */
PetscBool RPipeUsesTolerances(KSP ksp);
/* The residual norm that the solve aims at, as far as it can be known, or 0. */
PetscReal RPipeTolerance(KSP ksp);

/* schedule.c */
PetscBool RPipeReplacementIsDue(KSP ksp);
/* Decides how the coming replacement treats r, and ends a solve that an asymmetry has stalled. */
PetscErrorCode RPipeReview(KSP ksp);

/* restore.c. Sets x, p and the progress after a failure. survivor is the KSP whose state this rank still has, if any. */
PetscErrorCode RPipeRestore(KSP ksp, KSP survivor, const RPipeCover *checkpoint, PetscInt wiped);

/* inject.c */
PetscErrorCode RPipeInject(KSP ksp, PetscBool *struck);

/* resume.c */
typedef struct {
  uint64_t  hash;              /* of this rank's rows of A times a fixed vector */
  PetscReal size;              /* the norm of that product, which no layout changes */
  PetscReal sizeOfPb, normOfB; /* the 2-norm of Pb, and b in the solver's norm */
} RPipeAction;
PetscErrorCode RPipeMeasureAction(RPipeState *s, RPipeAction *action);
PetscErrorCode RPipeResumeFromFiles(KSP ksp, const RPipeAction *action);
typedef struct {
  PetscInt64 storedSolves; /* solves with a state directory so far */
  PetscBool  resumed;      /* one of them was taken up from files */
} RPipeLaunchState;
extern RPipeLaunchState RPipeLaunch;

/* protect.c */
PetscErrorCode RPipeCanRecoverInPlace(KSP ksp, PetscBool *can);
PetscErrorCode RPipeProtect(KSP ksp, const RPipeAction *action);
/* What only takes effect inside the new KSP's solve. */
typedef struct {
  RPipeAction action; /* as it was before the failure */
  PetscBool   zeroGuess;
} RPipeRebuilt;
/* Makes the KSP, with its matrices and vectors, from this rank's parts of what RPipeProtect() spread. */
PetscErrorCode RPipeRebuild(MPI_Comm comm, RPipeParcel *matrices, RPipeParcel *solve, KSP *ksp, RPipeRebuilt *rebuilt);
extern struct RPipeConfigure {
  PetscErrorCode (*function)(KSP, void *);
  void *context;
} RPipeConfigure;

/* settings.c. The KSP's type, tolerances and preconditioner. Applying takes two calls, around the application's own. */
typedef struct RPipeSettings RPipeSettings;
PetscErrorCode               RPipeSettingsPack(KSP ksp, RPipeParcel *parcel);
PetscErrorCode               RPipeSettingsApply(RPipeParcel *list, KSP ksp, RPipeSettings **pending);
PetscErrorCode               RPipeSettingsFinish(KSP ksp, RPipeSettings **pending);
/* Collective. Whether a block or a level of the preconditioner is a shell. */
PetscErrorCode RPipeSettingsFindInnerShell(KSP ksp, PetscBool *found);

/* database.c */
PetscErrorCode RPipeDatabasePack(RPipeParcel *parcel);
PetscErrorCode RPipeDatabaseUnpack(RPipeParcel *list);

/* keep.c. The application's own state. */
PetscErrorCode   RPipeKeptPack(KSP ksp, RPipeParcel *parcel);
PetscErrorCode   RPipeKeptUnpack(RPipeParcel *list, KSP ksp);
PetscErrorCode   RPipeKeptDeliver(PetscBool last);
void             RPipeKeptForget(void);
extern PetscBool RPipeNewcomer; /* a replacement that the application has not taken over yet */

/* survive.c. Finishes the solve that old began, on a new KSP. old is NULL on a spare that has just joined. */
PetscErrorCode RPipeSurvive(KSP old, KSP *live);
/* The part of that which runs inside the new KSP's solve. */
PetscErrorCode RPipeRescueState(KSP ksp, const RPipeAction *action);
void           RPipeRescueAdopt(KSP ksp);

/* retire.c */
PetscErrorCode RPipeRetire(KSP old, KSP live);
PetscErrorCode RPipeCloseLogEvents(PetscInt openSolves);

#endif
