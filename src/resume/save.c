#include <float.h>
#include "resume/series.h"

static RPipeEntry NewEntry(KSP ksp, RPipeSeries *series, RPipeEntryKind kind, PetscInt iteration)
{
  PetscAssertAbort(series->current.serial > 0, PETSC_COMM_SELF, PETSC_ERR_PLIB, "No solve is under way");
  series->current.stamp++;
  RPipeEntry entry = series->current;

  entry.kind      = kind;
  entry.iteration = iteration;
  entry.vectors   = 1;
  entry.parts     = RPipeGetPartners(ksp)->placement.size;
  return entry;
}

static PetscErrorCode PackEstimates(const RPipeLanczos *lanczos, RPipeBuffer *buffer)
{
  RPipeStoredCoefficients *stored;

  PetscFunctionBegin;
  PetscCall(RPipeBufferReserve(buffer, lanczos->count * sizeof *stored, &stored));
  for (PetscInt k = 0; k < lanczos->count; k++) {
    const RPipeCoefficients *of = &lanczos->entries[k].coefficients;

    stored[k] = (RPipeStoredCoefficients){of->rho, of->gamma, of->alpha, lanczos->entries[k].startsAnew};
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Spread(KSP ksp, RPipeReplicas *scratch, const RPipeProgress *progress, Vec x, PetscBool withImage)
{
  RPipeBuffer *buffer;

  PetscFunctionBegin;
  PetscCall(RPipeReplicasStart(scratch, RPIPE_KIND_CHECKPOINT, (RPipeGeneration){0}, x, &buffer));
  PetscCall(RPipeCheckpointPack(progress, (RPipeSaved){x, RPipeGetState(ksp)->p, RPipeGetState(ksp)->r}, buffer));
  if (ksp->calc_sings) PetscCall(PackEstimates(RPipeGetLanczos(ksp), buffer));
  if (withImage) PetscCall(RPipeImageSave(ksp, buffer));
  PetscCall(RPipeReplicasSpread(scratch, RPipeGetPartners(ksp), buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode WriteCheckpoint(KSP ksp, RPipeSeries *series, RPipeEntryKind kind, PetscInt iteration, const RPipeBuffer *parts)
{
  RPipeEntry entry = NewEntry(ksp, series, kind, iteration);
  PetscReal  norm;

  PetscFunctionBegin;
  PetscCall(RPipeResidualTwoNorm(ksp, &norm));
  entry.vectors      = RPipeGetProgress(ksp)->keepsResidual ? 3 : 2;
  entry.residualNorm = fmax(norm, DBL_MIN); /* as the format has it */
  RPipeStoreCheckpoint(&series->store, &entry, parts);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The solver has sent its checkpoint to the partners already. */
static PetscErrorCode WriteSolversOwn(KSP ksp, RPipeSeries *series)
{
  RPipeBuffer *parts;
  PetscInt     count = 0;

  PetscFunctionBegin;
  /* A list of its own, since the solver's has other buffers too. */
  PetscCall(PetscCalloc1(RPipeGetPartners(ksp)->clientCount + 1, &parts));
  for (const RPipeBuffer *held = RPipeGetReplicas(ksp)->buffers; held && count <= RPipeGetPartners(ksp)->clientCount; held = held->next) {
    if (held->label->kind != RPIPE_KIND_CHECKPOINT || !RPipeIsSameGeneration(held->label->generation, RPipeGetGeneration(ksp))) continue;
    if (count) parts[count - 1].next = &parts[count];
    parts[count++] = (RPipeBuffer){.bytes = held->bytes, .size = held->size};
  }
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_CHECKPOINT, (PetscInt)RPipeGetProgress(ksp)->iteration, count ? parts : NULL));
  PetscCall(PetscFree(parts));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveCheckpoint(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch)
{
  PetscFunctionBegin;
  if (!ksp->calc_sings) PetscFunctionReturn(WriteSolversOwn(ksp, series));
  PetscCall(Spread(ksp, scratch, RPipeGetProgress(ksp), RPipeGetState(ksp)->x, PETSC_FALSE));
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_CHECKPOINT, (PetscInt)RPipeGetProgress(ksp)->iteration, scratch->buffers));
  PetscCall(RPipeReplicasDropAll(scratch, RPIPE_KIND_CHECKPOINT));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool withImage)
{
  RPipeProgress progress = *RPipeGetProgress(ksp);

  PetscFunctionBegin;
  progress.iteration    = RPipeGetState(ksp)->iteration;
  progress.hasDirection = PETSC_TRUE;
  if (progress.gamma != 0) progress.gamma = RPipeGetState(ksp)->gamma;
  PetscCall(Spread(ksp, scratch, &progress, RPipeGetState(ksp)->x, withImage));
  PetscCall(WriteCheckpoint(ksp, series, RPIPE_ENTRY_INTERIM, RPipeGetState(ksp)->iteration, scratch->buffers));
  PetscCall(RPipeReplicasEmpty(scratch));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, double limit)
{
  const RPipeProgress progress = {.iteration = ksp->its};
  RPipeEntry          entry    = NewEntry(ksp, series, RPIPE_ENTRY_SOLUTION, ksp->its);
  PetscReal           norm     = 0;
  PetscInt            rows;
  Vec                 x;

  PetscFunctionBegin;
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(VecGetSize(x, &rows));
  if ((double)rows * sizeof(PetscScalar) * (double)(RPipeGetPartners(ksp)->placement.copies + 1) > limit * (double)entry.parts) {
    series->store.overflowed = PETSC_TRUE;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (!RPipeUsesTolerances(ksp) || (ksp->reason != KSP_CONVERGED_RTOL && ksp->reason != KSP_CONVERGED_ATOL)) {
    PetscCall(RPipeResidual(RPipeGetState(ksp), x, RPipeGetState(ksp)->scratch[0]));
    PetscCall(VecNorm(RPipeGetState(ksp)->scratch[0], NORM_2, &norm));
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
      *link = part->next;
      RPipeReplicasRecycle(scratch, RPIPE_KIND_CHECKPOINT, part);
    }
  }
  RPipeStoreSolution(&series->store, entry, scratch->buffers, limit);
  PetscCall(RPipeReplicasDropAll(scratch, RPIPE_KIND_CHECKPOINT));
  PetscFunctionReturn(PETSC_SUCCESS);
}
