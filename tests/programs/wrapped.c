/*
  A property test: each MPI wrapper gives what its PMPI call gives. A seed chooses a call, a communicator, a datatype, counts and
  peers, and messages that arrive in the datatype's holes meanwhile. The case runs through PMPI and then through the wrappers, and
  memory, statuses and errors must be the same. -first and -seeds choose the seeds. It prints the calls that it has compared.
*/
#include <signal.h>
#include <unistd.h>
#include "../support/support.h"
#include "comm/process.h"
#include "comm/wait.h"

#define INTS       16384 /* in each buffer, which the calls enter in its middle */
#define MOST_RANKS 8
#define BETWEEN    64 /* holes that the other traffic fills */

/* All that a case leaves behind. */
static struct Outcome {
  int sent[INTS], received[INTS], facts[128], factCount;
} now, expected;

static bool     wrapped;
static uint64_t state;
static char     compared[2048] = " ", calls[256]; /* in all cases, and in this one */

static struct {
  MPI_Comm     comm, ring, graph, halves; /* comm is ring or halves, which is an intercommunicator */
  MPI_Datatype type;
  MPI_Op       ops[2]; /* by whether it commutes */
  bool         commutes, inter, holes, inPlace;
  int          rank, peers, root, count, next, previous, extent;
  int          places[256], placeCount; /* of the ints in one element */
  int         *send, *recv;
} c;

/* The same on all ranks. */
static int Random(int below)
{
  state = state * 6364136223846793005U + 1442695040888963407U;
  return (int)((state >> 33) % (unsigned)below);
}

static void Note(int fact)
{
  EXPECT(now.factCount < (int)PETSC_STATIC_ARRAY_LENGTH(now.facts));
  now.facts[now.factCount++] = fact;
}

static int NoteCall(const char name[], int error)
{
  int kind = MPI_SUCCESS;

  if (!strstr(compared, name)) PetscCallAbort(PETSC_COMM_SELF, PetscStrlcat(compared, name + 1, sizeof compared));
  PetscCallAbort(PETSC_COMM_SELF, PetscStrlcat(calls, name + 1, sizeof calls));
  if (error) PMPI_Error_class(error, &kind);
  Note(kind);
  return error;
}

#define QUIETLY(Name, ...) (wrapped ? (MPI_##Name)(__VA_ARGS__) : PMPI_##Name(__VA_ARGS__))
#define CALL(Name, ...)    NoteCall(" MPI_" #Name " ", QUIETLY(Name, __VA_ARGS__))
#if MPI_VERSION >= 4
  #define EITHER(Name, ...) (Random(2) ? CALL(Name, __VA_ARGS__) : CALL(Name##_c, __VA_ARGS__))
#else
  #define EITHER CALL
#endif

static void NoteStatus(const MPI_Status *status)
{
  int count, elements;

  PMPI_Get_count(status, c.type, &count);
  PMPI_Get_elements(status, c.type, &elements);
  Note(status->MPI_SOURCE), Note(status->MPI_TAG), Note(count), Note(elements);
}

static void OnError(PETSC_UNUSED MPI_Comm *comm, PETSC_UNUSED int *error, ...)
{
  Note(-1);
}

/* Each int is a map x -> ax + b modulo 2^15. To compose them is associative and exact, and does not commute. */
static void Compose(void *left, void *right, int *count, PETSC_UNUSED MPI_Datatype *type)
{
  for (int i = 0; i < *count; i++)
    for (int k = 0; k < c.placeCount; k++) {
      const int at = i * c.extent + c.places[k], f = ((int *)left)[at], g = ((int *)right)[at];

      ((int *)right)[at] = c.commutes ? f ^ g : ((f >> 15) * (g >> 15) & 32767) << 15 | (((f >> 15) * (g & 32767) + (f & 32767)) & 32767);
    }
}

static MPI_Datatype Derive(MPI_Datatype inner)
{
  const int    a = 1 + Random(3), b = 1 + Random(2), gap = c.holes ? Random(3) : 0;
  MPI_Datatype made;
  MPI_Aint     lower, extent;

  PMPI_Type_get_extent(inner, &lower, &extent);
  switch (Random(c.holes ? 5 : 3)) {
  case 0:
    PMPI_Type_vector(a, b, b + gap, inner, &made);
    break;
  case 1:
    PMPI_Type_indexed(2, (int[]){a, b}, (int[]){b + gap, 0}, inner, &made);
    break;
  case 2:
    PMPI_Type_create_struct(2, (int[]){a, b}, (MPI_Aint[]){0, (a + gap) * extent}, (MPI_Datatype[]){inner, inner}, &made);
    break;
  case 3:
    PMPI_Type_create_subarray(1, (int[]){a + 2}, (int[]){a}, (int[]){gap}, MPI_ORDER_C, inner, &made);
    break;
  default:
    PMPI_Type_create_resized(inner, lower, (1 + b) * extent, &made);
  }
  if (inner != MPI_INT) PMPI_Type_free(&inner);
  return made;
}

