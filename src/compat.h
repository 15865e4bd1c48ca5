/* What differs between the PETSc releases that RPipe builds with. */
#ifndef RPIPE_COMPAT_H
#define RPIPE_COMPAT_H

#include <petscsys.h>

#if PETSC_VERSION_LT(3, 19, 0)
  #define PETSC_SUCCESS 0
#endif

#if PETSC_VERSION_LT(3, 20, 0)
  #define PCGAMGSetParallelCoarseGridSolve PCGAMGSetUseParallelCoarseGridSolve
  #define PetscAssertPointer               PetscValidPointer
  #define PetscLogIsActive(active)         (*(active) = (PetscBool)(PetscLogPLB != NULL), PETSC_SUCCESS)
#endif

/* The releases for which the heads in ksp/description.h were checked against PETSc's source. */
#define RPIPE_KNOWS_PRIVATE_HEADS PETSC_VERSION_LT(3, 23, 0)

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

#endif
