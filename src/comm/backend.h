/* What a back end gives the rest of this folder. */
#ifndef RPIPE_BACKEND_H
#define RPIPE_BACKEND_H

#include <stdbool.h>
#include <mpi.h>

/* One MPI's way to go on after a death. A process is named by its rank in MPI_COMM_WORLD. */
typedef struct {
  const char *name;
  /* Tries the mechanism. Returns NULL if it works, or else what is missing. Sets *doubt to the name of an MPI that is untried. */
  const char *(*start)(const char **doubt);
  /* All processes, once start() has worked on each. May be NULL. */
  void (*prepare)(void);
  /* Adds to RPipeWorld.dead, and says whether another process has called for a repair. Cheap unless thorough. */
  bool (*poll)(bool thorough);
  /* All live processes: each entry becomes its maximum over them. False if a further death calls for a new try. */
  bool (*agree)(int votes[], int count);
  /* All live processes, after agree(): makes the members' communicator; the others get MPI_COMM_NULL. False as above. */
  bool (*form)(const int members[], int count, MPI_Comm *comm);
  /* Frees the processes that block in a call on comm which has failed here. May be NULL. */
  void (*revoke)(MPI_Comm comm);
  /* Starts a duplication that a death cannot wedge, if MPI_Comm_dup() is not one. May be NULL. */
  int (*duplicate)(MPI_Comm comm, MPI_Comm *made, MPI_Request *request);
  /* Takes the place of MPI_Finalize(). */
  int (*leave)(void);
} RPipeBackend;
extern const RPipeBackend RPipeHydraBackend, RPipeULFMBackend;

#endif