/* A type with holes uses only even ints. */
static void ChooseType(void)
{
  MPI_Aint lower, extent;
  int      numbers[1024], bytes = 0;

  c.holes = Random(3);
  c.type  = MPI_INT;
  if (c.holes) PMPI_Type_create_resized(MPI_INT, 0, 2 * sizeof(int), &c.type);
  for (int depth = Random(3); depth; depth--) c.type = Derive(c.type);
  if (c.type != MPI_INT) PMPI_Type_commit(&c.type);
  PMPI_Type_get_extent(c.type, &lower, &extent);
  for (int i = 0; i < 1024; i++) numbers[i] = i;
  PMPI_Pack(numbers, 1, c.type, c.places, sizeof c.places, &bytes, MPI_COMM_SELF);
  c.extent     = (int)(extent / (MPI_Aint)sizeof(int));
  c.placeCount = bytes / (int)sizeof(int);
  c.count      = Random(4) ? Random(5) : 1100 / c.extent; /* too long for the bounce buffer */
}

#define SEND           c.send, c.count, c.type
#define RECEIVE        c.recv, c.count, c.type
#define SEND_OR(where) (c.inPlace && (where) ? MPI_IN_PLACE : c.send)
#define RECV_OR(where) (c.inPlace && (where) ? MPI_IN_PLACE : c.recv)

static int Reductions(void)
{
  const int which = Random(c.inter ? 2 : 6);
  int       counts[MOST_RANKS];

  c.commutes      = Random(2) || (which >= 4 && c.holes); /* or MPICH 4.0 itself overruns a buffer */
  const MPI_Op op = c.type == MPI_INT && Random(2) ? MPI_BXOR : c.ops[c.commutes];

  for (int i = 0; i < MOST_RANKS; i++) counts[i] = Random(c.count + 1);
  switch (which) {
  case 0:
    return EITHER(Allreduce, SEND_OR(true), RECEIVE, op, c.comm);
  case 1:
    return EITHER(Reduce, SEND_OR(c.rank == c.root), RECEIVE, op, c.root, c.comm);
  case 2:
    return CALL(Scan, SEND_OR(true), RECEIVE, op, c.comm);
  case 3:
    return CALL(Exscan, SEND_OR(true), RECEIVE, op, c.comm);
  case 4:
    CALL(Reduce_scatter, SEND_OR(true), c.recv, counts, c.type, op, c.comm);
    c.count = counts[c.rank];
    break;
  default:
    CALL(Reduce_scatter_block, SEND_OR(true), RECEIVE, op, c.comm);
  }
  for (int i = c.count; c.inPlace && i < c.peers * 1100 / c.extent + 4 * c.peers; i++) /* MPI leaves the rest of the input undefined */
    for (int k = 0; k < c.placeCount && i * c.extent + c.places[k] < INTS / 2; k++) c.recv[i * c.extent + c.places[k]] = 0;
  return 0;
}

static int Collectives(void)
{
  const bool isRoot = c.rank == c.root;

  switch (Random(6)) {
  case 0:
    return CALL(Barrier, c.comm);
  case 1:
    return CALL(Bcast, RECEIVE, c.root, c.comm);
  case 2: /* the two sides need not use one type */
    return CALL(Allgather, SEND_OR(true), c.count * c.placeCount, MPI_INT, RECEIVE, c.comm);
  case 3:
    return CALL(Alltoall, SEND_OR(true), c.count, c.type, RECEIVE, c.comm);
  case 4:
    return CALL(Gather, SEND_OR(isRoot), c.count, c.type, RECEIVE, c.root, c.comm);
  default:
    return CALL(Scatter, SEND, RECV_OR(isRoot), c.count, c.type, c.root, c.comm);
  }
}

