/* State files of version 1, which are only read. Each holds one part of a checkpoint, and names its solve by a fingerprint. */
#ifndef RPIPE_VERSION1_H
#define RPIPE_VERSION1_H

#include "resume/trial.h"

typedef struct RPipeOldFiles RPipeOldFiles;

/* Collective. *files is NULL on every rank if none has such a file among its paths. */
PetscErrorCode RPipeOldFilesSurvey(MPI_Comm comm, const glob_t *paths, RPipeOldFiles **files);
PetscErrorCode RPipeOldFilesDestroy(RPipeOldFiles **files);

/*
  Collective. Puts a checkpoint of today's solve, if there is one, to the trial, and makes its files the store's if it passes.
  number counts the process's solves with a state directory, from 1.
*/
PetscErrorCode RPipeOldFilesTry(RPipeOldFiles *files, RPipeTrial *trial, PetscInt64 number, RPipeStore *store);

#endif
