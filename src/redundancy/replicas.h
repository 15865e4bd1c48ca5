/* The replicas that a rank holds, its own buffers and its clients', and the search for a snapshot among what the survivors hold. */
#ifndef RPIPE_REPLICAS_H
#define RPIPE_REPLICAS_H

#include "redundancy/partners.h"

typedef struct RPipeFlight RPipeFlight;

typedef struct {
  RPipeBuffer *buffers;
  RPipeFlight *flights;                  /* buffers on their way, which are not held yet; the oldest first */
  RPipeBuffer *unused[RPIPE_KIND_COUNT]; /* dropped ones, whose memory the next of their kind take */
} RPipeReplicas;

/* That of a matrix's buffers, which serve for as long as the layout stays. It changes only when ranks are not replaced. */
static inline RPipeGeneration RPipeGenerationOfLayout(PetscInt64 ranks)
{
  return (RPipeGeneration){.ranks = ranks};
}

/* Takes a dropped buffer for its memory, or NULL if there is none; and drops a buffer that is in no list. */
RPipeBuffer *RPipeReplicasReuse(RPipeReplicas *replicas, RPipeKind kind);
void         RPipeReplicasRecycle(RPipeReplicas *replicas, RPipeKind kind, RPipeBuffer *buffer);

/* Starts this rank's buffer of the rows of layout. */
PetscErrorCode RPipeReplicasStart(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, Vec layout, RPipeBuffer **buffer);

/* Collective. Sends the buffer to the partners. Only then is it held, with those of the clients, in the place of any with their labels. */
PetscErrorCode RPipeReplicasSpread(RPipeReplicas *replicas, const RPipePartners *partners, RPipeBuffer *buffer);

/*
  Collective. As that, but it returns at once, and the buffers are in flight until a poll or the wait finds them done. They land in order.
  A matrix's buffer may be NULL, to say that the partners have it already. Their old copies are not held while its flight lasts.
*/
PetscErrorCode RPipeReplicasSend(RPipeReplicas *replicas, const RPipePartners *partners, RPipeKind kind, RPipeGeneration generation,
                                 RPipeBuffer *buffer);
PetscErrorCode RPipeReplicasPoll(RPipeReplicas *replicas);
/* Collective. */
PetscErrorCode RPipeReplicasAwait(RPipeReplicas *replicas);
/* After a death. MPI may still touch their memory, so that is never freed. */
void RPipeReplicasAbandon(RPipeReplicas *replicas);

/* Collective. Narrows a copy of the partners to those that lack this rank's buffer, and the clients likewise. The caller frees both lists.
 */
PetscErrorCode RPipeReplicasFindGaps(const RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, RPipePartners *partners);

/* Drops the buffers of a kind that are older than the generation, or all of that kind. Those of an older epoch are freed. */
PetscErrorCode RPipeReplicasDropOlder(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation);
PetscErrorCode RPipeReplicasDropAll(RPipeReplicas *replicas, RPipeKind kind);
PetscErrorCode RPipeReplicasEmpty(RPipeReplicas *replicas);

RPipeBuffer *RPipeReplicasLookUp(const RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, PetscInt part);
/* The same, but the caller gets it for its own. */
RPipeBuffer *RPipeReplicasTake(RPipeReplicas *replicas, RPipeKind kind, RPipeGeneration generation, PetscInt part);

/* A snapshot is a set of replicas of one generation that has every row. */
typedef struct {
  RPipeKind       kind;
  RPipeGeneration generation;
  PetscInt        parts;  /* 0 if there is no such set */
  PetscInt64     *starts; /* the first row of each part, and then the number of rows */
  PetscMPIInt    *holder; /* a rank that holds each part */
  PetscMPIInt    *owner;  /* the rank that packed it, or -1 if that rank no longer has it */
} RPipeSnapshot;

/* Collective. Finds the newest snapshot of the epoch whose count is below the one given. */
PetscErrorCode RPipeReplicasFind(const RPipeReplicas *replicas, MPI_Comm comm, RPipeKind kind, PetscInt64 epoch, PetscInt64 below,
                                 RPipeSnapshot *snapshot);
/* Collective. Finds the snapshot of a matrix's patterns or values over so many ranks. */
PetscErrorCode RPipeReplicasFindOfLayout(const RPipeReplicas *replicas, MPI_Comm comm, RPipeKind kind, PetscInt64 ranks,
                                         RPipeSnapshot *snapshot);
PetscErrorCode RPipeSnapshotDestroy(RPipeSnapshot *snapshot);

/* Collective. Gives each rank a new list of the parts p with newOwner[p] equal to it, in order. It may borrow those that it holds. */
PetscErrorCode RPipeReplicasFetch(const RPipeReplicas *replicas, MPI_Comm comm, const RPipeSnapshot *snapshot, const PetscMPIInt newOwner[],
                                  PetscBool mayBorrow, RPipeBuffer **list);

#endif
