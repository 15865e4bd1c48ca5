#include <float.h>
#include "ksp/ending.h"
#include "resume/estimates.h"
#include "resume/interim.h"
#include "resume/save.h"

static RPipeEntry NewEntry(KSP ksp, RPipeSeries *series, RPipeEntryKind kind, PetscInt iteration)
{
  const KSP_RPipe *rp = ksp->data;

  series->current.stamp++;
  RPipeEntry entry = series->current;

  entry.kind      = kind;
  entry.iteration = iteration;
  entry.vectors   = 1;
  entry.parts     = rp->partners->placement.size;
  entry.settings  = RPipeHashSettings(ksp);
  return entry;
}

static PetscErrorCode Spread(KSP ksp, RPipeReplicas *scratch, const RPipeProgress *progress, Vec x, PetscBool wholeState)
{
  const KSP_RPipe *rp = ksp->data;
  RPipeBuffer     *buffer;

  PetscFunctionBegin;
  PetscCall(RPipeReplicasStart(scratch, RPIPE_KIND_CHECKPOINT, (RPipeGeneration){0}, x, &buffer));
  PetscCall(RPipeCheckpointPack(progress, (RPipeSaved){x, rp->state->p, rp->state->r}, buffer));
  PetscCall(RPipeEstimatesPack(ksp, buffer));
  if (wholeState) PetscCall(RPipeWholeStatePack(ksp, buffer));
  PetscCall(RPipeReplicasSpread(scratch, rp->partners, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode WriteCheckpoint(KSP ksp, RPipeSeries *series, RPipeEntryKind kind, PetscInt iteration, const RPipeBuffer *parts)
{
  const KSP_RPipe *rp    = ksp->data;
  RPipeEntry       entry = NewEntry(ksp, series, kind, iteration);
  PetscReal        norm;

  PetscFunctionBegin;
  /* Just after a recovery the method has no r yet. */
  if (rp->times.pending) PetscCall(RPipeResidual(rp->state, rp->state->x, rp->state->scratch[0]));
  PetscCall(VecNorm(rp->times.pending ? rp->state->scratch[0] : rp->state->r, NORM_2, &norm));
  entry.vectors      = rp->progress.keepsResidual ? 3 : 2;
  entry.residualNorm = fmax(norm, DBL_MIN); /* 0 stands for unknown */
  RPipeStoreCheckpoint(&series->store, &entry, parts);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The solver has sent its checkpoint to the partners already. */
static PetscErrorCode WriteSolversOwn(KSP ksp, RPipeSeries *series)
{
  const KSP_RPipe *rp = ksp->data;
  RPipeBuffer     *parts;
  PetscInt         count = 0;

  PetscFunctionBegin;
  /* A list of its own, since the solver's has other buffers too. */
  PetscCall(PetscCalloc1(rp->partners->clientCount + 1, &parts));
  for (const RPipeBuffer *held = rp->replicas->buffers; held && count <= rp->partners->clientCount; held = held->next) {
    if (held->label->kind != RPIPE_KIND_CHECKPOINT || !RPipeIsSameGeneration(held->label->generation, rp->generation)) continue;
    if (count) parts[count - 1].next = &parts[count];
    parts[count++] = (RPipeBuffer){.bytes = held->bytes, .size = held->size};
  }
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_CHECKPOINT, (PetscInt)rp->progress.iteration, count ? parts : NULL));
  PetscCall(PetscFree(parts));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveCheckpoint(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch)
{
  const KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  if (!ksp->calc_sings) PetscFunctionReturn(WriteSolversOwn(ksp, series));
  PetscCall(Spread(ksp, scratch, &rp->progress, rp->state->x, PETSC_FALSE));
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_CHECKPOINT, (PetscInt)rp->progress.iteration, scratch->buffers));
  PetscCall(RPipeReplicasDropAll(scratch, RPIPE_KIND_CHECKPOINT));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool wholeState)
{
  const KSP_RPipe *rp       = ksp->data;
  RPipeProgress    progress = rp->progress;

  PetscFunctionBegin;
  progress.iteration    = rp->state->iteration;
  progress.hasDirection = PETSC_TRUE;
  if (progress.gamma != 0) progress.gamma = rp->state->gamma;
  PetscCall(Spread(ksp, scratch, &progress, rp->state->x, wholeState));
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_INTERIM, rp->state->iteration, scratch->buffers));
  PetscCall(RPipeReplicasEmpty(scratch));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit)
{
  const KSP_RPipe    *rp       = ksp->data;
  const RPipeProgress progress = {.iteration = ksp->its};
  RPipeEntry          entry    = NewEntry(ksp, series, RPIPE_ENTRY_SOLUTION, ksp->its);
  PetscReal           norm     = 0;
  PetscInt            rows;
  Vec                 x;

  PetscFunctionBegin;
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(VecGetSize(x, &rows));
  if ((double)rows * sizeof(PetscScalar) * (double)(rp->partners->placement.copies + 1) > limit * (double)entry.parts)
    PetscFunctionReturn(PETSC_SUCCESS);
  if (!RPipeUsesTolerances(ksp) || (ksp->reason != KSP_CONVERGED_RTOL && ksp->reason != KSP_CONVERGED_ATOL)) {
    PetscCall(RPipeResidual(rp->state, x, rp->state->scratch[0]));
    PetscCall(VecNorm(rp->state->scratch[0], NORM_2, &norm));
  }
  entry.reason       = ksp->reason;
  entry.reportedNorm = ksp->rnorm;
  entry.residualNorm = norm;
  PetscCall(Spread(ksp, scratch, &progress, x, PETSC_FALSE));
  RPipeStoreSolution(&series->store, &entry, scratch->buffers, limit);
  PetscCall(RPipeReplicasDropAll(scratch, RPIPE_KIND_CHECKPOINT));
  if (ksp->reason > 0) series->holdsConverged = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveLostCopies(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit, const RPipeEntry *entry)
{
  const RPipeProgress progress = {.iteration = entry->iteration};

  PetscFunctionBegin;
  PetscCall(Spread(ksp, scratch, &progress, ksp->vec_sol, PETSC_FALSE));
  for (RPipeBuffer **link = &scratch->buffers; *link;) {
    RPipeBuffer *part = *link;

    if (!RPipeLeftoversHold(series->leftovers, entry, part->label->part)) link = &part->next;
    else {
      *link                                  = part->next;
      part->next                             = scratch->unused[RPIPE_KIND_CHECKPOINT];
      scratch->unused[RPIPE_KIND_CHECKPOINT] = part;
    }
  }
  RPipeStoreSolution(&series->store, entry, scratch->buffers, limit);
  PetscCall(RPipeReplicasDropAll(scratch, RPIPE_KIND_CHECKPOINT));
  PetscFunctionReturn(PETSC_SUCCESS);
}
