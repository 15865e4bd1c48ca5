/*
  The back end for MPICH under its Hydra launcher, whose own revoke, shrink and agree are assertions.

  Hydra keeps one list of dead processes, which only grows, so two processes that have read lists of the same length have read the
  same list. That length names a view of the job. Hydra sends SIGUSR1 when the list grows. The watcher takes that signal and counts
  it in the status, so that SIGUSR1 stays the program's own.
*/
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <unistd.h>
#include "comm/process.h"
#include "comm/wait.h"

/* The signal can come before the list has changed, and two signals can merge, so one signal starts a series of reads. */
static const double FIRST_REREAD_SECONDS = 2e-4, CALM_REREAD_SECONDS = 0.02, LAST_REREAD_SECONDS = 4;

static unsigned newsSeen;
static void (*mpichHandler)(int);
static int    pmi = -1;
static char   keySpace[256];
static double nextRead, rereadGap;
static int    agreedView;

static void FindMPICHHandler(void)
{
  struct sigaction action;
  Dl_info          its, mpichs;

  if (!sigaction(SIGUSR1, NULL, &action) && dladdr((void *)action.sa_handler, &its) && dladdr(dlsym(RTLD_NEXT, "PMPI_Init"), &mpichs) &&
      its.dli_fbase == mpichs.dli_fbase)
    mpichHandler = action.sa_handler;
}

/* MPICH's handler makes its next progress ask Hydra too. That must happen where the watcher knows of it; see awaitsHydra. */
static void PassNewsOn(void)
{
  int unused;

  if (!mpichHandler) return;
  RPipeWorld.status->awaitsHydra = 1;
  mpichHandler(SIGUSR1);
  PMPI_Iprobe(MPI_ANY_SOURCE, 0, RPipeWorld.control, &unused, MPI_STATUS_IGNORE);
  RPipeWorld.status->awaitsHydra = 0;
}

/* One exchange of the PMI-1 wire protocol. */
static bool AskHydra(const char request[], char reply[], size_t size)
{
  struct pollfd readable = {.fd = pmi, .events = POLLIN};
  size_t        length   = 0;

  RPipeWorld.status->awaitsHydra = 1;
  if (write(pmi, request, strlen(request)) < 0) return false;
  while (!length || reply[length - 1] != '\n') {
    const int     ready = poll(&readable, 1, 60000);
    const ssize_t got   = ready > 0 ? read(pmi, reply + length, size - 1 - length) : ready;

    if (got > 0) length += (size_t)got;
    else if (!got || errno != EINTR) return false;
  }
  reply[length]                  = '\0';
  RPipeWorld.status->awaitsHydra = 0;
  return true;
}

static bool ReadDeadList(void)
{
  char  request[512], reply[2048];
  char *next;

  snprintf(request, sizeof request, "cmd=get kvsname=%s key=PMI_dead_processes\n", keySpace);
  if (!AskHydra(request, reply, sizeof reply)) return false;
  next = strstr(reply, "value=");
  /* When MPICH itself has asked for a list that is too long, it leaves the end of the answer for us to read. */
  if (strncmp(reply, "cmd=", 4) != 0 || (next && strcspn(next + strlen("value="), " \n") > RPIPE_LONGEST_DEAD_LIST))
    RPipeWorldGiveUp("Hydra's list of dead processes is full, at %d characters", RPIPE_LONGEST_DEAD_LIST);
  if (!strstr(reply, "cmd=get_result")) return false;
  if (!next) return true;
  next += strlen("value=");
  /* As in "0,2-4". */
  for (; *next >= '0' && *next <= '9'; next += *next == ',') {
    const long first = strtol(next, &next, 10);
    const long last  = *next == '-' ? strtol(next + 1, &next, 10) : first;

    for (long process = first; process <= last; process++) RPipeMarkDead((int)process);
  }
  return true;
}

static const char *Start(const char **doubt)
{
  char        reply[512];
  const char *name, *unfit;

#if !defined(MPICH_VERSION)
  return "this MPI has neither native ULFM nor MPICH's Hydra";
#endif
  if (!RPipeEnvironmentInt(RPIPE_ENV_IN_PLACE, 0))
    return "start it with rpipe-run, which gives MPICH the flags that recovery in place needs";
  if ((unfit = RPipeMPICHJudge(doubt))) return unfit;
  if (!RPipeShareStatus()) return "it cannot reach rpipe-run, because something between them has closed its descriptors";
  pmi = RPipeEnvironmentInt("PMI_FD", -1);
  if (pmi < 0 || !AskHydra("cmd=get_my_kvsname\n", reply, sizeof reply) || !(name = strstr(reply, "kvsname=")) ||
      sscanf(name, "kvsname=%255s", keySpace) != 1 || !ReadDeadList())
    return "the launcher is not Hydra, or does not list dead processes";
  FindMPICHHandler();
  return NULL;
}

/*
  MPICH ends the making of a communicator with a blocking broadcast, even inside MPI_Comm_idup(), unless it descends from an
  intercommunicator. So the parent of all repaired communicators is split in two and merged again.
*/
static void Prepare(void)
{
  RPipeWorldState *w     = &RPipeWorld;
  const int        upper = w->self > 0;
  MPI_Comm         part, bridge;

  PMPI_Comm_split(w->control, upper, w->self, &part);
  PMPI_Intercomm_create(part, 0, w->control, !upper, 0, &bridge);
  PMPI_Comm_free(&w->control);
  PMPI_Intercomm_merge(bridge, upper, &w->control);
  PMPI_Comm_free(&bridge);
  PMPI_Comm_free(&part);
}

