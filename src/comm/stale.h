/* After a recovery the application may still hold objects from before it. A call on one would wait for a dead rank for ever. */
#ifndef RPIPE_STALE_H
#define RPIPE_STALE_H

#include <mpi.h>

void RPipeRefuseStaleComm(MPI_Comm comm);
void RPipeRefuseStaleRequest(MPI_Request request);
void RPipeTrackRequest(MPI_Request request, MPI_Comm comm);
void RPipeForgetRequest(MPI_Request request);

#endif