static int VaryingCollectives(void)
{
  const bool     isRoot     = c.rank == c.root;
  const MPI_Comm neighbours = Random(2) ? c.ring : c.graph;
  const int      which      = Random(MPI_VERSION >= 4 ? 8 : 5);
  int            counts[MOST_RANKS], starts[MOST_RANKS];
  MPI_Count      largeCounts[MOST_RANKS];
  MPI_Aint       largeStarts[MOST_RANKS];

  for (int i = 0; i < MOST_RANKS; i++) {
    largeCounts[i] = counts[i] = c.count;
    largeStarts[i] = starts[i] = (1 - i) * (c.count + 1); /* backwards, with gaps */
  }
  switch (which) {
  case 0:
    return CALL(Allgatherv, SEND_OR(true), c.count, c.type, c.recv, counts, starts, c.type, c.comm);
  case 1:
    return CALL(Gatherv, SEND_OR(isRoot), c.count, c.type, c.recv, counts, starts, c.type, c.root, c.comm);
  case 2:
    return CALL(Scatterv, c.send, counts, starts, c.type, RECV_OR(isRoot), c.count, c.type, c.root, c.comm);
  case 3:
    return CALL(Alltoallv, SEND_OR(true), counts, starts, c.type, c.recv, counts, starts, c.type, c.comm);
#if MPI_VERSION >= 4
  case 5:
    return CALL(Gatherv_c, SEND_OR(isRoot), c.count, c.type, c.recv, largeCounts, largeStarts, c.type, c.root, c.comm);
  case 6:
    return CALL(Scatterv_c, c.send, largeCounts, largeStarts, c.type, RECV_OR(isRoot), c.count, c.type, c.root, c.comm);
  case 7:
    return CALL(Neighbor_alltoallv_c, c.send, largeCounts, largeStarts, c.type, c.recv, largeCounts, largeStarts, c.type, neighbours);
#endif
  default:
    (void)largeCounts, (void)largeStarts;
    return CALL(Neighbor_alltoallv, c.send, counts, starts, c.type, c.recv, counts, starts, c.type, neighbours);
  }
}

/* A message may end anywhere, also inside an element. */
#define SHORT_SEND c.send, ints, MPI_INT, c.next, 7, c.ring

static int BlockingReceives(void)
{
  const int   ints = Random(c.count * c.placeCount + 1), tag = Random(2) ? 7 : MPI_ANY_TAG, which = Random(4);
  const int   from   = c.previous != MPI_PROC_NULL && Random(2) ? MPI_ANY_SOURCE : c.previous;
  MPI_Status  status = {.MPI_ERROR = 12345}, *wanted = Random(4) ? &status : MPI_STATUS_IGNORE;
  MPI_Request request = MPI_REQUEST_NULL;
  int         found   = 0;

  if (which == 0) CALL(Sendrecv, c.send, ints, MPI_INT, c.next, 7, RECEIVE, from, tag, c.ring, wanted);
  else if (which == 1) CALL(Sendrecv_replace, RECEIVE, c.next, 7, from, tag, c.ring, wanted);
  else {
    if (Random(2)) EITHER(Isend, SHORT_SEND, &request);
    else CALL(Issend, SHORT_SEND, &request);
    if (which == 2) {
      CALL(Probe, from, tag, c.ring, &status), NoteStatus(&status);
      CALL(Iprobe, from, tag, c.ring, &found, &status), NoteStatus(&status), Note(found);
    }
    EITHER(Recv, RECEIVE, from, tag, c.ring, wanted);
    CALL(Wait, &request, MPI_STATUS_IGNORE);
  }
  if (wanted == &status) NoteStatus(&status);
  if (which > 1) Note(status.MPI_ERROR); /* MPICH's own exchanges write it, against the standard */
  return 0;
}

/* The part of the buffer that a short message leaves alone is filled by another. */
static int FilledTail(void)
{
  const int   elements = c.previous == MPI_PROC_NULL ? 0 : c.count / 2, rank = c.rank;
  int        *tail = c.recv + (ptrdiff_t)elements * c.extent;
  MPI_Request requests[3];

  PMPI_Irecv(tail, c.count - c.count / 2, c.type, (rank + c.peers - 1) % c.peers, 8, c.ring, &requests[0]);
  PMPI_Isend(c.send + 2, c.count - c.count / 2, c.type, (rank + 1) % c.peers, 8, c.ring, &requests[1]);
  PMPI_Isend(c.send, c.count / 2, c.type, c.next, 7, c.ring, &requests[2]);
  EITHER(Recv, RECEIVE, c.previous, 7, c.ring, MPI_STATUS_IGNORE);
  return CALL(Waitall, 3, requests, (MPI_Status[3]){0});
}

