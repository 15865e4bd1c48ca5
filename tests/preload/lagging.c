/*
  Loaded with LD_PRELOAD, this makes each rank wait until all have started MPI. Under srun, Open MPI 5 crashes if a message reaches
  a rank that is still starting (open-mpi/ompi#12495).
*/
#include <dlfcn.h>
#include <stddef.h>

typedef int Start(int *argc, char ***argv, int required, int *provided);
typedef int Fence(const void *processes, size_t count, const void *hints, size_t hintCount);
Start       MPI_Init_thread, PMPI_Init_thread;

int PMPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  const int error = ((Start *)dlsym(RTLD_NEXT, "PMPI_Init_thread"))(argc, argv, required, provided);

  return error ? error : ((Fence *)dlsym(RTLD_NEXT, "PMIx_Fence"))(NULL, 0, NULL, 0);
}

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  return PMPI_Init_thread(argc, argv, required, provided);
}
