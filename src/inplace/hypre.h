/* hypre ignores MPI's errors: after a death it would go on with garbage, spin, or free the buffers of requests that are still open. */
#ifndef RPIPE_HYPRE_H
#define RPIPE_HYPRE_H

#include "compat.h"

/* Both do nothing for another type of preconditioner. From now on, a death abandons an application of this one. */
PetscErrorCode RPipeHypreGuardApply(PC pc);

/* Until RPipeWorldSetFragile(NULL), a death ends the job: the set-up receives into its stack, so it cannot be abandoned. */
PetscErrorCode RPipeHypreGuardSetUp(PC pc);

#endif
