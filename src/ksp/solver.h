/* The data of an RPipe KSP, and the functions on it. Only this folder may know them. share/doc/developing.md defines its terms. */
#ifndef RPIPE_SOLVER_H
#define RPIPE_SOLVER_H

#include "ksp/ending.h"
#include "ksp/layer.h"
#include "recovery/faults.h"

/* The options that are plain numbers. */
typedef struct {
  PetscInt         copies; /* PETSC_DEFAULT until it is set */
  KSPRPipeRecovery recovery;
  PetscBool        recoveryIsNamed; /* otherwise each solve chooses */
  PetscInt         period;
  PetscBool        periodIsNamed; /* otherwise a replacement may be put off */
  KSPRPipeFailMode failMode;
  PetscBool        monitor, strict;
  PetscReal        radius, objectiveTarget; /* as KSPCG has them; 0 is none */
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
} RPipeJournal;

/* The clock readings of the recovery under way, as RPipeNow() gives them. */
typedef struct {
  double died; /* 0 unless the failure was injected */
  double noticed, repaired, restored;
} RPipeTimes;

/* What the loop has seen of the steps since the last replacement. It is the same on all ranks. */
typedef struct {
  PetscReal         latestNorm;             /* of the residual: the true one, if that has refuted the recursive */
  PetscReal         normOfStep, normBefore; /* the recursive ones of the latest two steps */
  PetscReal         drift;                  /* the largest that a step has reported */
  RPipeCoefficients latest;                 /* of the iteration before */
  PetscReal         signOfA, signOfP;
} RPipeWatch;

/* Whether a reconstruction could be afforded, for one pattern of A. */
typedef struct {
  PetscObjectId    matrix;
  PetscObjectState pattern;
  PetscBool        multigrid, affordable;
} RPipeEstimate;

/* Where a solve stands. */
typedef enum {
  RPIPE_STAGE_IDLE,
  RPIPE_STAGE_BEGINNING,   /* a layer may still give it a start or an end */
  RPIPE_STAGE_RECOVERING,  /* from when it has x again until every rank has the checkpoint of that */
  RPIPE_STAGE_UNCOMMITTED, /* no reduction has followed the latest checkpoint yet */
  RPIPE_STAGE_STEPPING,
  RPIPE_STAGE_AT_OLDER /* the monitors and the test are at the first of a step's two iterations */
} RPipeStage;

typedef struct {
  const RPipeLayer *hooks[RPIPE_LAYER_COUNT];
  void             *data[RPIPE_LAYER_COUNT];
} RPipeLayers;

typedef struct {
  const RPipeMethod *method;
  RPipeOptions       options;
  RPipeFaults        faults;
  KSP                local; /* only if the application asked for it */
  RPipeLayers        layers;

  RPipePartners *partners;
  RPipeReplicas *replicas; /* a failover hands them on to the new KSP */
  RPipeState    *state;
  RPipeEstimate  estimate;

  /* The solve under way, or the latest. */
  PetscInt        solves, iterationsBefore; /* of the solve before this one */
  RPipeStage      stage;
  RPipeTerms      terms;
  const char     *whyNoCopies; /* NULL if the products carry copies, or if rollback was asked for */
  RPipeGeneration generation;  /* of the latest checkpoint */
  PetscBool       holdsCheckpoint;
  PetscInt        checkpointAt; /* its iteration */
  PetscInt        stepsToLand;  /* for one that is in flight behind the steps, or 0 */
  double          seconds;      /* that the solve before this one took, or 0 */
  RPipeProgress   progress;
  RPipeWatch      watch;
  RPipeJournal    journal;
  RPipeRecord    *records;
  RPipeLanczos    lanczos;   /* only if the application wants eigenvalues */
  PetscReal       objective; /* at the end of a solve in a trust region */
  RPipeTimes      times;
  const char     *remark; /* on an ending whose reason does not say it all */
} KSP_RPipe;

#define RPIPE(ksp) ((KSP_RPipe *)(ksp)->data)

#define RPipeAssertStage(ksp, expected) \
  PetscAssert(RPIPE(ksp)->stage == (expected), PETSC_COMM_SELF, PETSC_ERR_PLIB, "The solve is at stage %d, not " #expected, \
              (int)RPIPE(ksp)->stage)

