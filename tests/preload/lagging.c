/*
  Loaded with LD_PRELOAD, this makes each rank wait until all have started MPI. Under srun, Open MPI 5 crashes if a message reaches
  a rank that is still starting (open-mpi/ompi#12495). PMIx's fence lets ranks through too early there, so they count in a file.
*/
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef int Start(int *argc, char ***argv, int required, int *provided);
Start       MPI_Init_thread, PMPI_Init_thread;

static void AwaitAllTasks(void)
{
  const char *tasks = getenv("SLURM_STEP_NUM_TASKS");
  char        path[4096];

  snprintf(path, sizeof path, "%s.started-%s.%s", getenv("SLURM_CONF"), getenv("SLURM_JOB_ID"), getenv("SLURM_STEP_ID"));
  const int file = open(path, O_WRONLY | O_CREAT | O_APPEND, 0600);

  if (!tasks || write(file, "+", 1) != 1) abort();
  while (lseek(file, 0, SEEK_END) < atoi(tasks)) usleep(1000);
  close(file);
}

int PMPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  const int error = ((Start *)dlsym(RTLD_NEXT, "PMPI_Init_thread"))(argc, argv, required, provided);

  if (!error) AwaitAllTasks();
  return error;
}

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided)
{
  return PMPI_Init_thread(argc, argv, required, provided);
}
