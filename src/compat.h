/* What differs between the PETSc releases that RPipe builds with. */
#ifndef RPIPE_COMPAT_H
#define RPIPE_COMPAT_H

#include <petscsys.h>

#if PETSC_VERSION_LT(3, 19, 0)
  #define PETSC_SUCCESS 0
#endif

#if PETSC_VERSION_LT(3, 20, 0)
  #define PetscAssertPointer PetscValidPointer
#endif

#if PETSC_VERSION_LT(3, 23, 0)
typedef PetscOptionItems *RPipeOptionItems;
#else
typedef PetscOptionItems RPipeOptionItems;
#endif

#endif
