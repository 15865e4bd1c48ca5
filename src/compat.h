/*
  All that RPipe knows of PETSc's releases and of its private structures: here and in compat.c. Elsewhere it uses only the public
  interface, and kspimpl.h as every KSP type does.
*/
#ifndef RPIPE_COMPAT_H
#define RPIPE_COMPAT_H

#include <petscksp.h>

#if PETSC_VERSION_LT(3, 19, 0)
  #define PETSC_SUCCESS           0
  #define KSP_CONVERGED_NEG_CURVE KSP_CONVERGED_CG_NEG_CURVE
#endif

#if PETSC_VERSION_LT(3, 20, 0)
  #define PetscAssertPointer PetscValidPointer
#endif

#if !defined(PETSC_INT64_MAX)
  #define PETSC_INT64_MAX INT64_MAX
#endif

#if PETSC_VERSION_LT(3, 22, 0)
typedef PetscInt RPipeRankCount; /* of PetscSFGetLeafRanks() */
#else
typedef PetscMPIInt      RPipeRankCount;
#endif

#if PETSC_VERSION_LT(3, 23, 0)
typedef PetscOptionItems *RPipeOptionItems;
#else
typedef PetscOptionItems RPipeOptionItems;
#endif

/* What MatShellSetOperation() takes. */
#if PETSC_VERSION_LT(3, 24, 0)
typedef void RPipeOperation(void);
#else
typedef PetscErrorCodeFn RPipeOperation;
#endif
#define RPIPE_OPERATION(function) ((RPipeOperation *)(void (*)(void))(function))

#define RPIPE_NAME_SIZE 32 /* holds the name of any type */

static inline void RPipeCopyName(char to[RPIPE_NAME_SIZE], const char from[])
{
  snprintf(to, RPIPE_NAME_SIZE, "%s", from ? from : "");
}

/* The product of one block of a parallel matrix, which PETSc's log does not count as a further MatMult(). */
PetscErrorCode RPipeMatMultUnlogged(Mat A, Vec x, Vec y);
PetscErrorCode RPipeMatMultAddUnlogged(Mat A, Vec x, Vec y);
PetscLogEvent  RPipeMatMultEvent(void);
PetscLogEvent  RPipeReduceEndEvent(void);

/* This rank's share of an inner product, if the type of vector can give it. */
PetscErrorCode RPipeVecDotLocal(Vec x, Vec y, PetscScalar *sum, PetscBool *given);

/* PETSc's count of the changes to a matrix. */
PetscErrorCode RPipeMatGetState(Mat A, PetscObjectState *state);

PetscBool RPipeNullSpaceHasFunction(MatNullSpace space);

/*
  A debug build keeps a stack of its functions, and aborts if one returns that is not on top. An error can leave frames behind,
  so whoever goes on after one puts the depth back.
*/
int  RPipeStackDepth(void);
void RPipeSetStackDepth(int depth);

/* Whether each logged event starts with a barrier. */
PetscBool RPipeLogSynchronizes(void);

/* Ends the events up to last that an error has unwound, but for so many KSPSolve(). PETSc would not count them again. */
PetscErrorCode RPipeLogCloseEvents(PetscLogEvent last, PetscInt openSolves);

/* KSPSetConvergedNegativeCurvature(), which older releases lack. */
PetscBool RPipeAcceptsNegativeCurvature(KSP ksp);
void      RPipeAcceptNegativeCurvature(KSP ksp);

/* KSPSetMinimumIterations(), likewise. */
PetscInt RPipeMinimumIterations(KSP ksp);
void     RPipeSetMinimumIterations(KSP ksp, PetscInt iterations);

/* Whether the functions below know every option that a matrix or a vector of this release can have. */
PetscBool RPipeKnowsOptions(void);

/* What MatSetOption() and MatSetStencil() have set on a matrix with entries, as far as it can change a result or a check. */
typedef struct {
  PetscBool3 symmetries[4];
  PetscBool  eternal[3], noOffProcEntries, noOffProcZeroRows, forcesDiagonal;
  PetscBool  rowOriented, keepsPattern, ignoresZeros, ignoresOffProcEntries, refusesLowerTriangle, givesUpperRows;
  PetscInt   newLocations, unusedLocations, stencil[10];
} RPipeMatOptions;
PetscErrorCode RPipeMatGetOptions(Mat A, RPipeMatOptions *options);
PetscErrorCode RPipeMatSetOptions(Mat A, const RPipeMatOptions *options);

