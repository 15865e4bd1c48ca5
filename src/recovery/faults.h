/* The failures that -ksp_rpipe_fail asks for. */
#ifndef RPIPE_FAULTS_H
#define RPIPE_FAULTS_H

#include "compat.h"

/* One rank's part in a failure. The ranks that fail together have the same event. */
typedef struct {
  PetscInt  event, rank, iteration;
  PetscInt  solve; /* counted from 1; 0 is the first solve that gets so far */
  PetscBool fired;
} RPipeFault;

typedef struct {
  char       *text;
  RPipeFault *list;
  PetscInt    count;
} RPipeFaults;

/* Parses RANK[+RANK...]@ITERATION[/SOLVE][,...], with ranks below size. After an error the faults are as they were. */
PetscErrorCode RPipeFaultsSet(RPipeFaults *faults, MPI_Comm comm, const char text[], PetscMPIInt size);
PetscErrorCode RPipeFaultsClear(RPipeFaults *faults);

PetscBool RPipeFaultsArePending(const RPipeFaults *faults);

/* Fires the first event that is due. Returns how many of the size ranks it strikes, and writes their names. */
PetscInt RPipeFaultsFire(RPipeFaults *faults, PetscInt solve, PetscInt iteration, PetscMPIInt rank, PetscMPIInt size, PetscBool *struck,
                         char names[], size_t namesSize);

#endif
