/* These sit between RPipe's wrappers and MPI, so they delay PETSc's solvers and ours alike. The wrappers must not be polling. */
#include <dlfcn.h>
#include <mpi.h>
#include "delay.h"

double ReductionDelay;

static MPI_Request delayed = MPI_REQUEST_NULL;
static double      due;

#define NEXT(Name) \
  static __typeof__(Name) *next; \
  if (!next) *(void **)&next = dlsym(RTLD_NEXT, #Name)

static void SpinUntil(double time)
{
  while (PMPI_Wtime() < time) continue;
}

int PMPI_Allreduce(const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm)
{
  NEXT(PMPI_Allreduce);
  const double end   = PMPI_Wtime() + ReductionDelay;
  const int    error = next(send, recv, count, type, op, comm);

  SpinUntil(end);
  return error;
}

int PMPI_Iallreduce(const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm, MPI_Request *request)
{
  NEXT(PMPI_Iallreduce);
  due             = PMPI_Wtime() + ReductionDelay;
  const int error = next(send, recv, count, type, op, comm, request);

  delayed = *request;
  return error;
}

int PMPI_Wait(MPI_Request *request, MPI_Status *status)
{
  NEXT(PMPI_Wait);
  const int isDelayed = *request == delayed, error = next(request, status);

  if (!isDelayed) return error;
  delayed = MPI_REQUEST_NULL;
  SpinUntil(due);
  return error;
}
