/* Resume's two options. */
#ifndef RPIPE_RESUME_OPTIONS_H
#define RPIPE_RESUME_OPTIONS_H

#include "ksp/layer.h"

#define RPIPE_RESUME_NAME "Resume"

/* The layer's data starts with these. */
typedef struct {
  char     *directory;
  PetscReal limit; /* in megabytes, or PETSC_DEFAULT */
} RPipeResumeOptions;

PetscErrorCode RPipeResumeSetDefaults(KSP ksp, void *options);
PetscErrorCode RPipeResumeSetFromOptions(KSP ksp, void *options, RPipeOptionItems PetscOptionsObject);
PetscErrorCode RPipeResumeView(KSP ksp, void *options, PetscViewer viewer);

#endif
