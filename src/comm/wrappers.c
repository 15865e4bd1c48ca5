/*
  MPI's blocking calls, redone as polls that a death can end. Through the profiling interface they also serve PETSc and the
  application. Until RPipeInitialize() finds a use for them they pass straight through.

  An interrupted request is abandoned, not cancelled, so its buffers must stay alive. PETSc frees nothing while an error
  unwinds it, which takes care of the heap. Small results may be on the stack, so they are received in a bounce buffer.
*/
#include "comm/call.h"
#include "comm/notice.h"
#include "comm/process.h"

#define EXPORT       __attribute__((visibility("default")))
#define BOUNCE_BYTES 4096

/* The start of a wrapper. */
#define PASS_OR_WATCH(original, isPoll) \
  if (!RPipeWorld.polling) return original; \
  RPIPE_IN_CALL(isPoll)

/* Fails the call if a death is known, and ends the job if comm is from before one. */
static int Enter(MPI_Comm comm)
{
  if (RPipeInterrupt(false)) return MPI_ERR_OTHER;
  RPipeRefuseStaleComm(comm);
  return MPI_SUCCESS;
}

/* The body of a blocking call, given its nonblocking test, which sets done. */
#define POLL(test) \
  RPipeWait wait = {0}; \
  int       done = 0, error = Enter(MPI_COMM_NULL); \
  while (!error && !(error = RPipeExplain(test)) && !done) { \
    RPipeRefuseStraying(wait.waited); \
    error = RPipeKeepWaiting(&wait); \
  } \
  return error

static int Await(MPI_Request *request, MPI_Status *status)
{
  POLL(PMPI_Test(request, &done, status));
}

typedef struct {
  void        *original, *buffer; /* the same unless the result bounces */
  int          count, size;       /* of the result's elements, and the bytes of data in each */
  bool         dense;
  MPI_Datatype type;
  MPI_Request  request;
} Call;

static _Thread_local char *bounce;

static Call BeginCall(void *result, MPI_Count count, MPI_Datatype type)
{
  Call     call = {.original = result, .buffer = result, .type = type};
  MPI_Aint lower, extent, trueLower, trueExtent;

  if (!result || result == MPI_IN_PLACE || count <= 0 || count > BOUNCE_BYTES || type == MPI_DATATYPE_NULL) return call;
  if (PMPI_Type_get_extent(type, &lower, &extent) || PMPI_Type_get_true_extent(type, &trueLower, &trueExtent)) return call;
  const MPI_Count span = (count - 1) * extent + trueExtent;

  if (trueLower || extent <= 0 || span > BOUNCE_BYTES || PMPI_Type_size(type, &call.size)) return call;
  if (call.size <= 0 || count * call.size > span) return call;
  if (!bounce) bounce = RPipeWorldAllocate(1, BOUNCE_BYTES);
  call.count  = (int)count;
  call.dense  = call.size == extent && call.size == trueExtent;
  call.buffer = memcpy(bounce, result, (size_t)span);
  return call;
}

/* Writes only the elements that arrived, and not their holes: another request may have filled the rest meanwhile. */
static void CopyBack(const Call *call, int count)
{
  char packed[BOUNCE_BYTES];
  int  bytes = 0, position = 0;

  if (call->dense) memcpy(call->original, call->buffer, (size_t)count * (size_t)call->size);
  else if (count && !PMPI_Pack(call->buffer, count, call->type, packed, BOUNCE_BYTES, &bytes, MPI_COMM_SELF))
    PMPI_Unpack(packed, bytes, &position, call->original, count, call->type, MPI_COMM_SELF);
}

/* started is what the nonblocking twin returned. Only a receive from one rank has a status, and may be short. */
static int EndCall(Call *call, PETSC_UNUSED MPI_Comm comm, int started, MPI_Status *status)
{
  const int error = RPipeExplain(started) ? started : Await(&call->request, status ? status : MPI_STATUS_IGNORE);
  int       bytes = call->count * call->size;

#if defined(MPICH) /* whose MPI_Test() passes the communicator's error handler by */
  if (error && !started && !RPipeWorld.interrupted) PMPI_Comm_call_errhandler(comm, error);
#endif
  if (call->buffer == call->original || started) return error;
  if (error && RPipeWorld.interrupted) {
    bounce = NULL; /* the abandoned request keeps it */
    return error;
  }
  if (status && !error) PMPI_Get_count(status, MPI_BYTE, &bytes);
  CopyBack(call, (bytes + call->size - 1) / call->size);
  return error;
}

