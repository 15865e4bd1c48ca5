/* The course of a recovery in place. To follow a death through the code, start at RPipeFailOver(). */
#ifndef RPIPE_FAILOVER_H
#define RPIPE_FAILOVER_H

#include "inplace/protect.h"

typedef struct RPipeFailover RPipeFailover;

/* The layer's data for one KSP. */
typedef struct {
  RPipeProtection protection;
  RPipeFailover  *failover; /* while this KSP finishes a solve that another began */
  KSP             predecessor, successor;
} RPipeInPlace;

#define RPIPE_IN_PLACE "in place"

static inline RPipeInPlace *RPipeInPlaceData(KSP ksp)
{
  return RPipeLayerData(ksp, RPIPE_IN_PLACE);
}

/* Finishes the solve that old began, on a new KSP. old is NULL on a spare that has just joined. */
PetscErrorCode RPipeFailOver(KSP old, KSP *live);

/* The parts of that which run inside the new KSP's solve: as it begins, once it holds a checkpoint, and once all ranks do. */
PetscErrorCode RPipeFailoverRestore(KSP ksp, RPipeFailover *failover);
void           RPipeFailoverAdopt(KSP ksp, RPipeInPlace *inPlace);
PetscErrorCode RPipeFailoverReclaim(RPipeInPlace *inPlace);

#endif
