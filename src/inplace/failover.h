/*
  The course of a recovery in place, which enters KSPSolve() again from the solve that a death has unwound:

    KSPSolve(old), unwind hook     or     RPipeInitialize() on a spare
      RPipeFailOver()                     repairs the communicator and finds the copies; again after each further death
        RPipeRebuild()                    makes the new KSP and its system
        KSPSolve(new)                     a solve whose terms say "continued"
          RPipeFailoverRestore()          begin hook: takes up the checkpoint
          RPipeFailoverAdopt()            landed hook: a further death goes on from this KSP
          RPipeFailoverReclaim()          commit hook: older KSPs give up their memory
      RPipeRetire(old)
    KSPRPipeRefresh()                     hands the new objects to the application
*/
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

static inline RPipeInPlace *RPipeInPlaceData(KSP ksp)
{
  return RPipeLayerData(ksp, RPIPE_IN_PLACE);
}

/* Finishes the solve that old began, on a new KSP. old is NULL on a spare that has just joined. */
PetscErrorCode RPipeFailOver(KSP old, KSP *live);

/* As each protected solve begins that does not continue another. */
void RPipeFailoverCountSolve(void);

PetscErrorCode RPipeFailoverRestore(KSP ksp, RPipeFailover *failover);
void           RPipeFailoverAdopt(KSP ksp, RPipeInPlace *inPlace);
PetscErrorCode RPipeFailoverReclaim(KSP ksp, void *data);

/* retire.c. The application's KSPSolve() returns on the KSP that began the solve, which gets the outcome of the one that finished it. */
PetscErrorCode RPipeRetire(KSP old, KSP live);

/* reclaim.c. Not collective. Gives back the memory of an old KSP, but for the operators, b and x, which the application may hold. */
PetscErrorCode RPipeReclaim(KSP old);

#endif
