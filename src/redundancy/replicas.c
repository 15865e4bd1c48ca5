#include "redundancy/replicas.h"

#define EVERY_EPOCH PETSC_INT64_MAX

/* These two kinds hold the same vectors, so they share their memory. */
static RPipeBuffer **Unused(RPipeReplicas *replicas, RPipeKind kind)
{
  return &replicas->unused[kind == RPIPE_KIND_FOR_FILES ? RPIPE_KIND_CHECKPOINT : kind];
}

static RPipeBuffer *Unlink(RPipeBuffer **link)
{
  RPipeBuffer *buffer = *link;

  if (!buffer) return NULL;
  *link        = buffer->next;
  buffer->next = NULL;
  return buffer;
}

RPipeBuffer *RPipeReplicasReuse(RPipeReplicas *replicas, RPipeKind kind)
{
  return Unlink(Unused(replicas, kind));
}

void RPipeReplicasRecycle(RPipeReplicas *replicas, RPipeKind kind, RPipeBuffer *buffer)
{
  buffer->next            = *Unused(replicas, kind);
  *Unused(replicas, kind) = buffer;
}

PetscErrorCode RPipeReplicasStart(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, Vec layout, RPipeBuffer **buffer)
{
  PetscMPIInt rank, size;
  PetscInt    first, end;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(PetscObjectComm((PetscObject)layout), &rank));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)layout), &size));
  PetscCall(VecGetOwnershipRange(layout, &first, &end));
  *buffer = RPipeReplicasReuse(replicas, kind);
  PetscCall(RPipeBufferStart((RPipeLabel){kind, generation, rank, size, first, end - first}, buffer));
  (*buffer)->own = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool IsOf(const RPipeBuffer *buffer, RPipeKind kind, RPipeGeneration generation)
{
  return (PetscBool)(buffer->label->kind == kind && RPipeIsSameGeneration(buffer->label->generation, generation));
}

RPipeBuffer *RPipeReplicasTake(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, PetscInt part)
{
  RPipeBuffer **link = &replicas->buffers;

  while (*link && (!IsOf(*link, kind, generation) || (*link)->label->part != part)) link = &(*link)->next;
  return Unlink(link);
}

PetscErrorCode RPipeReplicasFindGaps(const RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, RPipePartners *b)
{
  const RPipePartners all = *b;
  RPipeBuffer       **answers, *received;
  PetscInt            k;

  PetscFunctionBegin;
  PetscCall(PetscCalloc1(all.clientCount, &answers));
  PetscCall(PetscMalloc1(all.clientCount, &b->clients));
  PetscCall(PetscMalloc1(all.placement.copies, &b->partners));
  b->placement.copies = b->clientCount = 0;
  for (k = 0; k < all.clientCount; k++) {
    const RPipeBuffer *held = RPipeReplicasLookUp(replicas, kind, generation, all.clients[k]);

    PetscCall(RPipeBufferStart((RPipeLabel){.parts = held != NULL}, &answers[k]));
    if (!held) b->clients[b->clientCount++] = all.clients[k];
  }
  PetscCall(RPipeExchange(all.comm, all.tag, all.clientCount, all.clients, answers, all.placement.copies, all.partners, &received));
  k = 0;
  for (const RPipeBuffer *answer = received; answer; answer = answer->next, k++)
    if (!answer->label->parts) b->partners[b->placement.copies++] = all.partners[k];
  for (k = 0; k < all.clientCount; k++) PetscCall(RPipeBufferDestroyList(&answers[k]));
  PetscCall(RPipeBufferDestroyList(&received));
  PetscCall(PetscFree(answers));
  PetscFunctionReturn(PETSC_SUCCESS);
}

struct RPipeFlight {
  RPipeTransfer *transfer;
  RPipeBuffer   *own;
  RPipeLabel     label; /* that each part must have, but for its rows */
  RPipeFlight   *next;
};