/* Finishes a receive, a null request and another, in one of the ways that there are. Their order is MPI's choice. */
static void Complete(MPI_Request requests[3])
{
  MPI_Status statuses[3] = {{0}}, some[3] = {{0}};
  int        done = 0, count = 0, indices[3];

  switch (Random(6)) {
  case 0:
    CALL(Waitall, 3, requests, statuses);
    break;
  case 1:
    for (int i = 0; i < 3; i++) CALL(Wait, &requests[i], &statuses[i]);
    break;
  case 2:
    while (!QUIETLY(Testall, 3, requests, &done, statuses) && !done) continue;
    CALL(Testall, 3, requests, &done, some), Note(done);
    break;
  case 3:
    for (int i = 0; i < 3; i++)
      for (done = 0; !QUIETLY(Test, &requests[i], &done, &statuses[i]) && !done;) continue;
    CALL(Test, &requests[0], &done, some), NoteStatus(some), Note(done);
    break;
  case 4:
    while (!QUIETLY(Waitany, 3, requests, indices, some) && indices[0] != MPI_UNDEFINED) statuses[indices[0]] = some[0];
    CALL(Waitany, 3, requests, indices, some), Note(indices[0]);
    break;
  default:
    while (!QUIETLY(Waitsome, 3, requests, &count, indices, some) && count != MPI_UNDEFINED)
      for (int i = 0; i < count; i++) statuses[indices[i]] = some[i];
    CALL(Waitsome, 3, requests, &count, indices, some), Note(count);
  }
  if (c.previous != MPI_PROC_NULL) NoteStatus(&statuses[0]);
  for (int i = 0; i < 3; i++) Note(requests[i] == MPI_REQUEST_NULL);
}

static int Requests(void)
{
  const int   ints = Random(c.count * c.placeCount + 1), which = Random(5);
  MPI_Request requests[3] = {MPI_REQUEST_NULL, MPI_REQUEST_NULL, MPI_REQUEST_NULL};

  if (which < 3) {
    EITHER(Irecv, RECEIVE, c.previous, 7, c.ring, &requests[0]);
    CALL(Iallreduce, c.send, now.received, 5, MPI_INT, MPI_BXOR, c.ring, &requests[2]);
    CALL(Barrier, c.ring);
    if (which == 0) EITHER(Send, SHORT_SEND);
    if (which == 1) CALL(Ssend, SHORT_SEND);
    if (which == 2) CALL(Rsend, SHORT_SEND);
    Complete(requests);
    return 0;
  }
  EITHER(Recv_init, RECEIVE, c.previous, 7, c.ring, &requests[0]);
  EITHER(Send_init, SHORT_SEND, &requests[2]);
  for (int round = 0; round < 2; round++) {
    CALL(Start, &requests[0]), CALL(Startall, 1, &requests[2]);
    Complete(requests);
  }
  return CALL(Request_free, &requests[0]) + CALL(Request_free, &requests[2]);
}

static int Communicators(void)
{
  const int neighbour[] = {(c.rank + 1) % c.peers}, other[] = {(c.rank + c.peers - 1) % c.peers}, one[] = {1};
  MPI_Comm  made = MPI_COMM_NULL;
  MPI_Group all, most;
  int       rank = -1, size = 0, topology = 0;

  PMPI_Comm_group(c.ring, &all);
  PMPI_Group_excl(all, 1, (int[]){Random(c.peers)}, &most);
  switch (Random(7)) {
  case 0:
    CALL(Comm_dup, Random(2) ? c.ring : c.graph, &made);
    break;
  case 1:
    CALL(Comm_create, c.ring, most, &made);
    break;
  case 2:
    CALL(Comm_split, c.ring, c.rank == Random(c.peers) ? MPI_UNDEFINED : c.rank % 2, -c.rank, &made);
    break;
  case 3:
    CALL(Comm_split_type, c.ring, MPI_COMM_TYPE_SHARED, -c.rank, MPI_INFO_NULL, &made);
    break;
  case 4:
    CALL(Cart_create, c.ring, 1, (int[]){1 + Random(c.peers)}, one, 0, &made);
    break;
  case 5:
    CALL(Cart_sub, c.ring, one, &made);
    break;
  default:
    CALL(Dist_graph_create_adjacent, c.ring, 1, other, one, 1, neighbour, one, MPI_INFO_NULL, 0, &made);
  }
  if (made != MPI_COMM_NULL)
    PMPI_Comm_rank(made, &rank), PMPI_Comm_size(made, &size), PMPI_Topo_test(made, &topology), PMPI_Comm_free(&made);
  Note(rank), Note(size), Note(topology);
  return PMPI_Group_free(&all) + PMPI_Group_free(&most);
}

