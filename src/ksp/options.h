/* The solver's options, with their setters and getters. */
#ifndef RPIPE_OPTIONS_H
#define RPIPE_OPTIONS_H

#include "ksp/solver.h"

PetscErrorCode KSPSetFromOptions_RPipe(KSP ksp, RPipeOptionItems PetscOptionsObject);
PetscErrorCode RPipeCreateLocalKSP(KSP ksp, KSP *local);

/* The start of a setter and of a getter: both declare rp. */
#define RPIPE_BEGIN_SETTER(ksp) \
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1); \
  KSP_RPipe *rp = RPipeData(ksp); \
  if (!rp) PetscFunctionReturn(PETSC_SUCCESS)

#define RPIPE_BEGIN_GETTER(ksp, result) \
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1); \
  PetscAssertPointer(result, 2); \
  KSP_RPipe *rp = RPipeData(ksp); \
  PetscCheck(rp, PetscObjectComm((PetscObject)(ksp)), PETSC_ERR_ARG_WRONG, "The KSP has type %s, which is not one of RPipe's", \
             ((PetscObject)(ksp))->type_name ? ((PetscObject)(ksp))->type_name : "(none)")

#endif
