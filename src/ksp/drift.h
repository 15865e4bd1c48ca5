/*
  How far pipelining has taken the solve from plain CG, and how much the system minds. share/doc/method.md has the measurements
  behind the limits. The steps' own reductions carry what is watched.
*/
#ifndef RPIPE_DRIFT_H
#define RPIPE_DRIFT_H

#include "ksp/solver.h"

/* Takes note of a step, and asks for a replacement in place of its update if the method must step down. */
void RPipeObserve(KSP ksp, const RPipeReport *report, PetscBool *needsReplacement);

/* Whether the drift calls for a replacement before its time. */
PetscBool RPipeHasDrifted(KSP ksp);

/* Whether x, r and p are what plain steps would have made, as they are after the first pipelined iteration too. */
PetscBool RPipeIsAsPlain(KSP ksp);

/* Collective, before a replacement. Steps down to a safer method if need be, and decides whether the direction is worth keeping. */
PetscErrorCode RPipeChooseMethod(KSP ksp);

#endif
