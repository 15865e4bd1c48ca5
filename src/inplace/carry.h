/*
  What a KSP, a matrix or a vector carries besides its numbers. Each thing is carried over to the objects that a recovery makes, or
  changes only the speed, or is caught: its next use ends the launch. share/doc/application.md lists them.
*/
#ifndef RPIPE_CARRY_H
#define RPIPE_CARRY_H

#include "ksp/layer.h"

#define RPIPE_MOST_GRIDS 64 /* a further DMDA counts as any other DM */

/* One packing or unpacking of the objects of a solve. */
typedef struct {
  MPI_Comm   comm;
  PetscBool  shrunk;                  /* unpacking on fewer ranks, where no DM or local numbering fits */
  PetscBool3 mayShrink;               /* -ksp_rpipe_shrink */
  DM         grids[RPIPE_MOST_GRIDS]; /* the DMDAs so far, which objects share */
  int        gridCount;
  char       lostDM[RPIPE_NAME_SIZE]; /* the type of one that was not made again */
} RPipeCarrier;

/* grids.c. A DMDA travels as its description. Unpacking is collective, and lends the DM; *lost says if NULL stands for one. */
PetscErrorCode RPipeDMPack(RPipeCarrier *carrier, DM dm, RPipeBuffer *buffer);
PetscErrorCode RPipeDMUnpack(RPipeCarrier *carrier, RPipeBuffer *list, DM *dm, PetscBool *lost);
/* Collective. Makes A view and load itself in the natural order of its DMDA. */
PetscErrorCode RPipeMatUseGridOrder(Mat A);
/* Ends an unpacking, with a warning if a DM was lost. */
PetscErrorCode RPipeCarrierFinish(RPipeCarrier *carrier);

/*
  objects.c. A vector without its entries comes back with the rows of another. A sequential one is NULL for a survivor on fewer
  ranks, which goes on with its own. A matrix is made elsewhere, and may be NULL.
*/
PetscErrorCode RPipeVecPack(RPipeCarrier *carrier, Vec v, PetscBool withEntries, RPipeBuffer *buffer);
PetscErrorCode RPipeVecUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Vec rowsOf, Vec *v);
PetscErrorCode RPipeMatTraitsPack(RPipeCarrier *carrier, Mat A, RPipeBuffer *buffer);
PetscErrorCode RPipeMatTraitsUnpack(RPipeCarrier *carrier, RPipeBuffer *list, Mat A);

/* names.c. Unpacking with NULL only reads past them. */
PetscErrorCode RPipeNamesPack(PetscObject object, RPipeBuffer *buffer);
PetscErrorCode RPipeNamesUnpack(RPipeBuffer *list, PetscObject object);

/* hooks.c. A KSP's DM, and the functions and pointers that the program has given it. */
#define RPIPE_COUNTED_KINDS 6
typedef struct {
  Vec            rhs;                          /* the b that KSPSolve() was given, if it was seen */
  PetscInt       awaited[RPIPE_COUNTED_KINDS]; /* how many of each kind the KSP had before a recovery */
  unsigned       needs;                        /* what the interrupted solve cannot do without */
  int            dmActive;                     /* these two wait until the new KSP's first solve is past them */
  RPipeFunction *preSolves[3];
} RPipeHooks;
/* What the solve cannot do without and only the program can give it, or NULL. */
PetscErrorCode RPipeHooksFindNeed(KSP ksp, const char **what);
/* Lets the hooks see b before KSPSolve() puts a copy without the null space in its place; or, with NULL, stops that. */
PetscErrorCode RPipeHooksWatchRhs(KSP ksp, RPipeHooks *hooks);
PetscErrorCode RPipeHooksPack(RPipeCarrier *carrier, KSP ksp, const RPipeHooks *hooks, RPipeBuffer *buffer);
/* On the new KSP: before the program's function configures it, after that, and as each solve begins. */
PetscErrorCode RPipeHooksUnpack(RPipeCarrier *carrier, RPipeBuffer *list, KSP ksp, RPipeHooks *hooks);
PetscErrorCode RPipeHooksSuspend(KSP ksp, RPipeHooks *hooks);
PetscErrorCode RPipeHooksPrepare(KSP ksp, RPipeHooks *hooks, PetscBool continued);

/* catch.c. Ends the launch from any or all ranks, with one message. */
_Noreturn void RPipeEndLaunch(const char format[], ...) __attribute__((format(printf, 1, 2)));
_Noreturn void RPipeMisses(const char what[]);
PetscBool      RPipeRestartIsLeft(void);
/* Whether the code lies in PETSc's libraries. */
PetscBool RPipeIsPetscs(RPipeFunction *function);
/* From now on an error or a crash, which may come of anything that a recovery has lost, names that cause and leads to a relaunch. */
PetscErrorCode RPipeCatchFailures(void);

/* A stand-in takes the place of a lost function until the program sets that again. It reads no argument and does not return. */
#define RPIPE_STAND_IN(Name, what) \
  static void Name(void) \
  { \
    RPipeMisses(what); \
  }

#endif
