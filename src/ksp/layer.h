/*
  A layer adds one way of outliving failures to the solver. This is all that the two know of each other: the hooks that the solver
  calls, what a layer may read, and the operations by which it changes a solve.
*/
#ifndef RPIPE_LAYER_H
#define RPIPE_LAYER_H

#include <rpipe.h>
#include "methods/lanczos.h"
#include "recovery/checkpoint.h"

typedef PetscErrorCode (*RPipeHook)(KSP ksp, void *data);

/* Each hook may be NULL, and gets the layer's own data for that KSP. They run in the order of the layers. */
typedef struct {
  const char *name;
  size_t      dataSize;

  /* With the KSP's operations of the same names. The data starts as zeros. */
  RPipeHook create, reset, destroy;
  PetscErrorCode (*setFromOptions)(KSP ksp, void *data, RPipeOptionItems items);
  PetscErrorCode (*view)(KSP ksp, void *data, PetscViewer ascii);

  /* A solve is about to make its vectors. May add to the terms. */
  RPipeHook prepare;
  /* A solve begins. May call RPipeStartFrom() or RPipeContinue(); or RPipeFinishWith(), and later layers are then not asked. */
  RPipeHook begin;
  /* A replacement begins, from x, p and the progress. What a layer sends through the replicas lands by its end. */
  RPipeHook replace;
  /* This rank holds the checkpoint and what was sent before it. The ranks hear of it at different times, so it must not communicate. */
  RPipeHook landed;
  /* Every rank holds that checkpoint, so nothing older is needed. Must not communicate. */
  RPipeHook commit;
  /* A step is about to begin. */
  RPipeHook step;
  /* The test has accepted RPipeIterate(), which is now to be confirmed. Must leave the scratch vectors alone. */
  RPipeHook claim;
  /* The solve has its reason and RPipeIterate() its x, and it is still protected. */
  RPipeHook finish;
  /* The KSP has the solution. Must not communicate. */
  RPipeHook end;
  /* An error unwinds a solve. The hook clears it if it has finished the solve in another way. */
  PetscErrorCode (*unwind)(KSP ksp, void *data, PetscErrorCode *error);

  /* What the layer needs on a KSP that continues the solve. */
  PetscErrorCode (*pack)(KSP ksp, void *data, RPipeBuffer *buffer);
  PetscErrorCode (*unpack)(KSP ksp, void *data, RPipeBuffer *list);
} RPipeLayer;

#define RPIPE_LAYER_COUNT 2

PetscErrorCode RPipeCreate(KSP ksp, const RPipeMethod *method, const RPipeLayer *const layers[RPIPE_LAYER_COUNT]);
PetscBool      RPipeIsOwnType(KSP ksp);
/* The data of the layer with this name, or NULL for a KSP of another type. */
void *RPipeLayerData(KSP ksp, const char name[]);

/* The start of a public setter, which ignores a KSP of another type, and of a getter, which refuses one. */
#define RPIPE_BEGIN_SETTER(ksp) \
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1); \
  if (!RPipeIsOwnType(ksp)) PetscFunctionReturn(PETSC_SUCCESS)

#define RPIPE_BEGIN_GETTER(ksp, result) \
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1); \
  PetscAssertPointer(result, 2); \
  PetscCheck(RPipeIsOwnType(ksp), PetscObjectComm((PetscObject)(ksp)), PETSC_ERR_ARG_WRONG, \
             "The KSP has type %s, which is not one of RPipe's", \
             ((PetscObject)(ksp))->type_name ? ((PetscObject)(ksp))->type_name : "(none)")

/* What the layers decide about a solve. */
typedef struct {
  PetscBool outermost;   /* set by the solver: no other RPipe solve is under way around this one */
  PetscBool continued;   /* this KSP finishes a solve that another began, and a layer gives it its state */
  PetscBool ranksCanDie; /* in the middle of a step, so the method must be able to take steps back */
} RPipeTerms;

/* For the prepare hook. Turns on the terms that are set. */
void RPipeAddTerms(KSP ksp, RPipeTerms terms);