/* The class of the error, the calls of the communicator's handler, and that nothing is left in flight. */
static int Errors(void)
{
  const RPipeBackend *backend = RPipeWorld.backend;
  const int           next = (c.rank + 1) % c.peers, previous = (c.rank + c.peers - 1) % c.peers;
  MPI_Request         request, receive;
  MPI_Comm            made;
  int                 stray, error;

  RPipeWorld.backend = NULL; /* or each error would wait for news of a death */
  switch (Random(9)) {
  case 0:
    PMPI_Isend(c.send, 9, MPI_INT, next, 7, c.ring, &request);
    if (Random(2)) error = CALL(Recv, now.received, 4, MPI_INT, previous, 7, c.ring, MPI_STATUS_IGNORE);
    else error = CALL(Irecv, now.received, 4, MPI_INT, previous, 7, c.ring, &receive) ? 0 : CALL(Wait, &receive, MPI_STATUS_IGNORE);
    PMPI_Wait(&request, MPI_STATUS_IGNORE);
    break;
  case 1:
    error = CALL(Sendrecv, c.send, 9, MPI_INT, next, 7, now.received, 4, MPI_INT, previous, 7, c.ring, MPI_STATUS_IGNORE);
    break;
  case 2:
    error = CALL(Sendrecv, c.send, 1, MPI_INT, next, 7, RECEIVE, 99, 7, c.ring, MPI_STATUS_IGNORE);
    break;
  case 3:
    error = CALL(Sendrecv_replace, RECEIVE, next, -5, previous, 7, c.ring, MPI_STATUS_IGNORE);
    break;
  case 4:
    error = CALL(Send, SEND, 99, 7, c.ring);
    break;
  case 5:
    error = CALL(Bcast, RECEIVE, 99, c.ring);
    break;
  case 6:
    error = CALL(Allreduce, c.send, c.recv, 1, MPI_INT, MPI_OP_NULL, c.ring);
    break;
  case 7:
    error = CALL(Reduce_scatter, c.send, c.recv, c.places, MPI_INT, MPI_SUM, MPI_COMM_NULL);
    break;
  default:
    error = CALL(Cart_create, c.ring, 1, (int[]){99}, (int[]){0}, 0, &made);
  }
  EXPECT(error);
  RPipeWorld.backend = backend;
  PMPI_Barrier(c.ring);
  PMPI_Iprobe(MPI_ANY_SOURCE, 7, c.ring, &stray, MPI_STATUS_IGNORE);
  EXPECT(!stray);
  return 0;
}

static void ChooseRanks(bool mayBeInter)
{
  const int root = Random(PetscGlobalSize), cut = Random(2 * PetscGlobalSize); /* the link of the ring that leads nowhere, if any */

  c.inter    = mayBeInter && !Random(4) && c.halves != MPI_COMM_NULL;
  c.inPlace  = !c.inter && !Random(3);
  c.comm     = c.inter ? c.halves : c.ring;
  c.rank     = PetscGlobalRank;
  c.peers    = PetscGlobalSize;
  c.root     = !c.inter ? root : (root % 2 != c.rank % 2 ? root / 2 : (root == c.rank ? MPI_ROOT : MPI_PROC_NULL));
  c.next     = c.rank == cut ? MPI_PROC_NULL : (c.rank + 1) % c.peers;
  c.previous = (c.rank + c.peers - 1) % c.peers == cut ? MPI_PROC_NULL : (c.rank + c.peers - 1) % c.peers;
}

