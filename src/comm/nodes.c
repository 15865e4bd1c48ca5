#include <unistd.h>
#include <zlib.h>
#include "comm/nodes.h"
#include "comm/process.h"

static PetscInt64 HashOfHost(const char *detail)
{
  char name[512] = "";
  int  length;

  gethostname(name, 255); /* not MPI's name for it, which in a tunnelled launch can be that of mpiexec's host */
  length = (int)strlen(name);
  length += snprintf(name + length, 256, "/%.250s", detail ? detail : "");
  return (PetscInt64)(crc32(0, (const Bytef *)name, length) << 31 ^ adler32(1, (const Bytef *)name, length));
}

PetscErrorCode RPipeGatherNodes(MPI_Comm comm, PetscInt64 node[])
{
  /* Hydra can run several of its hosts under one host name. */
  const char *detail = getenv(RPIPE_ENV_NODE) ? getenv(RPIPE_ENV_NODE) : getenv("MPIR_CVAR_CH3_INTERFACE_HOSTNAME");
  PetscInt64  own    = HashOfHost(detail);

  PetscFunctionBegin;
  PetscCallMPI(MPI_Allgather(&own, 1, MPIU_INT64, node, 1, MPIU_INT64, comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool RPipeIsOversubscribed(void)
{
  PetscInt64 *hosts = RPipeWorldAllocate(RPipeWorld.size, sizeof(PetscInt64)), own = HashOfHost(NULL);
  long        cores = sysconf(_SC_NPROCESSORS_ONLN), neighbours = 0;
  int         oversubscribed;

  PMPI_Allgather(&own, 1, MPI_INT64_T, hosts, 1, MPI_INT64_T, MPI_COMM_WORLD);
  for (int process = 0; process < RPipeWorld.size; process++) neighbours += hosts[process] == own;
  free(hosts);
  oversubscribed = neighbours > cores;
  PMPI_Allreduce(MPI_IN_PLACE, &oversubscribed, 1, MPI_INT, MPI_MAX, MPI_COMM_WORLD);
  return oversubscribed;
}