static void FollowDeadList(void)
{
  const int known = RPipeWorld.deadCount;

  if (newsSeen != RPipeWorld.status->news) {
    newsSeen  = RPipeWorld.status->news;
    rereadGap = FIRST_REREAD_SECONDS;
    PassNewsOn();
  } else if (rereadGap == 0 || RPipeNow() < nextRead) return;
  if (!ReadDeadList()) RPipeWorldGiveUp("Hydra no longer answers");
  if (RPipeWorld.deadCount > known) rereadGap = CALM_REREAD_SECONDS; /* reads would slow the repair that now begins */
  nextRead  = RPipeNow() + rereadGap;
  rereadGap = rereadGap < LAST_REREAD_SECONDS ? 1.5 * rereadGap : 0;
}

typedef enum {
  PASS_VOTE,
  PASS_MEET,
  PASS_PART,
  PASS_COUNT
} Pass;

static int TagOfView(int view, Pass pass)
{
  return RPIPE_TAG_BACKEND + PASS_COUNT * view + (int)pass;
}

static bool Poll(bool thorough)
{
  int called = 0;

  FollowDeadList();
  /* An idle spare may have finished an agreement that the others had to start again. */
  if (thorough && RPipeWorld.workers == MPI_COMM_NULL && RPipeWorld.deadCount > agreedView)
    PMPI_Iprobe(MPI_ANY_SOURCE, TagOfView(RPipeWorld.deadCount, PASS_VOTE), RPipeWorld.control, &called, MPI_STATUS_IGNORE);
  return called;
}

/* Returns false once the view has changed. An error means that a peer is dead, so then it will change. */
static bool SwapInView(int view, int tag, const int *out, int to, int *in, int from, int count)
{
  MPI_Request requests[2];
  MPI_Status  statuses[2];
  RPipeWait   wait  = {0};
  int         done  = 0;
  int         error = PMPI_Irecv(in, count, MPI_INT, from, tag, RPipeWorld.control, &requests[0]);

  if (!error) error = PMPI_Isend(out, count, MPI_INT, to, tag, RPipeWorld.control, &requests[1]);
  while (RPipeWorld.deadCount == view) {
    if (!error) error = PMPI_Testall(2, requests, &done, statuses);
    if (!error && done) return true;
    if (RPipeWorld.workers == MPI_COMM_NULL) RPipeWorldExitIfReleased();
    RPipePause(&wait);
    FollowDeadList();
  }
  return false;
}

/* A dissemination maximum over these processes, tagged with the view: whoever finishes knows that they all hold that view. */
static bool Disseminate(int view, Pass pass, const int processes[], int size, int values[], int count)
{
  int      *out = RPipeWorldAllocate(2 * (size_t)count, sizeof(int)), *in = out + count;
  const int self = RPipeWorldFindSelf(processes, size);

  memcpy(out, values, count * sizeof(int));
  for (int distance = 1; distance < size; distance *= 2) {
    const int to = processes[(self + distance) % size], from = processes[(self + size - distance) % size];

    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the abandoned requests own the buffers */
    if (!SwapInView(view, TagOfView(view, pass), out, to, in, from, count)) return false;
    for (int i = 0; i < count; i++) out[i] = PetscMax(out[i], in[i]);
  }
  memcpy(values, out, count * sizeof(int));
  free(out);
  return true;
}

static bool Agree(int votes[], int count)
{
  const int view  = RPipeWorld.deadCount;
  int      *live  = RPipeWorldAllocate(RPipeWorld.size, sizeof(int));
  int       lives = 0;

  for (int process = 0; process < RPipeWorld.size; process++)
    if (!RPipeWorld.dead[process]) live[lives++] = process;
  const bool agreed = Disseminate(view, PASS_VOTE, live, lives, votes, count);

  free(live);
  if (agreed) agreedView = view;
  return agreed;
}

/*
  Agree() may wait long for a slow process, and let some through although one has died in it. A second pass, of the members
  alone, is quick. Only a death from then on can leave some of them in a blocking call that others have abandoned.
*/
static bool Form(const int members[], int count, MPI_Comm *comm)
{
  MPI_Group everyone, group;
  int       unused = 0, error;

  *comm = MPI_COMM_NULL;
  if (RPipeWorldFindSelf(members, count) == MPI_UNDEFINED) return true;
  if (!Disseminate(agreedView, PASS_MEET, members, count, &unused, 1)) return false;
  PMPI_Comm_group(RPipeWorld.control, &everyone);
  PMPI_Group_incl(everyone, count, members, &group);
  RPipeGuardBegin("a repair");
  error = PMPI_Comm_create_group(RPipeWorld.control, group, agreedView, comm);
  RPipeGuardEnd();
  if (error) RPipeWorldGiveUp("a process died in the middle of a repair");
  PMPI_Group_free(&group);
  PMPI_Group_free(&everyone);
  /* The first to finish would take the cores from the last. A death in this pass is one for the next repair. */
  if (RPipeWorld.oversubscribed) Disseminate(agreedView, PASS_PART, members, count, &unused, 1);
  return true;
}

/* MPI_Finalize() aborts after any death, and waits for ever after one in it. Hydra only needs to hear that we are done. */
static int Leave(void)
{
  char reply[256];

  return AskHydra("cmd=finalize\n", reply, sizeof reply) ? MPI_SUCCESS : MPI_ERR_OTHER;
}

const RPipeBackend RPipeHydraBackend = {.name      = "Hydra",
                                        .start     = Start,
                                        .prepare   = Prepare,
                                        .poll      = Poll,
                                        .agree     = Agree,
                                        .form      = Form,
                                        .duplicate = PMPI_Comm_idup,
                                        .leave     = Leave};
