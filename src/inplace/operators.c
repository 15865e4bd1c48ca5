#include "inplace/operators.h"
#include "redundancy/rows.h"

/* Of the matrices that the latest recovery made. The program may have put others in their place since. */
static RPipeMatVersion rebuilt;

static PetscErrorCode PackOne(Mat A, PetscBool keepsDiagonal, RPipeBuffer *buffer)
{
  RPipeMatOptions options    = {0};
  PetscBool       isTriangle = PETSC_FALSE;

  PetscFunctionBegin;
  if (A) PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)A, &isTriangle, MATSEQSBAIJ, MATMPISBAIJ, ""));
  if (isTriangle) PetscCall(RPipeMatGetOptions(A, &options));
  PetscCall((buffer->label->kind == RPIPE_KIND_PATTERNS ? RPipeMatPackPattern : RPipeMatPackValues)(A, keepsDiagonal, buffer));
  if (options.givesUpperRows) PetscCall(MatGetRowUpperTriangular(A)); /* reading the rows has turned the program's option off */
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Pack(KSP ksp, PetscBool keepsDiagonal, RPipeBuffer *buffer)
{
  Mat A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(PackOne(A, keepsDiagonal, buffer));
  PetscCall(PackOne(pmat != A ? pmat : NULL, keepsDiagonal, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode HideRows(KSP ksp, PetscBool *hide)
{
  Mat A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(RPipeMatHidesRows(A, hide));
  if (!*hide) PetscCall(RPipeMatHidesRows(pmat, hide));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/*
  A survivor still has its matrices, so it holds its own bytes only if the next solve is likely to need the room, or if it could not
  read them alone. With onlyGaps, the copies that have outlived a death are not sent again.
*/
static PetscErrorCode Spread(KSP ksp, RPipeKind kind, PetscBool onlyGaps, PetscBool keepsRoom)
{
  RPipeReplicas        *replicas   = RPipeGetReplicas(ksp);
  RPipePartners         partners   = *RPipeGetPartners(ksp);
  const RPipeGeneration generation = RPipeGenerationOfLayout(partners.placement.size);
  RPipeBuffer          *buffer;
  PetscBool             hidden;

  PetscFunctionBegin;
  PetscCall(HideRows(ksp, &hidden));
  if (!RPipeGetTerms(ksp).continued) PetscCall(RPipeReplicasDropAll(replicas, kind));
  if (onlyGaps) PetscCall(RPipeReplicasFindGaps(replicas, kind, generation, &partners));
  PetscCall(RPipeReplicasStart(replicas, kind, generation, ksp->vec_rhs, &buffer));
  if (partners.placement.copies || hidden) PetscCall(Pack(ksp, PETSC_FALSE, buffer));
  buffer->fleeting = (PetscBool)(!keepsRoom && !hidden);
  buffer->source   = hidden ? NULL : ksp;
  PetscCall(RPipeReplicasSpread(replicas, &partners, buffer));
  if (onlyGaps) PetscCall(PetscFree(partners.partners));
  if (onlyGaps) PetscCall(PetscFree(partners.clients));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A rank's buffers stand alone, so it needs no agreement to send them again, or to say that they hold. */
static PetscErrorCode Send(KSP ksp, RPipeKind kind, PetscBool changed, PetscBool keepsRoom)
{
  RPipeReplicas        *replicas   = RPipeGetReplicas(ksp);
  const RPipePartners  *partners   = RPipeGetPartners(ksp);
  const RPipeGeneration generation = RPipeGenerationOfLayout(partners->placement.size);
  RPipeBuffer          *buffer     = NULL;

  PetscFunctionBegin;
  if (changed) {
    RPipeReplicasRecycle(replicas, kind, RPipeReplicasTake(replicas, kind, generation, partners->placement.rank));
    PetscCall(RPipeReplicasStart(replicas, kind, generation, ksp->vec_rhs, &buffer));
    PetscCall(Pack(ksp, PETSC_FALSE, buffer));
    buffer->fleeting = (PetscBool)!keepsRoom;
    buffer->source   = ksp;
  }
  PetscCall(RPipeReplicasSend(replicas, partners, kind, generation, buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* It reads the values even if PETSc counts no change: a write through a pointer that the program has held on to shows in no other way. */
static PetscErrorCode GetVersion(Mat A, Mat pmat, RPipeMatVersion *version)
{
  PetscFunctionBegin;
  *version = (RPipeMatVersion){0};
  if (A) PetscCall(RPipeMatAddVersion(A, version));
  if (pmat && pmat != A) PetscCall(RPipeMatAddVersion(pmat, version));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeOperatorsSpread(KSP ksp, PetscBool mayBeRemade, RPipeOperators *known)
{
  enum {
    NOTHING,
    VALUES,
    GAPS,
    ALL
  };
  const RPipePartners *partners = RPipeGetPartners(ksp);
  RPipeMatVersion      version;
  int                  changed = NOTHING;
  PetscBool            hidden;
  Mat                  A, pmat;

  PetscFunctionBegin;
  PetscCall(KSPGetOperators(ksp, &A, &pmat));
  PetscCall(GetVersion(A, pmat, &version));
  const PetscBool asRebuilt =
    (PetscBool)(RPipeGetTerms(ksp).continued && version.pattern == rebuilt.pattern && version.values == rebuilt.values);

  if (version.blind) { /* a product shows what the version cannot */
    PetscCall(RPipeMeasureA(ksp, &known->signature));
    version.pattern ^= version.values ^ known->signature.hash;
  }
  if (version.values != known->version.values) changed = VALUES;
  const RPipeBuffer *sent = RPipeReplicasLookUp(RPipeGetReplicas(ksp), RPIPE_KIND_PATTERNS,
                                                RPipeGenerationOfLayout(partners->placement.size), partners->placement.rank);

  if (version.pattern != known->version.pattern || !sent) changed = asRebuilt ? GAPS : ALL;
  PetscCall(HideRows(ksp, &hidden));
  if (sent && !mayBeRemade && !hidden && !RPipeGetTerms(ksp).continued) {
    if (!version.blind) known->signature.size = 0;
    PetscCall(Send(ksp, RPIPE_KIND_PATTERNS, (PetscBool)(changed == ALL), PETSC_FALSE));
    PetscCall(Send(ksp, RPIPE_KIND_VALUES, (PetscBool)(changed != NOTHING), (PetscBool)(changed == VALUES)));
    known->version = version;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &changed, 1, MPI_INT, MPI_MAX, partners->comm));
  if (changed == NOTHING) PetscFunctionReturn(PETSC_SUCCESS);
  if (!version.blind) known->signature.size = 0;
  if (!version.blind && mayBeRemade) PetscCall(RPipeMeasureA(ksp, &known->signature));
  PetscCall(RPipeMatShowRows(A, PETSC_TRUE));
  if (pmat != A) PetscCall(RPipeMatShowRows(pmat, PETSC_TRUE));
  if (changed != VALUES) PetscCall(Spread(ksp, RPIPE_KIND_PATTERNS, (PetscBool)(changed == GAPS), PETSC_FALSE));
  PetscCall(Spread(ksp, RPIPE_KIND_VALUES, (PetscBool)(changed == GAPS), (PetscBool)(changed == VALUES)));
  PetscCall(RPipeMatShowRows(A, PETSC_FALSE));
  PetscCall(RPipeMatShowRows(pmat, PETSC_FALSE));
  known->version = version;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeOperatorsFetch(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot,
                                   const PetscMPIInt newOwner[], RPipeBuffer **list)
{
  PetscFunctionBegin;
  /* After a death in a recovery, a replacement's rows may go to another rank. */
  for (PetscInt part = 0; part < snapshot->parts; part++) {
    RPipeBuffer *held =
      newOwner[part] != snapshot->holder[part] ? RPipeReplicasLookUp(replicas, snapshot->kind, snapshot->generation, part) : NULL;

    if (held && held->source && held->size == sizeof(RPipeLabel)) PetscCall(Pack(held->source, PETSC_FALSE, held));
  }
  PetscCall(RPipeReplicasFetch(replicas, comm, snapshot, newOwner, PETSC_TRUE, list));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Packs this process's own part again, in the place of the one that the list has borrowed. */
static PetscErrorCode Refill(RPipeBuffer *list, PetscBool keepsDiagonal)
{
  PetscFunctionBegin;
  for (RPipeBuffer *part = list; part; part = part->next) {
    const RPipeBuffer borrowed = *part;

    if (!borrowed.source) continue;
    *part = (RPipeBuffer){0};
    PetscCall(RPipeBufferStart(*borrowed.label, &part));
    PetscCall(Pack(borrowed.source, keepsDiagonal, part));
    part->next = borrowed.next;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeOperatorsRebuild(RPipeBuffer *patterns, RPipeBuffer *values, MPI_Comm comm, Mat *A, Mat *pmat)
{
  PetscMPIInt size;
  Mat         oldA = NULL, oldPmat = NULL;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  const PetscBool sameRows = (PetscBool)(values->source && patterns->source && !values->next && size > 1);

  if (sameRows) PetscCall(KSPGetOperators(values->source, &oldA, &oldPmat));
  PetscCall(Refill(patterns, sameRows));
  PetscCall(Refill(values, sameRows));
  PetscCall(RPipeMatUnpack(patterns, values, comm, oldA, A));
  PetscCall(RPipeMatUnpack(patterns, values, comm, oldPmat, pmat));
  PetscCall(GetVersion(*A, *pmat, &rebuilt));
  PetscFunctionReturn(PETSC_SUCCESS);
}
