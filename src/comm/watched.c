/* What any program does for rpipe-run, whether or not it calls RPipeInitialize(). */
#include "comm/process.h"
#include "comm/signals.h"

/* rpipe-run cannot see what a script will run. This comes before MPI_Init() only in a program that is linked with RPipe. */
static __attribute__((constructor)) void TakeOfferedTransport(void)
{
  const char *offer = getenv(RPIPE_ENV_TRANSPORT);
  char       *settings, *rest;
  int         initialized;

  if (!offer || PMPI_Initialized(&initialized) || initialized || !(settings = strdup(offer))) return;
  for (char *name = strtok_r(settings, "=", &rest), *value; name && (value = strtok_r(NULL, " ", &rest)); name = strtok_r(NULL, "=", &rest))
    setenv(name, value, 1);
  free(settings);
}

static bool inEveryProcess; /* PETSc runs in all of MPI_COMM_WORLD */

/* MPI_Finalize() begins by deleting the attributes of MPI_COMM_SELF, so this runs even where it cannot be wrapped. */
static int OnFinalize(MPI_Comm comm, int key, void *value, void *unused)
{
  (void)comm, (void)key, (void)value, (void)unused;
  if (RPipeWorld.started) return MPI_SUCCESS;
  if (inEveryProcess && (getenv(RPIPE_ENV_NODE_TIMEOUT) || getenv("UCX_TLS"))) RPipeHydraMeetBeforeFinalize();
  RPipeWorld.status->phase = RPIPE_PHASE_UNPROTECTED;
  return MPI_SUCCESS;
}

static void AwaitFinalize(void)
{
  static int key = MPI_KEYVAL_INVALID;
  int        all, petscs;

  if (key != MPI_KEYVAL_INVALID) return;
  PMPI_Comm_size(MPI_COMM_WORLD, &all);
  PMPI_Comm_size(PETSC_COMM_WORLD, &petscs);
  inEveryProcess = all == petscs;
  if (!PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, OnFinalize, &key, NULL)) PMPI_Comm_set_attr(MPI_COMM_SELF, key, NULL);
}

void RPipeWorldSetInPetsc(PetscBool inPetsc)
{
  const bool watched = RPipeMapStatus();

  if (!RPipeWorld.backend) RPipeWorld.status->phase = inPetsc ? RPIPE_PHASE_IN_PETSC : RPIPE_PHASE_UNPROTECTED;
  if (!watched || !inPetsc) return;
  RPipeDieOfSignals();
  if (!RPipeWorld.started) AwaitFinalize();
}