static void RunCase(int seed)
{
  int (*const families[])(void) = {Reductions, Collectives, VaryingCollectives, BlockingReceives,
                                   FilledTail, Requests,    Communicators,      Errors};
  MPI_Request  others[2]        = {MPI_REQUEST_NULL, MPI_REQUEST_NULL};
  MPI_Datatype oddInts;

  state         = (uint64_t)seed * 0x9E3779B97F4A7C15U;
  now.factCount = 0;
  *calls        = 0;
  memset(now.facts, 0, sizeof now.facts);
  for (int i = 0; i < INTS; i++) {
    now.sent[i]     = (int)((unsigned)(i + seed + PetscGlobalRank * INTS) * 2654435761U >> 2) | 1 << 15;
    now.received[i] = now.sent[i] ^ 0x5555;
  }
  ChooseRanks(seed % 8 < 3);
  ChooseType();
  PMPI_Type_vector(BETWEEN, 1, 2, MPI_INT, &oddInts);
  PMPI_Type_commit(&oddInts);
  if (c.holes) PMPI_Irecv(c.recv + 1, 1, oddInts, (c.rank + 1) % c.peers, 9, PETSC_COMM_WORLD, &others[0]);
  PMPI_Barrier(PETSC_COMM_WORLD);
  if (c.holes) PMPI_Isend(now.sent, BETWEEN, MPI_INT, (c.rank + c.peers - 1) % c.peers, 9, PETSC_COMM_WORLD, &others[1]);
  families[seed % 8]();
  CALL(Waitall, 2, others, (MPI_Status[2]){0});
  PMPI_Type_free(&oddInts);
  if (c.type != MPI_INT) PMPI_Type_free(&c.type);
}

static int CountDifferences(int seed, const char what[], const int found[], const int wanted[], int count)
{
  for (int i = 0; i < count; i++)
    if (found[i] != wanted[i])
      return fprintf(stderr, "seed %d, rank %d: after %s%s[%d] is %d, and PMPI gives %d\n", seed, PetscGlobalRank, calls, what, i, found[i],
                     wanted[i]) > 0;
  return 0;
}

static char hang[64];

static void OnAlarm(PETSC_UNUSED int number)
{
  _exit(write(STDERR_FILENO, hang, strlen(hang)) < 0 ? 2 : 1);
}

static PetscErrorCode TestWrappers(void)
{
  PetscInt       first = 0, seeds = 800;
  MPI_Errhandler handler;
  MPI_Comm       half;
  int            differences = 0;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-first", &first, NULL) || PetscOptionsGetInt(NULL, NULL, "-seeds", &seeds, NULL));
  EXPECT(PetscGlobalSize >= 2 && PetscGlobalSize <= 4);
  signal(SIGALRM, OnAlarm);
  RPipeWorld.polling = true;
  c.send             = now.sent + INTS / 2;
  c.recv             = now.received + INTS / 2;
  PMPI_Cart_create(PETSC_COMM_WORLD, 1, &PetscGlobalSize, (int[]){1}, 0, &c.ring);
  PMPI_Dist_graph_create_adjacent(PETSC_COMM_WORLD, 2, (int[]){(PetscGlobalRank + 1) % PetscGlobalSize, PetscGlobalRank}, (int[]){1, 1}, 2,
                                  (int[]){PetscGlobalRank, (PetscGlobalRank + PetscGlobalSize - 1) % PetscGlobalSize}, (int[]){1, 1},
                                  MPI_INFO_NULL, 0, &c.graph);
  PMPI_Comm_split(PETSC_COMM_WORLD, PetscGlobalRank % 2, 0, &half);
  /* Open MPI 6 cannot make one while it tolerates faults. */
  if (PMPI_Intercomm_create(half, 0, PETSC_COMM_WORLD, 1 - PetscGlobalRank % 2, 0, &c.halves)) c.halves = MPI_COMM_NULL;
  PMPI_Comm_create_errhandler(OnError, &handler);
  PMPI_Comm_set_errhandler(c.ring, handler);
  PMPI_Comm_set_errhandler(MPI_COMM_WORLD, MPI_ERRORS_RETURN);
  PMPI_Comm_set_errhandler(MPI_COMM_SELF, MPI_ERRORS_RETURN);
  for (int commutes = 0; commutes < 2; commutes++) PMPI_Op_create(Compose, commutes, &c.ops[commutes]);
  for (int seed = (int)first; seed < first + seeds; seed++) {
    for (int pass = 0; pass < 2; pass++) {
      expected = now;
      wrapped  = pass;
      RPipeGuardBegin(NULL); /* PMPI's waits would not share a core */
      snprintf(hang, sizeof hang, "seed %d hangs through %s\n", seed, wrapped ? "the wrappers" : "PMPI");
      alarm(20);
      RunCase(seed);
    }
    differences += CountDifferences(seed, "fact", now.facts, expected.facts, PETSC_STATIC_ARRAY_LENGTH(now.facts));
    differences += CountDifferences(seed, "sent", now.sent, expected.sent, INTS);
    differences += CountDifferences(seed, "received", now.received, expected.received, INTS);
  }
  alarm(0);
  RPipeGuardEnd();
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "compared:%s\n", compared));
  EXPECT(!differences);
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"wrappers", TestWrappers}, {NULL, NULL}});
}
