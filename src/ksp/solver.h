/* The data of an RPipe KSP. share/doc/developing.md defines its terms. */
#ifndef RPIPE_SOLVER_H
#define RPIPE_SOLVER_H

#include "ksp/layer.h"
#include "recovery/faults.h"

/* The options that are plain numbers. */
typedef struct {
  PetscInt         copies; /* PETSC_DEFAULT until it is set */
  KSPRPipeRecovery recovery;
  PetscBool        recoveryIsNamed; /* otherwise each solve chooses */
  PetscInt         period;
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
  PetscBool pending;
  double    died; /* 0 unless the failure was injected */
  double    noticed, repaired, restored;
} RPipeTimes;

/* What the loop has seen of the steps since the last replacement. It is the same on all ranks. */
typedef struct {
  PetscReal         latestNorm;             /* of the residual: the true one, if that has refuted the recursive */
  PetscReal         normOfStep, normBefore; /* the recursive ones of the latest two steps */
  PetscReal         drift;                  /* the largest that a step has reported */
  RPipeCoefficients latest;                 /* of the iteration before */
  PetscReal         signOfA, signOfP;
  PetscBool         unsound; /* a quadratic form has the wrong sign */
  PetscBool         refuted; /* r has drifted from b - Ax, so the coming replacement must not keep it */
} RPipeWatch;

/* Whether a reconstruction could be afforded, for one pattern of A. */
typedef struct {
  PetscObjectId    matrix;
  PetscObjectState pattern;
  PetscBool        multigrid, affordable;
} RPipeEstimate;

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
  RPipeTerms      terms;
  const char     *whyNoCopies; /* NULL if the products carry copies, or if rollback was asked for */
  RPipeGeneration generation;  /* of the latest checkpoint */
  RPipeProgress   progress;
  RPipeWatch      watch;
  PetscBool       uncommitted; /* no reduction has followed the latest checkpoint yet */
  PetscBool       showsOlder;  /* the monitors and the test are at the first of a step's two iterations */
  RPipeJournal    journal;
  RPipeRecord    *records;
  RPipeLanczos    lanczos;   /* only if the application wants eigenvalues */
  PetscReal       objective; /* at the end of a solve in a trust region */
  RPipeTimes      times;
  const char     *remark; /* on an ending whose reason does not say it all */
} KSP_RPipe;

/* Marks a KSP as one of RPipe's by giving it the data, or takes the mark off. */
PetscErrorCode RPipeSetData(KSP ksp, KSP_RPipe *rp);
/* Returns NULL for a KSP of another type. */
KSP_RPipe *RPipeData(KSP ksp);

/* The method that the progress names: the KSP's own, or a safer one. */
const RPipeMethod *RPipeMethodInForce(KSP ksp);

#define RPIPE_LAYERS(ksp) (((KSP_RPipe *)(ksp)->data)->layers)

/* Calls a hook of one layer, or of each. The arguments are the KSP, then those after the data. */
#define RPipeCallLayer(layer, hook, ksp, ...) \
  do { \
    if (RPIPE_LAYERS(ksp).hooks[layer]->hook) \
      PetscCall(RPIPE_LAYERS(ksp).hooks[layer]->hook(ksp, RPIPE_LAYERS(ksp).data[layer], ##__VA_ARGS__)); \
  } while (0)

#define RPipeCallLayers(hook, ksp, ...) \
  for (int layer_ = 0; layer_ < RPIPE_LAYER_COUNT; layer_++) RPipeCallLayer(layer_, hook, ksp, ##__VA_ARGS__)

#endif