/* With overwrites, a client's buffer arrives in the place of the one that it had here, which is not held meanwhile. */
static PetscErrorCode Launch(RPipeReplicas *replicas, const RPipeRoute *route, PetscBool overwrites, RPipeFlight *flight)
{
  const RPipeKind kind = (RPipeKind)flight->label.kind;

  PetscFunctionBegin;
  PetscCall(RPipeTransferCreate(route, &flight->transfer));
  for (PetscInt k = 0; k < route->sends; k++) flight->transfer->out[k] = flight->own;
  for (PetscInt k = 0; k < route->receives; k++) {
    RPipeBuffer *before = overwrites ? RPipeReplicasTake(replicas, kind, flight->label.generation, route->from[k]) : NULL;

    flight->transfer->in[k] = before ? before : RPipeReplicasReuse(replicas, kind);
  }
  PetscCall(RPipeTransferStart(flight->transfer, route));
  /* What a recovery has left here of ranks that are no longer clients would go stale. */
  for (RPipeBuffer **link = &replicas->buffers; overwrites && *link;) {
    RPipeBuffer *stray = (*link)->label->kind == kind && !(*link)->own ? Unlink(link) : NULL;

    if (!stray) link = &(*link)->next;
    PetscCall(RPipeBufferDestroyList(&stray));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Hold(RPipeReplicas *replicas, RPipeFlight *flight)
{
  const RPipeKind kind = (RPipeKind)flight->label.kind;
  RPipeBuffer    *list = NULL;

  PetscFunctionBegin;
  PetscCall(RPipeTransferDestroy(&flight->transfer, flight->own ? &flight->own->next : &list));
  if (flight->own) list = flight->own;
  for (RPipeBuffer *fresh; (fresh = Unlink(&list));) {
    PetscCheck(IsOf(fresh, kind, flight->label.generation) && fresh->label->parts == flight->label.parts, PETSC_COMM_SELF, PETSC_ERR_PLIB,
               "Rank %d sends something else than this rank", (int)fresh->label->part);
    RPipeBuffer *twin = RPipeReplicasTake(replicas, kind, flight->label.generation, (PetscInt)fresh->label->part);

    PetscCall(RPipeBufferDestroyList(&twin));
    if (fresh->fleeting) PetscCall(RPipeBufferHollow(fresh));
    /* The rank's own part comes first. */
    RPipeBuffer **link = fresh == flight->own || !flight->own ? &replicas->buffers : &flight->own->next;

    fresh->next = *link;
    *link       = fresh;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasSpread(RPipeReplicas *replicas, const RPipePartners *partners, RPipeBuffer *buffer)
{
  const RPipeRoute route  = RPipeRouteToPartners(partners, partners->tag);
  RPipeFlight      flight = {.own = buffer, .label = *buffer->label};
  PetscBool        done;

  PetscFunctionBegin;
  PetscCall(Launch(replicas, &route, PETSC_FALSE, &flight));
  PetscCall(RPipeTransferAccept(flight.transfer, PETSC_TRUE, &done));
  PetscCall(RPipeTransferFinish(flight.transfer, PETSC_TRUE, &done));
  PetscCall(Hold(replicas, &flight));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasSend(RPipeReplicas *replicas, const RPipePartners *partners, RPipeKind kind, RPipeGeneration generation,
                                 RPipeBuffer *buffer)
{
  const RPipeRoute route = RPipeRouteToPartners(partners, partners->flightTag);
  RPipeFlight    **last  = &replicas->flights;

  PetscFunctionBegin;
  while (*last) last = &(*last)->next;
  PetscCall(PetscNew(last));
  **last = (RPipeFlight){.own = buffer, .label = {.kind = kind, .generation = generation, .parts = partners->placement.size}};
  PetscCall(Launch(replicas, &route, (PetscBool)(generation.ranks > 0), *last));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Land(RPipeReplicas *replicas, PetscBool waits)
{
  PetscBool done = PETSC_TRUE;

  PetscFunctionBegin;
  for (RPipeFlight *flight = replicas->flights; flight && done; flight = flight->next)
    PetscCall(RPipeTransferAccept(flight->transfer, waits, &done));
  while (replicas->flights) {
    RPipeFlight *flight = replicas->flights;

    PetscCall(RPipeTransferFinish(flight->transfer, waits, &done));
    if (!done) break;
    replicas->flights = flight->next;
    PetscCall(Hold(replicas, flight));
    PetscCall(PetscFree(flight));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasPoll(RPipeReplicas *replicas)
{
  return Land(replicas, PETSC_FALSE);
}

PetscErrorCode RPipeReplicasAwait(RPipeReplicas *replicas)
{
  return Land(replicas, PETSC_TRUE);
}

void RPipeReplicasAbandon(RPipeReplicas *replicas)
{
  replicas->flights = NULL;
}

PetscErrorCode RPipeReplicasDropOlder(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation)
{
  PetscFunctionBegin;
  for (RPipeBuffer **link = &replicas->buffers; *link;) {
    RPipeBuffer *buffer = *link;

    if (buffer->label->kind != kind || !RPipeIsOlder(buffer->label->generation, generation)) {
      link = &buffer->next;
      continue;
    }
    *link                      = buffer->next;
    const RPipeGeneration held = buffer->label->generation;

    if (!buffer->inFlight && (generation.epoch == EVERY_EPOCH || (held.epoch == generation.epoch && held.ranks == generation.ranks)))
      RPipeReplicasRecycle(replicas, kind, buffer);
    else {
      buffer->next = NULL;
      PetscCall(RPipeBufferDestroyList(&buffer));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasDropAll(RPipeReplicas *replicas, RPipeKind kind)
{
  return RPipeReplicasDropOlder(replicas, kind, (RPipeGeneration){.epoch = EVERY_EPOCH});
}

PetscErrorCode RPipeReplicasEmpty(RPipeReplicas *replicas)
{
  PetscFunctionBegin;
  PetscCall(RPipeBufferDestroyList(&replicas->buffers));
  for (int kind = 0; kind < RPIPE_KIND_COUNT; kind++) PetscCall(RPipeBufferDestroyList(&replicas->unused[kind]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

RPipeBuffer *RPipeReplicasLookUp(const RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, PetscInt part)
{
  RPipeBuffer *buffer = replicas->buffers;

  while (buffer && (!IsOf(buffer, kind, generation) || buffer->label->part != part)) buffer = buffer->next;
  return buffer;
}

PetscErrorCode RPipeSnapshotDestroy(RPipeSnapshot *snapshot)
{
  PetscFunctionBegin;
  PetscCall(PetscFree3(snapshot->starts, snapshot->holder, snapshot->owner));
  snapshot->parts = 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Fills the snapshot if the ranks together hold every part with its generation. */
static PetscErrorCode TrySnapshot(const RPipeReplicas *replicas, MPI_Comm comm, RPipeSnapshot *snapshot)
{
  struct {
    PetscInt64 holder, owner, first, end;
  } * table;
  PetscInt64  parts = 0;
  PetscMPIInt rank;
  PetscBool   whole = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  for (const RPipeBuffer *p = replicas->buffers; p; p = p->next)
    if (IsOf(p, snapshot->kind, snapshot->generation)) parts = p->label->parts;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &parts, 1, MPIU_INT64, MPI_MAX, comm));
  PetscCall(PetscCalloc1(parts, &table));
  for (const RPipeBuffer *p = replicas->buffers; p; p = p->next) {
    if (!IsOf(p, snapshot->kind, snapshot->generation)) continue;
    table[p->label->part].holder = rank + 1;
    table[p->label->part].owner  = p->own ? rank + 1 : 0;
    table[p->label->part].first  = p->label->firstRow;
    table[p->label->part].end    = p->label->firstRow + p->label->rows;
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, table, (PetscMPIInt)(4 * parts), MPIU_INT64, MPI_MAX, comm));
  PetscCall(PetscCalloc3(parts + 1, &snapshot->starts, parts, &snapshot->holder, parts, &snapshot->owner));
  snapshot->parts = (PetscInt)parts;
  for (PetscInt p = 0; p < parts; p++) {
    if (!table[p].holder || table[p].first != snapshot->starts[p]) whole = PETSC_FALSE;
    snapshot->starts[p + 1] = table[p].end;
    snapshot->owner[p]      = (PetscMPIInt)table[p].owner - 1;
    snapshot->holder[p]     = (PetscMPIInt)(table[p].owner ? table[p].owner : table[p].holder) - 1;
  }
  if (!whole || !parts) PetscCall(RPipeSnapshotDestroy(snapshot));
  PetscCall(PetscFree(table));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasFind(const RPipeReplicas *replicas, MPI_Comm comm, RPipeKind kind, PetscInt64 epoch, PetscInt64 below,
                                 RPipeSnapshot *snapshot)
{
  PetscFunctionBegin;
  for (*snapshot = (RPipeSnapshot){.kind = kind}; !snapshot->parts; below = snapshot->generation.count) {
    PetscInt64 newest = -1;

    for (const RPipeBuffer *p = replicas->buffers; p; p = p->next) {
      const RPipeGeneration held = p->label->generation;

      if (p->label->kind == kind && held.epoch == epoch && held.count < below) newest = PetscMax(newest, held.count);
    }
    PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &newest, 1, MPIU_INT64, MPI_MAX, comm));
    if (newest < 0) break;
    snapshot->generation = (RPipeGeneration){.epoch = epoch, .count = newest};
    PetscCall(TrySnapshot(replicas, comm, snapshot));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeReplicasFindOfLayout(const RPipeReplicas *replicas, MPI_Comm comm, RPipeKind kind, PetscInt64 ranks,
                                         RPipeSnapshot *snapshot)
{
  *snapshot = (RPipeSnapshot){.kind = kind, .generation = RPipeGenerationOfLayout(ranks)};
  return TrySnapshot(replicas, comm, snapshot);
}

PetscErrorCode RPipeReplicasFetch(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot, const PetscMPIInt newOwner[],
                                  PetscBool mayBorrow, RPipeBuffer **list)
{
  RPipeBuffer **out;
  PetscMPIInt  *to, *from, rank, tag;
  PetscInt      sends = 0, receives = 0;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCall(PetscCommGetNewTag(comm, &tag));
  PetscCall(PetscMalloc3(snapshot->parts, &out, snapshot->parts, &to, snapshot->parts, &from));
  for (PetscInt p = 0; p < snapshot->parts; p++) {
    if (mayBorrow && newOwner[p] == snapshot->holder[p]) continue;
    if (newOwner[p] == rank) from[receives++] = snapshot->holder[p];
    if (snapshot->holder[p] != rank) continue;
    out[sends] = RPipeReplicasLookUp(replicas, snapshot->kind, snapshot->generation, p);
    PetscAssert(out[sends], PETSC_COMM_SELF, PETSC_ERR_PLIB, "The holder of part %d lacks it", (int)p);
    to[sends++] = newOwner[p];
  }
  PetscCall(RPipeExchange(comm, tag, sends, to, out, receives, from, list));
  PetscCall(PetscFree3(out, to, from));
  for (PetscInt p = 0; mayBorrow && p < snapshot->parts; p++) {
    if (newOwner[p] != rank) continue;
    if (snapshot->holder[p] == rank)
      PetscCall(RPipeBufferBorrow(RPipeReplicasLookUp(replicas, snapshot->kind, snapshot->generation, p), list));
    list = &(*list)->next;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
