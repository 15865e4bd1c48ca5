/* Loaded with LD_PRELOAD, this makes MPI_Abort() return, as MPICH's does when its daemon has gone. */
#include <mpi.h>

int MPI_Abort(MPI_Comm comm, int code)
{
  (void)comm, (void)code;
  return MPI_SUCCESS;
}
