/*
  Counts how often a solve waits for the network, against pipecg. What was started before the latest wait has had its time to travel,
  so a wait counts only if it is for something started since. The ranks act alike, so a receive starts with the latest send of its tag.
*/
#include <dlfcn.h>
#include <petsc/private/kspimpl.h>
#include "../support/support.h"
#include "comm/process.h"
#include "redundancy/replicas.h"
#include "tools/matrixio/matrixio.h"

#define MOST 4096

static int waits;
static struct {
  MPI_Request request;
  int         startedAt;
} requests[MOST];
static int sentAt[MOST];

static int *StartOf(MPI_Request request)
{
  static int count;
  int        i = 0;

  while (i < count && requests[i].request != request) i++;
  EXPECT(i < MOST);
  if (i == count) requests[count++].request = request;
  return &requests[i].startedAt;
}

static void WaitFor(int startedAt)
{
  if (startedAt == waits) waits++;
}

static int WaitForAll(int count, const MPI_Request list[])
{
  for (int i = 0; i < count; i++)
    if (list[i] != MPI_REQUEST_NULL) WaitFor(*StartOf(list[i]));
  return 0;
}

static int StartAll(int count, const MPI_Request list[])
{
  for (int i = 0; i < count; i++) *StartOf(list[i]) = waits;
  return 0;
}

/* The newest PETSc reduces within each block of block Jacobi, which has one rank. */
static int UsesNetwork(MPI_Comm comm)
{
  int size;

  PMPI_Comm_size(comm, &size);
  return size > 1;
}

/* RPipe's wrappers reach MPI through these names, which the definitions here take over. */
/* NOLINTBEGIN(bugprone-macro-parentheses): this macro takes parameter lists */
#define TAKE(Name, parameters, arguments, before, after) \
  int PMPI_##Name parameters \
  { \
    static __typeof__(PMPI_##Name) *next; \
    if (!next) *(void **)&next = dlsym(RTLD_NEXT, "PMPI_" #Name); \
    (void)(before); \
    const int error = next arguments; \
    (void)(after); \
    return error; \
  }
/* NOLINTEND(bugprone-macro-parentheses) */
#define BLOCKING(Name, parameters, arguments) TAKE(Name, parameters, arguments, waits += UsesNetwork(c), 0)

/* clang-format off */
BLOCKING(Allreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op op, MPI_Comm c), (s, r, n, t, op, c))
BLOCKING(Barrier, (MPI_Comm c), (c))
BLOCKING(Bcast, (void *r, int n, MPI_Datatype t, int root, MPI_Comm c), (r, n, t, root, c))
BLOCKING(Allgather, (const void *s, int n, MPI_Datatype t, void *r, int m, MPI_Datatype u, MPI_Comm c), (s, n, t, r, m, u, c))
#if MPI_VERSION >= 4
BLOCKING(Allreduce_c, (const void *s, void *r, MPI_Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c), (s, r, n, t, op, c))
#endif
TAKE(Iallreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op op, MPI_Comm c, MPI_Request *q), (s, r, n, t, op, c, q), 0, StartAll(1, q))
TAKE(Isend, (const void *s, int n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *q), (s, n, t, to, tag, c, q), sentAt[tag % MOST] = waits, StartAll(1, q))
TAKE(Irecv, (void *r, int n, MPI_Datatype t, int from, int tag, MPI_Comm c, MPI_Request *q), (r, n, t, from, tag, c, q), 0, *StartOf(*q) = sentAt[tag % MOST])
TAKE(Probe, (int from, int tag, MPI_Comm c, MPI_Status *s), (from, tag, c, s), WaitFor(sentAt[tag % MOST]), 0)
TAKE(Startall, (int n, MPI_Request q[]), (n, q), 0, StartAll(n, q))
TAKE(Wait, (MPI_Request *q, MPI_Status *s), (q, s), WaitForAll(1, q), 0)
TAKE(Waitall, (int n, MPI_Request q[], MPI_Status *s), (n, q, s), WaitForAll(n, q), 0)
/* clang-format on */

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
/* On a slow network no poll finds a copy, and the clock leaves the count alone. */
__typeof__(RPipeReplicasPoll) __wrap_RPipeReplicasPoll;
PetscErrorCode                __wrap_RPipeReplicasPoll(PETSC_UNUSED RPipeReplicas *replicas)
{
  return PETSC_SUCCESS;
}

double __wrap_RPipeNow(void);
double __wrap_RPipeNow(void)
{
  static double now;

  return now += 1e-6;
}
/* NOLINTEND(bugprone-reserved-identifier) */

enum {
  SOLVES  = 6,
  WARM_UP = 2 /* in which the partners are found, and the strategy settles */
};

/* Steps of the heat equation. Gives each solve's waits beyond its iterations. */
static PetscErrorCode Count(KSPType type, PCType preconditioner, PetscBool changes, int extra[SOLVES])
{
  KSP ksp;
  Mat A;
  Vec b, x, source;

  PetscFunctionBegin;
  PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, 12, &A) || MatShift(A, 1) || MatCreateVecs(A, &x, &b));
  PetscCall(VecDuplicate(b, &source) || MatrixIORandomVector(source));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetOperators(ksp, A, A) || KSPSetType(ksp, type) || PCSetType(ksp->pc, preconditioner));
  PetscCall(KSPSetReusePreconditioner(ksp, PETSC_TRUE) || KSPSetFromOptions(ksp));
  for (int solve = 0; solve < SOLVES; solve++) {
    if (changes) PetscCall(MatShift(A, 1e-3));
    PetscCall(VecWAXPY(b, 1, x, source));
    const int before = ++waits;

    PetscCall(KSPSolve(ksp, b, x));
    EXPECT(ksp->reason == KSP_CONVERGED_RTOL);
    extra[solve] = waits - before - (int)ksp->its;
  }
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x) || VecDestroy(&source));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestWaits(void)
{
  const PCType preconditioners[] = {PCJACOBI, PCBJACOBI};
  int          theirs[SOLVES], ours[SOLVES];

  PetscFunctionBegin;
  RPipeWorld.polling = false; /* so that a blocking call stays one */
  for (int k = 0; k < 8; k++) {
    const KSPType   type    = k & 4 ? KSPRPIPECR : KSPRPIPECG;
    const PetscBool changes = (PetscBool)((k & 2) != 0);

    PetscCall(Count(KSPPIPECG, preconditioners[k & 1], changes, theirs) || Count(type, preconditioners[k & 1], changes, ours));
    for (int solve = WARM_UP; solve < SOLVES; solve++) {
      PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s, %s, changes %d: %d waits beyond the iterations, to pipecg's %d\n", type,
                            preconditioners[k & 1], (int)changes, ours[solve], theirs[solve]));
      EXPECT(theirs[solve] == 2 && ours[solve] >= theirs[solve] && ours[solve] <= theirs[solve] + 2);
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"waits", TestWaits}, {NULL, NULL}});
}
