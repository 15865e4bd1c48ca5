/* Which ranks share a node. MPI_Comm_split_type() cannot tell, since recovery in place turns shared memory off on MPICH. */
#ifndef RPIPE_NODES_H
#define RPIPE_NODES_H

#include <stdbool.h>
#include "compat.h"

/* Collective. Gives the ranks of comm that can fail together, as one node does, the same number. */
PetscErrorCode RPipeGatherNodes(MPI_Comm comm, PetscInt64 node[]);

/* Collective on MPI_COMM_WORLD. Whether some node has more processes than cores. */
bool RPipeIsOversubscribed(void);

#endif
