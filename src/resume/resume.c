#include "comm/launch.h"
#include "comm/world.h"
#include "ksp/drill.h"
#include "ksp/ending.h"
#include "ksp/options.h"
#include "ksp/report.h"
#include "resume/resume.h"
#include "resume/store.h"

#define NAME "Resume"

typedef struct {
  char       *directory;
  uint64_t    fingerprint; /* of the solve under way */
  RPipeStore *store;
} Resume;

/* What all KSPs of this launch share. */
typedef struct {
  PetscInt64 storedSolves; /* solves with a state directory so far */
  PetscBool  resumed;      /* one of them was taken up from files */
} Launch;
static Launch launch;

PetscErrorCode KSPRPipeSetStateDir(KSP ksp, const char directory[])
{
  char *copy = NULL;

  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscCheck(!directory || strlen(directory) < PETSC_MAX_PATH_LEN - 128, PetscObjectComm((PetscObject)ksp), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_rpipe_state_dir %.60s... is too long", directory);
  if (directory && *directory) PetscCall(PetscStrallocpy(directory, &copy));
  Resume *resume = RPipeLayerData(ksp, NAME);

  PetscCall(PetscFree(resume->directory));
  resume->directory = copy;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeGetStateDir(KSP ksp, const char *directory[])
{
  PetscFunctionBegin;
  RPIPE_BEGIN_GETTER(ksp, directory);
  *directory = ((Resume *)RPipeLayerData(ksp, NAME))->directory;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Part of the stored format: a change here would orphan the files of earlier releases. */
static PetscErrorCode Fingerprint(KSP ksp, const RPipeSignature *signature, uint64_t *fingerprint)
{
  const RPipePartners *b        = ((KSP_RPipe *)ksp->data)->partners;
  int                  exponent = 0;
  const double         fraction = isfinite(signature->sizeOfPb) ? frexp(signature->sizeOfPb, &exponent) : 0;
  /* Only the leading bits of Pb's size, since a preconditioner's set-up may sum in another order in each run. */
  const PetscInt64 numbers[]    = {++launch.storedSolves,
                                   b->placement.rank,
                                   b->placement.size,
                                   ksp->normtype,
                                   sizeof(PetscScalar),
                                   (PetscInt64)(fraction * 1000003),
                                   exponent};
  const double     tolerances[] = {ksp->rtol, ksp->abstol};
  const char      *names[]      = {((PetscObject)ksp)->type_name, ((PetscObject)ksp->pc)->type_name};
  uint64_t         hash         = RPipeHash(RPipeHash(signature->hash, numbers, sizeof numbers), tolerances, sizeof tolerances);

  PetscFunctionBegin;
  for (int i = 0; i < 2; i++) hash = RPipeHash(hash, names[i], strlen(names[i]));
  PetscCall(RPipeHashVec(ksp->vec_rhs, &hash));
  PetscCall(RPipeHashVec(ksp->vec_sol, &hash));
  PetscCallMPI(MPI_Allreduce(&hash, fingerprint, 1, MPI_UINT64_T, MPI_BXOR, b->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TakeUp(KSP ksp, const RPipeReplicas *found, const RPipeSnapshot *checkpoint)
{
  KSP_RPipe  *rp = ksp->data;
  RPipeState *s  = rp->state;

  PetscFunctionBegin;
  PetscCall(RPipeCheckpointLoadProgress(found, rp->partners->comm, checkpoint, &rp->progress));
  PetscCall(RPipeReplayFirstTest(ksp));
  PetscCall(RPipeCheckpointLoadVectors(found, checkpoint, &rp->progress, (RPipeSaved){s->x, s->p, s->r}));
  const PetscInt iteration = (PetscInt)rp->progress.iteration;

  PetscCall(RPipeAddRecord(ksp, (RPipeRecord){.failedAt = iteration, .resumedAt = iteration, .strategy = KSP_RPIPE_RECOVERY_ROLLBACK}));
  rp->journal.reported = iteration - 1;
  launch.resumed       = PETSC_TRUE;
  RPipeDrillDisarmKills();
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Begin(KSP ksp, void *data)
{
  KSP_RPipe     *rp     = ksp->data;
  Resume        *resume = data;
  RPipeReplicas  found  = {0};
  RPipeSignature signature;
  RPipeSnapshot  checkpoint;

  PetscFunctionBegin;
  if (!resume->directory || !rp->terms.outermost) PetscFunctionReturn(PETSC_SUCCESS);
  rp->terms.usesCheckpoints = PETSC_TRUE;
  if (rp->terms.continued) PetscFunctionReturn(RPipeStoreOpen(rp->partners, resume->directory, resume->fingerprint, NULL, &resume->store));
  PetscCall(RPipeGetSignature(ksp, &signature));
  rp->times.noticed = rp->times.repaired = rp->times.restored = RPipeNow();
  PetscCall(Fingerprint(ksp, &signature, &resume->fingerprint));
  PetscCall(RPipeStoreOpen(rp->partners, resume->directory, resume->fingerprint, &found, &resume->store));
  PetscCall(RPipeReplicasFind(&found, rp->partners->comm, RPIPE_KIND_CHECKPOINT, 0,
                              RPipeStoreStamp((PetscInt64)PetscMin(ksp->max_it, INT_MAX) + 1, PETSC_FALSE, 0), &checkpoint));
  if (checkpoint.parts) PetscCall(TakeUp(ksp, &found, &checkpoint));
  PetscCall(RPipeSnapshotDestroy(&checkpoint));
  PetscCall(RPipeReplicasEmpty(&found));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Checkpoint(KSP ksp, void *data)
{
  const KSP_RPipe *rp     = ksp->data;
  const Resume    *resume = data;

  PetscFunctionBegin;
  if (!resume->store || !rp->progress.iteration) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscLogEventBegin(RPIPE_Store, ksp, 0, 0, 0));
  PetscCall(RPipeStoreWrite(resume->store, rp->replicas, rp->generation, &rp->progress));
  PetscCall(PetscLogEventEnd(RPIPE_Store, ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A solve that ran out of iterations can be taken further. */
static PetscErrorCode End(KSP ksp, void *data)
{
  return RPipeStoreClose(&((Resume *)data)->store, (PetscBool)(ksp->reason != KSP_DIVERGED_ITS));
}

static PetscErrorCode Unwind(PETSC_UNUSED KSP ksp, void *data, PETSC_UNUSED PetscErrorCode *error)
{
  return RPipeStoreClose(&((Resume *)data)->store, PETSC_FALSE);
}

static PetscErrorCode Pack(PETSC_UNUSED KSP ksp, void *data, RPipeBuffer *buffer)
{
  const Resume *resume = data;

  PetscFunctionBegin;
  PetscCall(RPipeBufferPut(buffer, &launch, sizeof launch));
  PetscCall(RPipeBufferPut(buffer, &resume->fingerprint, sizeof resume->fingerprint));
  PetscCall(RPipeBufferPutString(buffer, resume->directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Unpack(KSP ksp, void *data, RPipeBuffer *list)
{
  const Launch   *shared;
  const uint64_t *fingerprint;
  const char     *directory;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &shared, NULL));
  PetscCall(RPipeBuffersGet(list, &fingerprint, NULL));
  PetscCall(RPipeBuffersGet(list, &directory, NULL));
  launch                        = *shared;
  ((Resume *)data)->fingerprint = *fingerprint;
  if (launch.resumed) RPipeDrillDisarmKills();
  PetscCall(KSPRPipeSetStateDir(ksp, directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Create(KSP ksp, PETSC_UNUSED void *data)
{
  return KSPRPipeSetStateDir(ksp, getenv(RPIPE_ENV_STATE_DIR));
}

static PetscErrorCode Destroy(PETSC_UNUSED KSP ksp, void *data)
{
  return PetscFree(((Resume *)data)->directory);
}

static PetscErrorCode SetFromOptions(KSP ksp, void *data, RPipeOptionItems PetscOptionsObject)
{
  const Resume *resume = data;
  char          text[PETSC_MAX_PATH_LEN];
  PetscBool     given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsString("-ksp_rpipe_state_dir", "Node-local directory from which a relaunch resumes", "KSPRPipeSetStateDir",
                               resume->directory ? resume->directory : "", text, sizeof text, &given));
  if (given) PetscCall(KSPRPipeSetStateDir(ksp, text));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode View(PETSC_UNUSED KSP ksp, void *data, PetscViewer viewer)
{
  const Resume *resume = data;

  return PetscViewerASCIIPrintf(viewer, "  state dir %s\n", resume->directory ? resume->directory : "(none)");
}

const RPipeLayer RPipeResumeLayer = {.name           = NAME,
                                     .dataSize       = sizeof(Resume),
                                     .create         = Create,
                                     .destroy        = Destroy,
                                     .setFromOptions = SetFromOptions,
                                     .view           = View,
                                     .begin          = Begin,
                                     .checkpoint     = Checkpoint,
                                     .end            = End,
                                     .unwind         = Unwind,
                                     .pack           = Pack,
                                     .unpack         = Unpack};