typedef struct {
  PetscBool ignoresOffProcEntries, ignoresNegativeIndices;
} RPipeVecOptions;
RPipeVecOptions RPipeVecGetOptions(Vec v);

/* Whether the entries lie in an array that the vector did not allocate. */
PetscBool RPipeVecBorrowsArray(Vec v);

/* The coordinates that a DM holds, global and local, each NULL if it has not been made. The getters would make it. */
void RPipeDMPeekCoordinates(DM dm, Vec coordinates[2]);
/* Whether it is set up, and has no named vectors or hooks on its ghost updates. */
PetscBool RPipeDMIsPlain(DM dm);

/* The table of functions of a Mat, a Vec or a DMKSP. */
typedef void RPipeFunction(void);
typedef struct {
  RPipeFunction **slots;
  int             count;
  RPipeFunction **view, **load, **destroy, **assemble; /* among the slots; NULL for a DMKSP */
  PetscBool       reordersView;                        /* a DM or the program has put in a view of its own */
} RPipeFunctions;
RPipeFunctions RPipeFunctionsOf(PetscObject object);

/* Where a preconditioner holds the functions that precede a solve: its type's, and PCSetPreSolve()'s in releases that have it. */
RPipeFunction **RPipePCTypePreSolve(PC pc);
RPipeFunction **RPipePCUserPreSolve(PC pc);

/* Keeps KSPSolve() from running the views and hooks that follow the solve. */
PetscErrorCode RPipeKSPSilence(KSP ksp);

/* The entries of a standard vector, whatever locks an interrupted call has left on it. */
const PetscScalar *RPipeVecArray(Vec v);

/* As PCReset(), but it keeps the operators. */
PetscErrorCode RPipePCResetOwnData(PC pc);

/* Puts another function in the place of the preconditioner's action, and returns the one that was there. */
typedef PetscErrorCode RPipePCAction(PC, Vec, Vec);
RPipePCAction         *RPipePCSwapAction(PC pc, RPipePCAction *action);

/* Collective. The MPIAIJ matrix of these blocks, which it takes over. columns has the global number of each column of the second. */
PetscErrorCode RPipeMatFromBlocks(MPI_Comm comm, Mat diagonal, Mat offDiagonal, const PetscInt columns[], Mat *A);

/* Lends such blocks and columns of an MPISELL matrix. */
PetscErrorCode RPipeSELLGetBlocks(Mat A, Mat *diagonal, Mat *offDiagonal, const PetscInt *columns[]);

/* Settings that have no getters. Those that are not known for this release of PETSc keep their defaults. */
typedef struct {
  PetscReal scale;
  PetscBool scalesItself;
} RPipeRichardsonSettings;
void           RPipeRichardsonGet(KSP ksp, RPipeRichardsonSettings *settings);
PetscErrorCode RPipeRichardsonSet(KSP ksp, const RPipeRichardsonSettings *settings);

typedef struct {
  char          ordering[RPIPE_NAME_SIZE];
  MatFactorInfo info;
} RPipeFactorSettings;
void           RPipeFactorGet(PC pc, RPipeFactorSettings *settings);
PetscErrorCode RPipeFactorSet(PC pc, const RPipeFactorSettings *settings);

#define RPIPE_GAMG_LEVELS 32
typedef struct {
  char             type[RPIPE_NAME_SIZE];
  PetscReal        threshold[RPIPE_GAMG_LEVELS], thresholdScale, eigenvalues[2];
  PetscInt         coarseRows, rowsPerRank, levels, smoothings, aggressiveLevels;
  PetscBool        repartitions, reusesInterpolation, smoothsOnAggregates, parallelCoarseSolve, reusesEstimate;
  PCGAMGLayoutType layout;
  PCMGType         cycle;
} RPipeGAMGSettings;
PetscErrorCode RPipeGAMGGet(PC pc, RPipeGAMGSettings *settings);
PetscErrorCode RPipeGAMGSet(PC pc, const RPipeGAMGSettings *settings);

/* A level of multigrid, read without PCMGGetSmootherUp(), which would give it a second smoother. */
typedef struct {
  KSP      down, up;
  Mat      interpolation;
  Vec      vectors[3];
  PetscInt cycles;
} RPipeMGLevel;
PetscInt     RPipeMGLevelCount(PC pc);
RPipeMGLevel RPipeMGGetLevel(PC pc, PetscInt level);

#endif
