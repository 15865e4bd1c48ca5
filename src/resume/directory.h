/* The state directory: whether it is safe to use, and which of its files each rank looks after. */
#ifndef RPIPE_DIRECTORY_H
#define RPIPE_DIRECTORY_H

#include <glob.h>
#include "redundancy/partners.h"

typedef struct {
  char       *name;                              /* as the user gave it */
  char       *path;                              /* absolute, since the program may change its working directory */
  PetscMPIInt rank;                              /* whose folder this process writes to */
  char        trouble[PETSC_MAX_PATH_LEN + 256]; /* the first reason why this rank cannot use it, for a warning; or empty */
} RPipeDirectory;

PetscErrorCode RPipeDirectoryOpen(const char name[], PetscMPIInt rank, RPipeDirectory *directory);
PetscErrorCode RPipeDirectoryClose(RPipeDirectory *directory);

/* Collective. The files that this rank looks after, for globfree(). */
PetscErrorCode RPipeDirectoryList(RPipeDirectory *directory, const RPipePartners *partners, glob_t *paths);

/* Whether a listed file is in this rank's folder. */
PetscBool RPipeDirectoryIsOwn(const RPipeDirectory *directory, const char path[]);
/* Opens a listed file, or returns -1. Says why if it is still there but not safe or not readable. */
int RPipeDirectoryOpenFile(const char path[], int flags);

/* Makes a new file in this rank's folder, and that folder if need be. Otherwise returns -1, and has noted the trouble. */
int  RPipeDirectoryCreateFile(RPipeDirectory *directory, const char name[], char path[PETSC_MAX_PATH_LEN]);
void RPipeDirectoryNoteError(RPipeDirectory *directory, int error);

/* The bytes of finished solves that a rank may store by default, if so many ranks share the directory. */
double RPipeDirectorySafeShare(const RPipeDirectory *directory, PetscInt ranks);

#endif
