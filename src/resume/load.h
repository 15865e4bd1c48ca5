/* Brings the parts of a stored entry, wherever they are, to the ranks that own their rows today. All of this is collective. */
#ifndef RPIPE_LOAD_H
#define RPIPE_LOAD_H

#include "resume/leftovers.h"

typedef struct {
  RPipeReplicas *replicas; /* the caller's, empty before and after */
  PetscBool      whole, ofVersion1;
  PetscBool      lacksCopies; /* some rank does not have all the parts that it would have written */
  RPipeBuffer   *own;         /* this rank's rows, or NULL on every rank if the layout has changed */
  RPipeSnapshot  snapshot;    /* only if some part had to move */
} RPipeLoaded;

PetscErrorCode RPipeLoad(KSP ksp, RPipeLeftovers *leftovers, const RPipeEntry *entry, RPipeLoaded *loaded);
/* The same from parts that are in the replicas already: the newest whole set whose count is below the one given. */
PetscErrorCode RPipeLoadFromReplicas(KSP ksp, PetscInt64 below, RPipeLoaded *loaded);
PetscErrorCode RPipeLoadedClear(RPipeLoaded *loaded);

PetscErrorCode RPipeLoadedProgress(KSP ksp, const RPipeLoaded *loaded, RPipeProgress *progress);
/* So many of x, p and r. The cursor of this rank's part is after them then. */
PetscErrorCode RPipeLoadedVectors(const RPipeLoaded *loaded, PetscInt64 count, RPipeSaved saved);
/* After the vectors. Gives the KSP the coefficients behind its eigenvalue estimates, if it wants them and they are there. */
PetscErrorCode RPipeLoadedEstimates(KSP ksp, const RPipeLoaded *loaded);

#endif
