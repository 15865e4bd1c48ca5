/* Loaded with LD_PRELOAD, this keeps MPICH from hanging in MPI_Finalize() under a plain launcher: UCX closes no connection. */
#include <stddef.h>

void *ucp_disconnect_nb(void *endpoint);

void *ucp_disconnect_nb(void *endpoint)
{
  (void)endpoint;
  return NULL;
}