/* A status of ours, if the caller wants none. */
#define OWN_STATUS(status) ((status) == MPI_STATUS_IGNORE ? &(MPI_Status){0} : (status))

/* A call between two groups is guarded, not polled: its counts mean other things, and MPICH 4.0's MPI_Ibcast() gets it wrong. */
static bool IsOneGroup(MPI_Comm comm)
{
  int inter = 1;

  return comm != MPI_COMM_NULL && !PMPI_Comm_test_inter(comm, &inter) && !inter;
}

/* On a periodic grid with two ranks in a direction, Open MPI's nonblocking exchange swaps the two neighbours' data. */
static bool IsGraph(MPI_Comm comm)
{
  int topology = MPI_CART;

  return comm != MPI_COMM_NULL && !PMPI_Topo_test(comm, &topology) && topology != MPI_CART;
}

static long Size(MPI_Comm comm)
{
  int size = 0;

  PMPI_Comm_size(comm, &size);
  return size;
}

static int Rank(MPI_Comm comm)
{
  int rank = MPI_UNDEFINED;

  PMPI_Comm_rank(comm, &rank);
  return rank;
}

/*
  Most ways to make a communicator have no nonblocking form. The first barrier waits for the slowest rank, and may let some through
  although a rank has died in it. The second takes microseconds, which keeps the time in which a death can wedge the call short.
  After a repair, what was abandoned may have left MPI's allocator of context ids stuck, so then there is a time limit too.
*/
static int BeginGuarded(MPI_Comm comm, const char name[])
{
  int error = (MPI_Barrier)(comm);

  if (!error) error = (MPI_Barrier)(comm);
  if (!error) RPipeGuardBeginWithin(name, RPipeWorld.repair.epoch ? RPIPE_STEP_SECONDS : HUGE_VAL);
  return error;
}

static int EndGuarded(MPI_Comm comm, const char name[], int error)
{
  const RPipeBackend *backend = RPipeWorld.backend;

  RPipeGuardEnd();
  if (!RPipeExplain(error) || !RPipeWorld.interrupted) return error;
  /* The other ranks are still in the call, and MPICH may have left receives that point into this stack. */
  if (!backend->revoke) RPipeWorldGiveUp("a process died during %s", name);
  backend->revoke(comm);
  return error;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): these macros take whole parameter lists */
#define LIST(...) __VA_ARGS__

