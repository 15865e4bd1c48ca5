/* How one KSP and its PC are configured, in plain bytes that another process can use. */
#ifndef RPIPE_DESCRIPTION_H
#define RPIPE_DESCRIPTION_H

#include <petsc/private/pcgamgimpl.h>
#include "compat.h"

#define RPIPE_NAME_SIZE 32

/* The leading members of three structures that PETSc neither installs nor has getters for. */
typedef struct {
  Mat             factor;
  MatFactorInfo   info;
  MatOrderingType ordering;
} RPipeFactorHead;
typedef struct {
  PetscInt smoothings, aggressiveLevels;
} RPipeAggregationHead;
typedef struct {
  PetscReal scale;
  PetscBool scalesItself;
} RPipeRichardsonHead;

typedef struct {
  char                 type[RPIPE_NAME_SIZE];
  PetscReal            threshold[PETSC_MG_MAXLEVELS], thresholdScale, eigenvalues[2];
  PetscInt             coarseRows, rowsPerRank, levels;
  PetscBool            repartitions, reusesInterpolation, smoothsOnAggregates, parallelCoarseSolve, reusesEstimate;
  PCGAMGLayoutType     layout;
  PCMGType             cycle;
  RPipeAggregationHead aggregation;
} RPipeGAMGDescription;

typedef struct {
  char                kspType[RPIPE_NAME_SIZE], pcType[RPIPE_NAME_SIZE];
  PetscReal           rtol, abstol, divtol;
  PetscInt            maxIterations;
  KSPNormType         norm;
  RPipeRichardsonHead richardson;
  PetscBool           useAmat;
  union {
    struct {
      PCJacobiType type;
      PetscBool    useAbs, fixesDiagonal;
    } jacobi;
    struct {
      MatSORType type;
      PetscReal  omega;
      PetscInt   iterations, localIterations;
    } sor;
    struct {
      char               package[RPIPE_NAME_SIZE], ordering[RPIPE_NAME_SIZE];
      PetscInt           levels;
      MatFactorShiftType shiftType;
      PetscReal          shift, zeroPivot;
      MatFactorInfo      info;
    } factor;
    RPipeGAMGDescription gamg;
    PCASMType            schwarz;
    char                 hypre[RPIPE_NAME_SIZE];
  };
} RPipeDescription;

PetscBool      RPipeDescribesPC(const RPipeDescription *d, const char type[]);
PetscErrorCode RPipeDescribe(KSP ksp, RPipeDescription *d);
/* The options come first, if at all: they may hold more than a description does, but the description is what was in force. */
PetscErrorCode RPipeConfigureAs(const RPipeDescription *d, PetscBool fromOptions, KSP ksp);

#endif
