/* The life of an RPipe KSP. */
#ifndef RPIPE_CREATE_H
#define RPIPE_CREATE_H

#include "ksp/solver.h"

PetscErrorCode RPipeCreate(KSP ksp, const RPipeMethod *method, const RPipeLayer *const layers[RPIPE_LAYER_COUNT]);

#endif
