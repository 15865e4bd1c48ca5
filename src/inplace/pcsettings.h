/*
  How a preconditioner is configured, in plain bytes that another process can use. A new type of preconditioner gets a member
  of the union here, a branch in RPipePCGetSettings() and RPipePCSetSettings(), and its name in RPipePCIsCopiable().
*/
#ifndef RPIPE_PCSETTINGS_H
#define RPIPE_PCSETTINGS_H

#include "compat.h"

typedef struct {
  char      type[RPIPE_NAME_SIZE];
  PetscBool useAmat;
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
      char                package[RPIPE_NAME_SIZE];
      PetscInt            levels;
      MatFactorShiftType  shiftType;
      PetscReal           shift, zeroPivot;
      RPipeFactorSettings hidden;
    } factor;
    RPipeGAMGSettings gamg;
    PCASMType         schwarz;
    char              hypre[RPIPE_NAME_SIZE];
  };
} RPipePCSettings;

/* Whether the settings and the options are enough to make this preconditioner again. */
PetscErrorCode RPipePCIsCopiable(PC pc, PetscBool *copiable);

PetscErrorCode RPipePCGetSettings(PC pc, RPipePCSettings *settings);
PetscBool      RPipePCSettingsAreOf(const RPipePCSettings *settings, PCType type);

/* The type is set first, and apart, since the options may be read between the two. */
PetscErrorCode RPipePCSetTypeFromSettings(PC pc, const RPipePCSettings *settings);
PetscErrorCode RPipePCSetSettings(PC pc, const RPipePCSettings *settings);

/* None, unless the preconditioner is made of blocks that each lie on one rank; and none, unless it is GAMG. */
PetscErrorCode RPipeGetBlockSolvers(PC pc, PetscInt *count, KSP **solvers);
PetscErrorCode RPipeCountLevels(PC pc, PetscInt *count);

#endif