/* Of the solve under way, or the latest. A layer may use the state's scratch vectors, and in its begin hook p and r too. */
RPipeTerms           RPipeGetTerms(KSP ksp);
RPipeGeneration      RPipeGetGeneration(KSP ksp); /* of the latest checkpoint */
const RPipeProgress *RPipeGetProgress(KSP ksp);
const RPipeState    *RPipeGetState(KSP ksp);
const RPipePartners *RPipeGetPartners(KSP ksp);
/* A layer may add to these two: replicas of its own kinds, and the coefficients of the iterations that it spares the solve. */
RPipeReplicas *RPipeGetReplicas(KSP ksp);
RPipeLanczos  *RPipeGetLanczos(KSP ksp);
/* Whether the replicas hold the latest checkpoint, or will once it has landed. They do only if a recovery could use it. */
PetscBool RPipeHoldsCheckpoint(KSP ksp);
/* The solver for a lost block if the application has asked for it, or NULL. */
KSP RPipeGetCustomLocalKSP(KSP ksp);
/* The copies in force: those asked for, or as many as the ranks allow. */
PetscInt RPipeCopies(KSP ksp);
/* The most iterations between two replacements, or 0. */
PetscInt RPipeLongestPeriod(KSP ksp);
/* Whether rtol and atol alone decide convergence, and whether the solve has a trust region. */
PetscBool RPipeUsesTolerances(KSP ksp);
PetscBool RPipeHasRegion(KSP ksp);
/* The x of the iteration that the monitors and the test are at. */
PetscErrorCode RPipeIterate(KSP ksp, Vec *x);
/* Collective, in a replace or step hook. This rank's share of (r,r), for which a recovery that is under way makes r as b - Ax. */
PetscErrorCode RPipeResidualSquare(KSP ksp, double *share);

/* An x that an earlier run came to, with its norms of the solver's type. */
typedef struct {
  Vec       x;
  PetscInt  iterations;
  PetscReal norm, initialNorm; /* the latter is negative if the test does not need it */
} RPipeSolution;

/* Collective, for the begin hook. What the test makes of a solution. With mayBeAtFloor, the attainable accuracy is enough. */
PetscErrorCode RPipeTestSolution(KSP ksp, RPipeSolution solution, PetscBool mayBeAtFloor, KSPConvergedReason *reason);
/* Ends the solve before its first step. */
PetscErrorCode RPipeFinishWith(KSP ksp, RPipeSolution solution, KSPConvergedReason reason);
/* Starts the solve from an earlier run's checkpoint: x, and the state's p and r if the progress has them. Records a recovery. */
PetscErrorCode RPipeStartFrom(KSP ksp, Vec x, const RPipeProgress *progress);
/*
  Goes on with the solve that a death has interrupted, from the replicas that RPipeTakeReplicas() gave this KSP. survivor is the
  KSP that took the checkpoint on this process, or NULL. normOfB is b's under the old preconditioner, or 0 if the first test saw it.
*/
PetscErrorCode RPipeContinue(KSP ksp, KSP survivor, const RPipeSnapshot *checkpoint, PetscReal normOfB);

/* The solver's options and every layer's pack hook, for a KSP that will continue the solve. */
PetscErrorCode RPipePackSolver(KSP ksp, RPipeBuffer *buffer);
PetscErrorCode RPipeUnpackSolver(KSP ksp, RPipeBuffer *list);
/* A KSP that has not solved yet takes these for its own, and will free them. */
PetscErrorCode RPipeTakeReplicas(KSP ksp, RPipeReplicas *replicas);
/* Makes the KSP that began a solve answer as the one that finished it: reason, iterations, norm, recoveries and estimates. */
PetscErrorCode RPipeCopyOutcome(KSP finisher, KSP beginner);

/*
  For the step hook. An image is all that one rank needs to go on from between two steps with the same bits, in the same release.
  Loading is collective, and reads from the buffer's cursor. It changes nothing unless every rank has an image there that fits.
  The solve keeps the checkpoint that it has, and rolls back to that until it takes the next.
*/
PetscErrorCode RPipeImageBytes(KSP ksp, double *bytes);
PetscErrorCode RPipeImageSave(KSP ksp, RPipeBuffer *buffer);
PetscErrorCode RPipeImageLoad(KSP ksp, RPipeBuffer *buffer);

/* Collective. A line for -ksp_rpipe_monitor and -info. */
PetscErrorCode RPipeMonitor(KSP ksp, const char format[], ...) __attribute__((format(printf, 2, 3)));
/* No kill of -ksp_rpipe_fail fires in this process from now on. */
void RPipeDrillDisarmKills(void);

/* Ranks reach RPIPE_Protect and RPIPE_Store unequally often. These get no object, on which PETSc would synchronize. */
extern PetscLogEvent RPIPE_Update, RPIPE_Replace, RPIPE_Protect, RPIPE_Store, RPIPE_Recover;

#endif