/* Calls a hook of one layer, or of each. The arguments are the KSP, then those after the data. */
#define RPipeCallLayer(layer, hook, ksp, ...) \
  do { \
    if (RPIPE(ksp)->layers.hooks[layer]->hook) \
      PetscCall(RPIPE(ksp)->layers.hooks[layer]->hook(ksp, RPIPE(ksp)->layers.data[layer], ##__VA_ARGS__)); \
  } while (0)

#define RPipeCallLayers(hook, ksp, ...) \
  for (int layer_ = 0; layer_ < RPIPE_LAYER_COUNT; layer_++) RPipeCallLayer(layer_, hook, ksp, ##__VA_ARGS__)

/* Whether the method in use is pipelined, and so has a safer one. */
static inline PetscBool RPipeCanStepDown(KSP ksp)
{
  return (PetscBool)(RPIPE(ksp)->state->method->safer != RPIPE_SAFER_NONE);
}

/* solver.c. Marks a KSP as one of RPipe's by giving it the data, or takes the mark off. */
PetscErrorCode RPipeSetData(KSP ksp, KSP_RPipe *rp);
PetscMPIInt    RPipeSize(KSP ksp);
/* The method that the progress names: the KSP's own, or a safer one. */
const RPipeMethod *RPipeMethodInForce(KSP ksp);
/* The residual norm that the solve aims at, as far as it can be known, or 0. */
PetscReal RPipeTolerance(KSP ksp);

/* convergence.c. The first two may set ksp->reason, or give a cause for a replacement in place of the step's update. */
PetscErrorCode RPipeTestNorms(KSP ksp, const RPipeReport *report, RPipeCause *cause);
PetscErrorCode RPipeTestForms(KSP ksp, const RPipeReport *report, RPipeCause *cause);
/* Lets a convergence test that has missed the start of the solve see it. */
PetscErrorCode RPipeReplayFirstTest(KSP ksp);
/* Ends the solve if A or P turns out not to be symmetric. */
PetscErrorCode RPipeBlameAsymmetry(KSP ksp);

/* confirm.c. If the test has accepted the recursive norm, or that is below the floor, gives the test the true norm instead. */
PetscErrorCode RPipeConfirm(KSP ksp, PetscReal claimed, RPipeDecision *decision);
/* Whether x, with this true residual norm after ksp->its iterations, may end the solve with KSP_CONVERGED_HAPPY_BREAKDOWN. */
PetscErrorCode RPipeIsAtAttainableAccuracy(KSP ksp, Vec x, PetscReal trueNorm, PetscBool *attained);

/* drift.c. Takes note of a step, and gives a cause if there is none and the method must step down. */
void RPipeObserve(KSP ksp, const RPipeReport *report, RPipeCause *cause);
/* Whether the drift calls for a replacement before its time. */
PetscBool RPipeHasDrifted(KSP ksp);
/* Whether it is so small that one can wait beyond its time. */
PetscBool RPipeDriftIsHarmless(KSP ksp);
/* Whether x, r and p are what plain steps would have made, as they are after the first pipelined iteration too. */
PetscBool RPipeIsAsPlain(KSP ksp);
/* Before a replacement. Steps down to a safer method if need be, and decides whether the direction is worth keeping. */
PetscErrorCode RPipeChooseMethod(KSP ksp, RPipeCause cause);

/* schedule.c. Whether the next step is likely to be the last. */
PetscBool RPipeExpectsEnd(KSP ksp);
PetscBool RPipeReplacementIsDue(KSP ksp);
/* Sets the progress that the coming replacement starts from. With strict endings, ends a solve that an asymmetry has stalled. */
PetscErrorCode RPipeReview(KSP ksp, RPipeCause cause);

/* replace.c. Takes a checkpoint of x, p and the progress, and makes the method's state from it. */
PetscErrorCode RPipeReplace(KSP ksp);
/* Whether a recovery could use a checkpoint in the replicas. A drill that is set in the middle of a solve changes that. */
PetscBool RPipeWantsCheckpoints(KSP ksp);
/* For after a step that no replacement follows. Takes a checkpoint alone if one is due, and sees it land. */
PetscErrorCode RPipeCheckpointInPassing(KSP ksp);
/* For after each reduction. The first after a checkpoint shows that every rank has it, so what is older can go. */
PetscErrorCode RPipeCommit(KSP ksp);

/* strategy.c. A reconstruction of so few flops, about a tenth of a second, is allowed however early in the solve. */
#define RPIPE_FREE_FLOPS 3e8
PetscErrorCode RPipeChooseStrategy(KSP ksp, PetscBool *reconstructs);

/* drill.c. Fires the failure that is due, if any. A wipe is recovered before this returns, and has struck the step. */
PetscErrorCode RPipeDrill(KSP ksp, PetscBool *struck);

/* restore.c. Sets x, p and the progress after a failure. survivor is the KSP whose state this rank still has, if any. */
PetscErrorCode RPipeRestore(KSP ksp, KSP survivor, const RPipeSnapshot *checkpoint, PetscInt wiped);

/* report.c. A record is open, and the solve recovering, until it is protected again. */
PetscErrorCode RPipeOpenRecord(KSP ksp, RPipeRecord record);
PetscErrorCode RPipeCloseRecord(KSP ksp);

/* region.c. Ends the solve if its step leaves the region or finds negative curvature, or if x has met the objective's target. */
PetscErrorCode RPipeKeepInRegion(KSP ksp, const RPipeReport *report);
/* Sets the KSP's objective, (x,Ax) / 2 - (x,b), at the end of a solve. */
PetscErrorCode RPipeMeasureObjective(KSP ksp);

/* spectrum.c. Takes note of the iterations that a step is about to take, if the application wants estimates. */
PetscErrorCode RPipeRecordCoefficients(KSP ksp, const RPipeReport *report);

/* cgcalls.c. Makes the KSP answer KSPCG's functions, or stop answering. */
PetscErrorCode RPipeComposeCGCalls(KSP ksp, PetscBool answers);
PetscErrorCode RPipeSetCGFromOptions(KSP ksp, RPipeOptionItems PetscOptionsObject);

/* options.c */
PetscErrorCode RPipeCreateLocalKSP(KSP ksp, KSP *local);

PetscErrorCode KSPSolve_RPipe(KSP ksp);
PetscErrorCode KSPView_RPipe(KSP ksp, PetscViewer viewer);
PetscErrorCode KSPSetFromOptions_RPipe(KSP ksp, RPipeOptionItems PetscOptionsObject);
PetscErrorCode KSPComputeExtremeSingularValues_RPipe(KSP ksp, PetscReal *largest, PetscReal *smallest);
PetscErrorCode KSPComputeEigenvalues_RPipe(KSP ksp, PetscInt room, PetscReal real[], PetscReal imaginary[], PetscInt *count);

#endif