#define GUARD(Name, arguments) \
  do { \
    const int error = BeginGuarded(comm, "MPI_" #Name "()"); \
    return error ? error : EndGuarded(comm, "MPI_" #Name "()", PMPI_##Name arguments); \
  } while (0)

/*
  Defines a blocking call by its nonblocking twin. The parameters name their result recv and their communicator comm.
  The parentheses around the name keep PETSc's logging macros of the same name away.
*/
#define BY_TWIN(...) BY_TWIN_IF(IsOneGroup, __VA_ARGS__)
#define BY_TWIN_IF(TwinServes, Name, Twin, parameters, arguments, resultCount, resultType) \
  EXPORT int(MPI_##Name) parameters \
  { \
    PASS_OR_WATCH(PMPI_##Name arguments, false); \
    if (Enter(comm)) return MPI_ERR_OTHER; \
    if (!TwinServes(comm)) GUARD(Name, arguments); \
    Call call = BeginCall(recv, resultCount, resultType); \
    recv      = call.buffer; \
    return EndCall(&call, comm, PMPI_##Twin(LIST arguments, &call.request), NULL); \
  }

#define REDUCTION(Name, Twin) \
  BY_TWIN(Name, Twin, (const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm), \
          (send, recv, count, type, op, comm), send == recv ? 0 : count, type)

#define SEND_SIDE    const void *send, int sendCount, MPI_Datatype sendType
#define RECEIVE_SIDE void *recv, int recvCount, MPI_Datatype recvType
#define SENDS        const void *send, const int sendCounts[], const int sendStarts[], MPI_Datatype sendType
#define RECEIVES     void *recv, const int recvCounts[], const int recvStarts[], MPI_Datatype recvType
#define ONE_TO_ONE   send, sendCount, sendType, recv, recvCount, recvType
#define ONE_TO_MANY  send, sendCount, sendType, recv, recvCounts, recvStarts, recvType
#define MANY_TO_MANY send, sendCounts, sendStarts, sendType, recv, recvCounts, recvStarts, recvType

/* clang-format off */
REDUCTION(Allreduce, Iallreduce)
REDUCTION(Scan, Iscan)
REDUCTION(Exscan, Iexscan)
BY_TWIN(Reduce, Ireduce, (const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, int root, MPI_Comm comm),
        (send, recv, count, type, op, root, comm), Rank(comm) == root && send != recv ? count : 0, type)
BY_TWIN(Reduce_scatter, Ireduce_scatter, (const void *send, void *recv, const int counts[], MPI_Datatype type, MPI_Op op, MPI_Comm comm),
        (send, recv, counts, type, op, comm), send == MPI_IN_PLACE ? 0 : counts[Rank(comm)], type)
BY_TWIN(Reduce_scatter_block, Ireduce_scatter_block, (const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm),
        (send, recv, count, type, op, comm), send == MPI_IN_PLACE ? count * Size(comm) : count, type)
BY_TWIN(Bcast, Ibcast, (void *recv, int count, MPI_Datatype type, int root, MPI_Comm comm), (recv, count, type, root, comm),
        Rank(comm) == root ? 0 : count, type)
BY_TWIN(Allgather, Iallgather, (SEND_SIDE, RECEIVE_SIDE, MPI_Comm comm), (ONE_TO_ONE, comm), recvCount * Size(comm), recvType)
BY_TWIN(Alltoall, Ialltoall, (SEND_SIDE, RECEIVE_SIDE, MPI_Comm comm), (ONE_TO_ONE, comm), recvCount * Size(comm), recvType)
BY_TWIN(Gather, Igather, (SEND_SIDE, RECEIVE_SIDE, int root, MPI_Comm comm), (ONE_TO_ONE, root, comm),
        Rank(comm) == root ? recvCount * Size(comm) : 0, recvType)
BY_TWIN(Scatter, Iscatter, (SEND_SIDE, RECEIVE_SIDE, int root, MPI_Comm comm), (ONE_TO_ONE, root, comm), recvCount, recvType)
BY_TWIN(Scatterv, Iscatterv, (SENDS, RECEIVE_SIDE, int root, MPI_Comm comm),
        (send, sendCounts, sendStarts, sendType, recv, recvCount, recvType, root, comm), recvCount, recvType)
BY_TWIN(Allgatherv, Iallgatherv, (SEND_SIDE, RECEIVES, MPI_Comm comm), (ONE_TO_MANY, comm), 0, recvType)
BY_TWIN(Gatherv, Igatherv, (SEND_SIDE, RECEIVES, int root, MPI_Comm comm), (ONE_TO_MANY, root, comm), 0, recvType)
BY_TWIN(Alltoallv, Ialltoallv, (SENDS, RECEIVES, MPI_Comm comm), (MANY_TO_MANY, comm), 0, recvType)
BY_TWIN_IF(IsGraph, Neighbor_alltoallv, Ineighbor_alltoallv, (SENDS, RECEIVES, MPI_Comm comm), (MANY_TO_MANY, comm), 0, recvType)
/* clang-format on */

/* As BY_TWIN, for a call that receives nothing. */
#define BY_TWIN_ALONE(Name, Twin, parameters, arguments) \
  EXPORT int(MPI_##Name) parameters \
  { \
    Call call = {0}; \
    PASS_OR_WATCH(PMPI_##Name arguments, false); \
    return Enter(comm) ? MPI_ERR_OTHER : EndCall(&call, comm, PMPI_##Twin(LIST arguments, &call.request), NULL); \
  }

/* A call that does not block still must not start on a dead communicator, and a loop around one must end. */
#define CHECKED(Name, parameters, arguments, comm) CHECKED_AS(false, Name, parameters, arguments, comm)
#define TEST(Name, parameters, arguments, comm)    CHECKED_AS(true, Name, parameters, arguments, comm)
#define CHECKED_AS(isPoll, Name, parameters, arguments, comm) \
  EXPORT int(MPI_##Name) parameters \
  { \
    PASS_OR_WATCH(PMPI_##Name arguments, isPoll); \
    return Enter(comm) ? MPI_ERR_OTHER : RPipeExplain(PMPI_##Name arguments); \
  }

#define POLLED(Name, parameters, arguments, test) \
  EXPORT int(MPI_##Name) parameters \
  { \
    PASS_OR_WATCH(PMPI_##Name arguments, false); \
    POLL(test); \
  }

#define PERSISTENT(Name, parameters, arguments) \
  EXPORT int(MPI_##Name) parameters \
  { \
    if (RPipeWorld.polling && Enter(comm)) return MPI_ERR_OTHER; \
    const int error = PMPI_##Name arguments; \
    if (!error) RPipeTrackRequest(*request, comm); \
    return RPipeExplain(error); \
  }

#define GUARDED(Name, parameters, arguments) \
  EXPORT int(MPI_##Name) parameters \
  { \
    PASS_OR_WATCH(PMPI_##Name arguments, false); \
    GUARD(Name, arguments); \
  }

/* NOLINTEND(bugprone-macro-parentheses) */

#define PEER      int peer, int tag, MPI_Comm comm
#define TO_PEER   send, sendCount, sendType, peer, tag, comm
#define FROM_PEER recv, recvCount, recvType, peer, tag, comm

static int TestSome(int count, MPI_Request requests[], int *completed, int indices[], MPI_Status *statuses, int *done)
{
  const int error = PMPI_Testsome(count, requests, completed, indices, statuses);

  *done = *completed != 0;
  return error;
}

/* clang-format off */
BY_TWIN_ALONE(Barrier, Ibarrier, (MPI_Comm comm), (comm))
BY_TWIN_ALONE(Send, Isend, (SEND_SIDE, PEER), (TO_PEER))
BY_TWIN_ALONE(Ssend, Issend, (SEND_SIDE, PEER), (TO_PEER))
BY_TWIN_ALONE(Rsend, Irsend, (SEND_SIDE, PEER), (TO_PEER))
CHECKED(Isend, (SEND_SIDE, PEER, MPI_Request *request), (TO_PEER, request), comm)
CHECKED(Issend, (SEND_SIDE, PEER, MPI_Request *request), (TO_PEER, request), comm)
CHECKED(Irecv, (RECEIVE_SIDE, PEER, MPI_Request *request), (FROM_PEER, request), comm)
CHECKED(Iallreduce, (const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm, MPI_Request *request),
        (send, recv, count, type, op, comm, request), comm)
TEST(Iprobe, (PEER, int *flag, MPI_Status *status), (peer, tag, comm, flag, status), comm)
TEST(Test, (MPI_Request *request, int *flag, MPI_Status *status), (request, flag, status), MPI_COMM_NULL)
TEST(Testall, (int count, MPI_Request requests[], int *flag, MPI_Status *statuses), (count, requests, flag, statuses), MPI_COMM_NULL)
POLLED(Wait, (MPI_Request *request, MPI_Status *status), (request, status), PMPI_Test(request, &done, status))
POLLED(Waitall, (int count, MPI_Request requests[], MPI_Status *statuses), (count, requests, statuses),
       PMPI_Testall(count, requests, &done, statuses))
POLLED(Waitany, (int count, MPI_Request requests[], int *index, MPI_Status *status), (count, requests, index, status),
       PMPI_Testany(count, requests, index, &done, status))
POLLED(Waitsome, (int count, MPI_Request requests[], int *completed, int indices[], MPI_Status *statuses),
       (count, requests, completed, indices, statuses), TestSome(count, requests, completed, indices, statuses, &done))
POLLED(Probe, (PEER, MPI_Status *status), (peer, tag, comm, status), (MPI_Iprobe)(peer, tag, comm, &done, status))
PERSISTENT(Send_init, (SEND_SIDE, PEER, MPI_Request *request), (TO_PEER, request))
PERSISTENT(Recv_init, (RECEIVE_SIDE, PEER, MPI_Request *request), (FROM_PEER, request))
GUARDED(Comm_create, (MPI_Comm comm, MPI_Group group, MPI_Comm *made), (comm, group, made))
GUARDED(Comm_split, (MPI_Comm comm, int color, int key, MPI_Comm *made), (comm, color, key, made))
GUARDED(Comm_split_type, (MPI_Comm comm, int type, int key, MPI_Info info, MPI_Comm *made), (comm, type, key, info, made))
GUARDED(Cart_create, (MPI_Comm comm, int n, const int sizes[], const int periodic[], int reorder, MPI_Comm *made),
        (comm, n, sizes, periodic, reorder, made))
GUARDED(Cart_sub, (MPI_Comm comm, const int kept[], MPI_Comm *made), (comm, kept, made))
GUARDED(Dist_graph_create_adjacent, (MPI_Comm comm, int ins, const int sources[], const int inWeights[], int outs, const int targets[],
                                     const int outWeights[], MPI_Info info, int reorder, MPI_Comm *made),
        (comm, ins, sources, inWeights, outs, targets, outWeights, info, reorder, made))
/* clang-format on */

/* Every recovery makes this call, through PETSc, just when a further death is most likely. */
EXPORT int(MPI_Comm_dup)(MPI_Comm comm, MPI_Comm *made)
{
  const RPipeBackend *backend = RPipeWorld.backend;
  MPI_Request         request;
  int                 error;

  PASS_OR_WATCH(PMPI_Comm_dup(comm, made), false);
  if ((error = BeginGuarded(comm, "MPI_Comm_dup()"))) return error;
  if (!backend || !backend->duplicate || RPipeWorld.status->phase != RPIPE_PHASE_PROTECTED)
    return EndGuarded(comm, "MPI_Comm_dup()", PMPI_Comm_dup(comm, made));
  error = RPipeExplain(backend->duplicate(comm, made, &request));
  if (!error) error = Await(&request, MPI_STATUS_IGNORE);
  RPipeGuardEnd();
  return error;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): this macro takes a parameter list */
#define RECEIVE(Name, Twin, parameters) \
  EXPORT int(MPI_##Name) parameters \
  { \
    PASS_OR_WATCH(PMPI_##Name(FROM_PEER, status), false); \
    if (Enter(comm)) return MPI_ERR_OTHER; \
    if (peer == MPI_PROC_NULL) return PMPI_##Name(FROM_PEER, status); /* MPICH 4.0's twin gives another status */ \
    Call call = BeginCall(recv, recvCount, recvType); \
    recv      = call.buffer; \
    return EndCall(&call, comm, PMPI_##Twin(FROM_PEER, &call.request), OWN_STATUS(status)); \
  }
/* NOLINTEND(bugprone-macro-parentheses) */

RECEIVE(Recv, Irecv, (RECEIVE_SIDE, PEER, MPI_Status *status))

/* The large-count forms, which PETSc prefers from 3.22 on. */
#if MPI_VERSION >= 4
  #define LARGE_SEND_SIDE    const void *send, MPI_Count sendCount, MPI_Datatype sendType
  #define LARGE_RECEIVE_SIDE void *recv, MPI_Count recvCount, MPI_Datatype recvType
  #define LARGE_SENDS        const void *send, const MPI_Count sendCounts[], const MPI_Aint sendStarts[], MPI_Datatype sendType
  #define LARGE_RECEIVES     void *recv, const MPI_Count recvCounts[], const MPI_Aint recvStarts[], MPI_Datatype recvType

/* clang-format off */
BY_TWIN(Allreduce_c, Iallreduce_c, (const void *send, void *recv, MPI_Count count, MPI_Datatype type, MPI_Op op, MPI_Comm comm),
        (send, recv, count, type, op, comm), send == recv ? 0 : count, type)
BY_TWIN(Reduce_c, Ireduce_c, (const void *send, void *recv, MPI_Count count, MPI_Datatype type, MPI_Op op, int root, MPI_Comm comm),
        (send, recv, count, type, op, root, comm), Rank(comm) == root && send != recv ? count : 0, type)
BY_TWIN(Scatterv_c, Iscatterv_c, (LARGE_SENDS, LARGE_RECEIVE_SIDE, int root, MPI_Comm comm),
        (send, sendCounts, sendStarts, sendType, recv, recvCount, recvType, root, comm), recvCount, recvType)
BY_TWIN(Gatherv_c, Igatherv_c, (LARGE_SEND_SIDE, LARGE_RECEIVES, int root, MPI_Comm comm), (ONE_TO_MANY, root, comm), 0, recvType)
BY_TWIN_IF(IsGraph, Neighbor_alltoallv_c, Ineighbor_alltoallv_c, (LARGE_SENDS, LARGE_RECEIVES, MPI_Comm comm), (MANY_TO_MANY, comm), 0, recvType)
BY_TWIN_ALONE(Send_c, Isend_c, (LARGE_SEND_SIDE, PEER), (TO_PEER))
RECEIVE(Recv_c, Irecv_c, (LARGE_RECEIVE_SIDE, PEER, MPI_Status *status))
CHECKED(Isend_c, (LARGE_SEND_SIDE, PEER, MPI_Request *request), (TO_PEER, request), comm)
CHECKED(Irecv_c, (LARGE_RECEIVE_SIDE, PEER, MPI_Request *request), (FROM_PEER, request), comm)
PERSISTENT(Send_init_c, (LARGE_SEND_SIDE, PEER, MPI_Request *request), (TO_PEER, request))
PERSISTENT(Recv_init_c, (LARGE_RECEIVE_SIDE, PEER, MPI_Request *request), (FROM_PEER, request))
/* clang-format on */
#endif

EXPORT int(MPI_Sendrecv)(SEND_SIDE, int to, int sendTag, RECEIVE_SIDE, PEER, MPI_Status *status)
{
  MPI_Request sent;
  int         error;

  PASS_OR_WATCH(PMPI_Sendrecv(send, sendCount, sendType, to, sendTag, recv, recvCount, recvType, peer, tag, comm, status), false);
  if (Enter(comm)) return MPI_ERR_OTHER;
  /* Neither half may start unless the other's arguments are sound. A persistent request checks them, and sends nothing. */
  if ((error = RPipeExplain(PMPI_Recv_init(FROM_PEER, &sent)))) return error;
  PMPI_Request_free(&sent);
  if ((error = (MPI_Isend)(send, sendCount, sendType, to, sendTag, comm, &sent))) return error;
  error               = (MPI_Recv)(FROM_PEER, status);
  const int sendError = Await(&sent, MPI_STATUS_IGNORE); /* also after a truncation, since the caller may reuse the buffer */

  return error ? error : sendError;
}

EXPORT int(MPI_Sendrecv_replace)(RECEIVE_SIDE, int to, int sendTag, PEER, MPI_Status *status)
{
  int room = 0, bytes = 0;

  PASS_OR_WATCH(PMPI_Sendrecv_replace(recv, recvCount, recvType, to, sendTag, peer, tag, comm, status), false);
  if (Enter(comm)) return MPI_ERR_OTHER;
  int   error  = PMPI_Pack_size(recvCount, recvType, comm, &room);
  void *packed = RPipeWorldAllocate((size_t)room, 1);

  if (!error) error = PMPI_Pack(recv, recvCount, recvType, packed, room, &bytes, comm);
  if (!error) error = (MPI_Sendrecv)(packed, bytes, MPI_PACKED, to, sendTag, FROM_PEER, status);
  if (!RPipeWorld.interrupted) free(packed);
  return error; /* NOLINT(clang-analyzer-unix.Malloc): an abandoned request owns the buffer */
}

EXPORT int(MPI_Startall)(int count, MPI_Request requests[])
{
  PASS_OR_WATCH(PMPI_Startall(count, requests), false);
  if (Enter(MPI_COMM_NULL)) return MPI_ERR_OTHER;
  for (int i = 0; i < count; i++) RPipeRefuseStaleRequest(requests[i]);
  return RPipeExplain(PMPI_Startall(count, requests));
}

EXPORT int(MPI_Start)(MPI_Request *request)
{
  return (MPI_Startall)(1, request);
}

EXPORT int(MPI_Request_free)(MPI_Request *request)
{
  if (request) RPipeForgetRequest(*request);
  return PMPI_Request_free(request);
}
