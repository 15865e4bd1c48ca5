/* Whether the products of a solve carry copies. They are sent only if a reconstruction may use them. */
#ifndef RPIPE_STRATEGY_H
#define RPIPE_STRATEGY_H

#include "ksp/solver.h"

/* A reconstruction of so few flops, about a tenth of a second, is allowed however early in the solve. */
#define RPIPE_FREE_FLOPS 3e8

/* Collective, once the terms are set. */
PetscErrorCode RPipeChooseStrategy(KSP ksp, PetscBool *reconstructs);

#endif
