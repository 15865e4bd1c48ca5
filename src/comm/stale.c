#include <search.h>
#include "comm/call.h"
#include "comm/process.h"

typedef struct {
  MPI_Request request;
  int         epoch;
} Persistent;

static const double STRAYING_SECONDS = 8; /* less than rpipe-run gives a job that only waits */

static void *persistents;
static int   checkedKey = MPI_KEYVAL_INVALID;

static _Noreturn void Refuse(void)
{
  RPipeWorldGiveUp("the program used a communicator or a PETSc object from before a failure; only what KSPRPipeRefresh() returns "
                   "and what is made on the new PETSC_COMM_WORLD is alive");
}

/* A communicator is fit if all of its members are still workers. An attribute remembers the epoch in which that held. */
void RPipeRefuseStaleComm(MPI_Comm comm)
{
  const intptr_t epoch = RPipeWorld.repair.epoch;
  MPI_Group      members, workers, others;
  void          *checked;
  int            known, strangers;

  if (!epoch || comm == MPI_COMM_NULL) return;
  if (checkedKey == MPI_KEYVAL_INVALID) PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, MPI_COMM_NULL_DELETE_FN, &checkedKey, NULL);
  if (PMPI_Comm_get_attr(comm, checkedKey, &checked, &known) || (known && (intptr_t)checked == epoch)) return;
  PMPI_Comm_group(comm, &members);
  PMPI_Comm_group(RPipeWorld.workers, &workers);
  PMPI_Group_difference(members, workers, &others);
  PMPI_Group_size(others, &strangers);
  if (strangers) Refuse();
  if (others != MPI_GROUP_EMPTY) PMPI_Group_free(&others);
  PMPI_Group_free(&workers);
  PMPI_Group_free(&members);
  PMPI_Comm_set_attr(comm, checkedKey, (void *)epoch);
}

static int CompareRequests(const void *left, const void *right)
{
  return memcmp(&((const Persistent *)left)->request, &((const Persistent *)right)->request, sizeof(MPI_Request));
}

static Persistent *Find(MPI_Request request)
{
  const Persistent key  = {.request = request};
  Persistent     **node = tfind(&key, &persistents, CompareRequests);

  return node ? *node : NULL;
}

/* MPI_Start() names no communicator, so persistent requests are remembered with the epoch that made them. */
void RPipeTrackRequest(MPI_Request request, MPI_Comm comm)
{
  Persistent *entry;
  int         size;

  RPipeForgetRequest(request);
  if (!RPipeWorld.backend || PMPI_Comm_size(comm, &size) || size == 1) return;
  entry  = RPipeWorldAllocate(1, sizeof *entry);
  *entry = (Persistent){request, RPipeWorld.repair.epoch};
  if (!tsearch(entry, &persistents, CompareRequests)) free(entry);
}

void RPipeForgetRequest(MPI_Request request)
{
  Persistent *entry = Find(request);

  if (entry) tdelete(entry, &persistents, CompareRequests);
  free(entry);
}

void RPipeRefuseStaleRequest(MPI_Request request)
{
  const Persistent *entry = RPipeWorld.repair.epoch ? Find(request) : NULL;

  if (entry && entry->epoch != RPipeWorld.repair.epoch) Refuse();
}

static bool expectsRefresh;

void RPipeExpectRefresh(bool expected)
{
  expectsRefresh = expected;
}

void RPipeRefuseStraying(double waited)
{
  if (expectsRefresh && waited > STRAYING_SECONDS) RPipeWorldGiveUp(RPIPE_STRAYING);
}
