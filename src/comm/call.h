/* The bounds of an MPI call, as the rank's parent sees them, and the way out of a library that ignores the call's error. */
#ifndef RPIPE_CALL_H
#define RPIPE_CALL_H

#include <stdbool.h>
#include <mpi.h>

bool RPipeCallBegin(bool isPoll);
void RPipeCallEnd(const bool *isPoll);

/* The rest of the enclosing block is one call. */
#define RPIPE_IN_CALL(isPoll) const bool inCall_ __attribute__((cleanup(RPipeCallEnd), unused)) = RPipeCallBegin(isPoll)

/* stale.c. A call on an object from before a recovery would wait for a dead rank for ever, so it ends the job. */
void RPipeRefuseStaleComm(MPI_Comm comm);
void RPipeRefuseStaleRequest(MPI_Request request);
void RPipeTrackRequest(MPI_Request request, MPI_Comm comm);
void RPipeForgetRequest(MPI_Request request);

/* While a replacement is expected in KSPRPipeRefresh(), where the others wait for it, a long wait elsewhere ends the job. */
#define RPIPE_STRAYING "a replacement has taken another path through the program than the others; it must go straight to KSPRPipeRefresh()"
void RPipeExpectRefresh(bool expected);
void RPipeRefuseStraying(double waited);

#endif
