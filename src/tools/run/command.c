/* The command and the environment that this MPI needs. */
#include <limits.h>
#include <mpi.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "tools/run/run.h"

#if defined(OPEN_MPI)
  #include <mpi-ext.h>
const bool MPI_IS_OPEN_MPI = true;
#else
const bool MPI_IS_OPEN_MPI = false;
#endif

const char *WhyNotInPlace(void)
{
#if defined(OMPI_HAVE_MPIX_COMM_GET_FAILED) || defined(MPICH_VERSION)
  return NULL;
#else
  return "this MPI cannot recover in place, which needs MPICH or Open MPI 5; use --restarts";
#endif
}

static char **words;
static size_t wordCount;

static void Add(const char *word)
{
  char **longer = realloc(words, (wordCount + 2) * sizeof(char *));

  if (!longer) Die(1, "cannot allocate");
  words              = longer;
  words[wordCount++] = (char *)word;
  words[wordCount]   = NULL;
}

#define ADD(...) AddAll((const char *const[]){__VA_ARGS__, NULL})
static void AddAll(const char *const list[])
{
  while (*list) Add(*list++);
}

static __attribute__((format(printf, 1, 2))) char *Text(const char format[], ...)
{
  char   *text;
  va_list arguments;

  va_start(arguments, format);
  if (vasprintf(&text, format, arguments) < 0) Die(1, "cannot allocate"); /* NOLINT(clang-analyzer-valist.Uninitialized): started above */
  va_end(arguments);
  return text;
}

static const char *Inherited(const char name[], const char fallback[])
{
  return getenv(name) ? getenv(name) : fallback;
}

static void Export(const char name[], const char value[])
{
  setenv(name, value, 1);
  if (MPI_IS_OPEN_MPI) ADD("-x", name); /* Hydra passes everything on */
}

static bool OnOneMachine(const Job *job)
{
  static const char *const hostLists[] = {"SLURM_JOB_ID", "PBS_NODEFILE", "LSB_JOBID", "PE_HOSTFILE", "HYDRA_HOST_FILE", NULL};

  for (const char *const *name = hostLists; *name; name++)
    if (getenv(*name)) return false;
  return !job->hosts && !*job->mpiexecArguments;
}

static void AddOpenMPIFlags(const Job *job)
{
  if (job->hosts) ADD("--host", job->hosts);
  if (OnOneMachine(job)) ADD("--oversubscribe");
  if (geteuid() == 0) ADD("--allow-run-as-root");
  if (!job->inPlace || WhyNotInPlace()) return;
  ADD("--with-ft", "ulfm", "--mca", "async_mpi_finalize", "1"); /* a fence in MPI_Finalize() can wait for the dead */
  setenv("OMPI_MCA_btl", "self,tcp", 0);                        /* a death can wedge a shared-memory queue */
  if (OnOneMachine(job)) setenv("OMPI_MCA_btl_tcp_if_include", "lo", 0);
  else setenv("OMPI_MCA_coll", "^han,cuda", 0); /* these are not fault tolerant */
}

static void AddHydraFlags(const Job *job)
{
  if (job->hosts) ADD("-hosts", job->hosts);
  /*
    UCX shakes hands before a message of over 8 kB, which takes longer than a small product and its copies together. In shared
    memory the receiver then reads the sender's vector directly, which slows the sender's next write to it.
  */
  if (job->inPlace || OnOneMachine(job)) setenv("UCX_RNDV_THRESH", job->inPlace ? "256k" : "16m", 0);
  if (!job->inPlace || WhyNotInPlace()) return;
  ADD("-disable-auto-cleanup");
  /* A death can wedge a shared-memory queue. */
  setenv("UCX_TLS", "self,tcp", 1);
  setenv("MPIR_CVAR_NOLOCAL", "1", 1);
  unsetenv("MPIR_CVAR_ENABLE_FT"); /* it asserts */
  if (!OnOneMachine(job)) return;
  ADD("-iface", "lo");
  setenv("UCX_NET_DEVICES", "lo", 1);
}

void ExecuteMpiexec(const Job *job, int restart, const char token[])
{
  char *self = realpath("/proc/self/exe", NULL), *directory, *library;

  if (!self) Die(1, "cannot find its own path");
  directory = Text("%.*s", (int)(strrchr(self, '/') - self), self);
  library   = realpath(Text("%s/../lib/librpipe.so", directory), NULL);
  if (!library) Die(1, Text("cannot find %s/../lib/librpipe.so", directory));

  Add(RPIPE_MPIEXEC);
  if (MPI_IS_OPEN_MPI) AddOpenMPIFlags(job);
  else AddHydraFlags(job);
  Export("PATH", Text("%s:%s", Inherited("PATH", "/usr/bin:/bin"), directory));
  /* PETSc takes the name of the registration function from the file's name, so it gets the one without a version. */
  Export("PETSC_OPTIONS",
         Text("-dll_prepend \"%.*s/librpipe.so\" %s", (int)(strrchr(library, '/') - library), library, Inherited("PETSC_OPTIONS", "")));
  Export(RPIPE_ENV_IN_PLACE, job->inPlace ? "1" : "0");
  Export(RPIPE_ENV_SPARES, Text("%d", job->spares));
  Export(RPIPE_ENV_TIMEOUT, Text("%d", job->timeout));
  Export(RPIPE_ENV_RESTART, Text("%d", restart));
  if (job->stateDirectory) Export(RPIPE_ENV_STATE_DIR, job->stateDirectory);
  if (getenv("RPIPE_TERMINAL")) Export("RPIPE_TERMINAL", "1");
  AddAll((const char *const *)job->mpiexecArguments);
  ADD("-n", Text("%d", job->workers + job->spares), self, WATCH_FLAG, token);
  /* mpiexec takes a lone colon as the start of another program. The rank's parent removes the prefix. */
  for (char **word = job->program; *word; word++) Add(Text("=%s", *word));
  execv(words[0], words);
  Die(127, Text("cannot run %s", words[0]));
}
