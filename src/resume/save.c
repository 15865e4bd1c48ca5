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

static PetscErrorCode Pack(KSP ksp, const RPipeProgress *progress, Vec x, RPipeBuffer *buffer)
{
  PetscFunctionBegin;
  PetscCall(RPipeCheckpointPack(progress, (RPipeSaved){x, RPipeGetState(ksp)->p, RPipeGetState(ksp)->r}, buffer));
  if (ksp->calc_sings) PetscCall(PackEstimates(RPipeGetLanczos(ksp), buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Spread(KSP ksp, RPipeReplicas *scratch, const RPipeProgress *progress, Vec x, PetscBool withImage)
{
  RPipeBuffer *buffer;

  PetscFunctionBegin;
  PetscCall(RPipeReplicasStart(scratch, RPIPE_KIND_CHECKPOINT, (RPipeGeneration){0}, x, &buffer));
  PetscCall(Pack(ksp, progress, x, buffer));
  if (withImage) PetscCall(RPipeImageSave(ksp, buffer));
  PetscCall(RPipeReplicasSpread(scratch, RPipeGetPartners(ksp), buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Send(KSP ksp, const RPipeProgress *progress, Vec x)
{
  RPipeReplicas *replicas = RPipeGetReplicas(ksp);
  RPipeBuffer   *buffer;

  PetscFunctionBegin;
  PetscCall(RPipeReplicasDropAll(replicas, RPIPE_KIND_FOR_FILES)); /* a recovery may have left some */
  PetscCall(RPipeReplicasStart(replicas, RPIPE_KIND_FOR_FILES, RPipeGetGeneration(ksp), x, &buffer));
  PetscCall(Pack(ksp, progress, x, buffer));
  PetscCall(RPipeReplicasSend(replicas, RPipeGetPartners(ksp), RPIPE_KIND_FOR_FILES, RPipeGetGeneration(ksp), buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A list that borrows this rank's part of a shipment and its clients', since the solver's has other buffers too. */
static PetscErrorCode ListParts(KSP ksp, const RPipeShipment *shipment, RPipeBuffer **parts)
{
  const RPipePartners *partners = RPipeGetPartners(ksp);
  RPipeReplicas       *replicas = RPipeGetReplicas(ksp);

  PetscFunctionBegin;
  *parts = NULL;
  PetscCall(RPipeReplicasAwait(replicas));
  for (PetscMPIInt k = partners->clientCount; k >= 0; k--) {
    const PetscInt part = k ? partners->clients[k - 1] : partners->placement.rank;

    PetscCall(RPipeBufferBorrow(RPipeReplicasLookUp(replicas, shipment->kind, RPipeGetGeneration(ksp), part), parts));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeDropShipment(KSP ksp, RPipeShipment *shipment)
{
  PetscFunctionBegin;
  if (!shipment->iteration) PetscFunctionReturn(PETSC_SUCCESS);
  if (!shipment->isSolution) PetscCallMPI(MPI_Wait(&shipment->request, MPI_STATUS_IGNORE));
  PetscCall(RPipeReplicasAwait(RPipeGetReplicas(ksp)));
  PetscCall(RPipeReplicasDropAll(RPipeGetReplicas(ksp), RPIPE_KIND_FOR_FILES));
  shipment->iteration = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void StoreCheckpoint(KSP ksp, RPipeSeries *series, RPipeEntry entry, double square, const RPipeBuffer *parts)
{
  entry.vectors      = RPipeGetProgress(ksp)->keepsResidual ? 3 : 2;
  entry.residualNorm = fmax(sqrt(square), DBL_MIN); /* as the format has it */
  RPipeStoreCheckpoint(&series->store, &entry, parts);
}

/* The solver's own checkpoint serves if it has one, unless the estimates must go with it. */
PetscErrorCode RPipeSendCheckpoint(KSP ksp, RPipeShipment *shipment)
{
  const RPipeProgress *progress = RPipeGetProgress(ksp);

  PetscFunctionBegin;
  PetscAssert(!shipment->iteration, PETSC_COMM_SELF, PETSC_ERR_PLIB, "Another shipment is under way");
  shipment->kind       = RPipeHoldsCheckpoint(ksp) && !ksp->calc_sings ? RPIPE_KIND_CHECKPOINT : RPIPE_KIND_FOR_FILES;
  shipment->isSolution = PETSC_FALSE;
  PetscCall(RPipeResidualSquare(ksp, &shipment->square));
  PetscCallMPI(MPI_Iallreduce(MPI_IN_PLACE, &shipment->square, 1, MPI_DOUBLE, MPI_SUM, RPipeGetPartners(ksp)->comm, &shipment->request));
  shipment->iteration = (PetscInt)progress->iteration;
  if (shipment->kind == RPIPE_KIND_FOR_FILES) PetscCall(Send(ksp, progress, RPipeGetState(ksp)->x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeWriteCheckpoint(KSP ksp, RPipeSeries *series, RPipeShipment *shipment)
{
  RPipeBuffer *parts;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Wait(&shipment->request, MPI_STATUS_IGNORE));
  PetscCall(ListParts(ksp, shipment, &parts));
  StoreCheckpoint(ksp, series, NewEntry(ksp, series, RPIPE_ENTRY_CHECKPOINT, shipment->iteration), shipment->square, parts);
  PetscCall(RPipeBufferDestroyList(&parts));
  PetscCall(RPipeDropShipment(ksp, shipment));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveInterim(KSP ksp, RPipeSeries *series, RPipeReplicas *scratch, PetscBool withImage)
{
  RPipeProgress progress = *RPipeGetProgress(ksp);
  double        square;

  PetscFunctionBegin;
  progress.iteration    = RPipeGetState(ksp)->iteration;
  progress.hasDirection = PETSC_TRUE;
  if (progress.gamma != 0) progress.gamma = RPipeGetState(ksp)->gamma;
  PetscCall(Spread(ksp, scratch, &progress, RPipeGetState(ksp)->x, withImage));
  PetscCall(RPipeResidualSquare(ksp, &square));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &square, 1, MPI_DOUBLE, MPI_SUM, RPipeGetPartners(ksp)->comm));
  StoreCheckpoint(ksp, series, NewEntry(ksp, series, RPIPE_ENTRY_INTERIM, RPipeGetState(ksp)->iteration), square, scratch->buffers);
  PetscCall(RPipeReplicasEmpty(scratch));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSendSolution(KSP ksp, double limit, RPipeShipment *shipment)
{
  const RPipePlacement *placement = &RPipeGetPartners(ksp)->placement;
  PetscInt              rows;
  Vec                   x;

  PetscFunctionBegin;
  PetscCall(RPipeDropShipment(ksp, shipment));
  PetscCall(RPipeIterate(ksp, &x));
  PetscCall(VecGetSize(x, &rows));
  if ((double)rows * sizeof(PetscScalar) * (double)(placement->copies + 1) > limit * placement->size) PetscFunctionReturn(PETSC_SUCCESS);
  *shipment = (RPipeShipment){.kind = RPIPE_KIND_FOR_FILES, .iteration = ksp->its, .isSolution = PETSC_TRUE};
  PetscCall(Send(ksp, &(RPipeProgress){.iteration = ksp->its}, x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeSaveSolution(KSP ksp, RPipeSeries *series, double limit, RPipeShipment *shipment)
{
  RPipeEntry   entry = NewEntry(ksp, series, RPIPE_ENTRY_SOLUTION, ksp->its);
  PetscReal    norm  = 0;
  RPipeBuffer *parts;
  Vec          x;

  PetscFunctionBegin;
  if (!shipment->isSolution || shipment->iteration != ksp->its) PetscCall(RPipeSendSolution(ksp, limit, shipment));
  if (!shipment->iteration) {
    series->store.overflowed = PETSC_TRUE;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  if (!RPipeUsesTolerances(ksp) || (ksp->reason != KSP_CONVERGED_RTOL && ksp->reason != KSP_CONVERGED_ATOL)) {
    PetscCall(RPipeIterate(ksp, &x));
    PetscCall(RPipeResidual(RPipeGetState(ksp), x, RPipeGetState(ksp)->scratch[0]));
    PetscCall(VecNorm(RPipeGetState(ksp)->scratch[0], NORM_2, &norm));
  }
  entry.reason       = ksp->reason;
  entry.reportedNorm = ksp->rnorm;
  entry.residualNorm = norm;
  PetscCall(ListParts(ksp, shipment, &parts));
  RPipeStoreSolution(&series->store, &entry, parts, limit);
  PetscCall(RPipeBufferDestroyList(&parts));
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
