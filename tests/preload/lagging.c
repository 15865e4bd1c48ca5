/*
  Loaded with LD_PRELOAD, this makes each rank wait after MPI's start. Under srun, Open MPI 5 crashes if a message reaches a rank
  that is still in it (open-mpi/ompi#12495).
*/
#include <dlfcn.h>
#include <unistd.h>

typedef int Start(int *argc, char ***argv, int required, int *provided);
Start       MPI_Init_thread, PMPI_Init_thread;

int PMPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  const int error = ((Start *)dlsym(RTLD_NEXT, "PMPI_Init_thread"))(argc, argv, required, provided);

  usleep(500000);
  return error;
}

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  return PMPI_Init_thread(argc, argv, required, provided);
}
