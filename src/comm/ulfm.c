/* The back end for native ULFM, as in Open MPI 5: revoke, shrink and agree. */
#include "comm/process.h"
#include "comm/wait.h"
#if defined(OPEN_MPI)
  #include <mpi-ext.h>
#endif

#if defined(OMPI_HAVE_MPIX_COMM_GET_FAILED)
static const char *Start(PETSC_UNUSED const char **doubt)
{
  int *enabled, known = 0, vote = 1;

  PMPI_Comm_get_attr(MPI_COMM_WORLD, MPIX_FT, &enabled, &known);
  if (!known || !*enabled) return "start it with rpipe-run, which turns on Open MPI's ULFM (--with-ft ulfm)";
  return MPIX_Comm_agree(RPipeWorld.control, &vote) || !vote ? "MPIX_Comm_agree() does not work" : NULL;
}

static void ReadFailed(void)
{
  MPI_Group failed, everyone;
  int       count;

  /* Until a death is acknowledged, it fails every probe for a message from any source. */
  PMPI_Comm_size(RPipeWorld.control, &count);
  if (MPIX_Comm_ack_failed(RPipeWorld.control, count, &count) || !count) return;
  if (MPIX_Comm_get_failed(RPipeWorld.control, &failed)) return;
  PMPI_Comm_group(MPI_COMM_WORLD, &everyone);
  PMPI_Group_size(failed, &count);
  for (int i = 0, process; i < count; i++) {
    PMPI_Group_translate_ranks(failed, 1, &i, everyone, &process);
    RPipeMarkDead(process);
  }
  PMPI_Group_free(&everyone);
  PMPI_Group_free(&failed);
}

static bool Poll(bool thorough)
{
  int revoked = 0;

  if (thorough) ReadFailed();
  MPIX_Comm_is_revoked(RPipeWorld.control, &revoked);
  return revoked;
}

static void Revoke(MPI_Comm comm)
{
  MPIX_Comm_revoke(comm);
}

/* A collective may fail on some processes only. This gives all of them one verdict. */
static bool SucceededEverywhere(int error)
{
  int succeeded = !error;

  if (error) Revoke(RPipeWorld.control);
  error = MPIX_Comm_agree(RPipeWorld.control, &succeeded);
  RPipeGuardEnd();
  return !error && succeeded;
}

/*
  A death while Open MPI 5.0 makes a communicator leaves its allocator of context ids locked against all parents with a higher id,
  and a shrink would spin for ever. MPI_COMM_SELF's id is lower, and its success unlocks the allocator.
*/
static void UnlockContextIds(void)
{
  MPI_Comm unused;

  if (!PMPI_Comm_dup(MPI_COMM_SELF, &unused)) PMPI_Comm_free(&unused);
}

/* Another process may be in a long computation, so only the job's timeout applies. */
static void AwaitEveryone(void)
{
  int unused = 1;

  RPipeGuardBegin("a repair");
  MPIX_Comm_agree(RPipeWorld.control, &unused);
  RPipeGuardEnd();
}

static bool Agree(int votes[], int count)
{
  MPI_Comm survivors;

  Revoke(RPipeWorld.control);
  AwaitEveryone();
  RPipeGuardBeginWithin("a repair", RPIPE_STEP_SECONDS);
  UnlockContextIds();
  if (MPIX_Comm_shrink(RPipeWorld.control, &survivors)) RPipeWorldGiveUp("MPIX_Comm_shrink() failed in the middle of a repair");
  RPipeWorld.control = survivors;
  PMPI_Comm_set_errhandler(survivors, MPI_ERRORS_RETURN);
  return SucceededEverywhere(PMPI_Allreduce(MPI_IN_PLACE, votes, count, MPI_INT, MPI_MAX, survivors));
}

static bool Form(const int members[], int count, MPI_Comm *comm)
{
  const int rank = RPipeWorldFindSelf(members, count);

  RPipeGuardBeginWithin("a repair", RPIPE_STEP_SECONDS);
  return SucceededEverywhere(PMPI_Comm_split(RPipeWorld.control, rank == MPI_UNDEFINED ? MPI_UNDEFINED : 0, rank, comm));
}

const RPipeBackend RPipeULFMBackend = {
  .name = "ULFM", .start = Start, .poll = Poll, .agree = Agree, .form = Form, .revoke = Revoke, .leave = PMPI_Finalize};
#else
static const char *Start(PETSC_UNUSED const char **doubt)
{
  return "this Open MPI has no ULFM, which came with version 5; use rpipe-run --restarts";
}

const RPipeBackend RPipeULFMBackend = {.name = "ULFM", .start = Start};
#endif
