/* Counts the collectives of an ordinary iteration, and sees that the reduction is in flight during the product. */
#include "../support/support.h"
#include "comm/process.h"
#include "methods/method.h"

static PetscInt  reductions, blockingCalls, hiddenProducts, hiddenApplications;
static PetscBool inFlight;

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
__typeof__(PMPI_Iallreduce) __real_PMPI_Iallreduce, __wrap_PMPI_Iallreduce;
__typeof__(RPipeReduceEnd)  __real_RPipeReduceEnd, __wrap_RPipeReduceEnd;
__typeof__(RPipeStepMult)   __real_RPipeStepMult, __wrap_RPipeStepMult;

int __wrap_PMPI_Iallreduce(const void *send, void *recv, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm, MPI_Request *request)
{
  reductions++;
  inFlight = PETSC_TRUE;
  return __real_PMPI_Iallreduce(send, recv, count, type, op, comm, request);
}

PetscErrorCode __wrap_RPipeReduceEnd(RPipeState *s)
{
  inFlight = PETSC_FALSE;
  return __real_RPipeReduceEnd(s);
}

PetscErrorCode __wrap_RPipeStepMult(RPipeState *s, const Vec vectors[], Vec product)
{
  hiddenProducts += inFlight;
  return __real_RPipeStepMult(s, vectors, product);
}
/* NOLINTEND(bugprone-reserved-identifier) */

/* The wrappers reach MPI's blocking collectives through these names, which the definitions here take over. */
#define COUNTED(Name, Twin, parameters, ...) \
  int PMPI_##Name parameters \
  { \
    MPI_Request request; \
    blockingCalls++; \
    return Twin(__VA_ARGS__, &request) || PMPI_Wait(&request, MPI_STATUS_IGNORE); \
  }
/* clang-format off */
COUNTED(Allreduce, __real_PMPI_Iallreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op op, MPI_Comm c), s, r, n, t, op, c)
COUNTED(Reduce, PMPI_Ireduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op op, int root, MPI_Comm c), s, r, n, t, op, root, c)
COUNTED(Barrier, PMPI_Ibarrier, (MPI_Comm c), c)
COUNTED(Bcast, PMPI_Ibcast, (void *r, int n, MPI_Datatype t, int root, MPI_Comm c), r, n, t, root, c)
COUNTED(Allgather, PMPI_Iallgather, (const void *s, int n, MPI_Datatype t, void *r, int m, MPI_Datatype u, MPI_Comm c), s, n, t, r, m, u, c)
COUNTED(Alltoall, PMPI_Ialltoall, (const void *s, int n, MPI_Datatype t, void *r, int m, MPI_Datatype u, MPI_Comm c), s, n, t, r, m, u, c)
#if MPI_VERSION >= 4
COUNTED(Allreduce_c, PMPI_Iallreduce_c, (const void *s, void *r, MPI_Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c), s, r, n, t, op, c)
#endif
/* clang-format on */

static PetscErrorCode Apply(PC pc, Vec x, Vec y)
{
  (void)pc;
  hiddenApplications += inFlight;
  return VecCopy(x, y);
}

static PetscInt counts[4];

/* Counts from iteration 10 to 30. */
static PetscErrorCode Watch(KSP ksp, PetscInt iteration, PetscReal norm, void *context)
{
  (void)ksp, (void)norm, (void)context;
  if (iteration == 10) reductions = blockingCalls = hiddenProducts = hiddenApplications = 0;
  if (iteration == 30) memcpy(counts, (PetscInt[]){reductions, blockingCalls, hiddenProducts, hiddenApplications}, sizeof counts);
  return PETSC_SUCCESS;
}

static PetscErrorCode TestCounts(void)
{
  const struct {
    KSPType  type;
    PetscInt expected[4]; /* nonblocking reductions, blocking collectives, and products with copies and preconditioners in their shadow */
  } methods[] = {{KSPRPIPECG, {20, 0, 20, 20}}, {KSPRPIPECR, {20, 0, 20, 0}}, {KSPR2PIPECG, {10, 0, 10, 20}}, {KSPCG, {0, 60, 0, 0}}};
  KSP ksp;
  Mat A;
  Vec b, x;

  PetscFunctionBegin;
  RPipeWorld.polling = false; /* so that a blocking call stays one */
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, 40, 0, PETSC_DECIDE, &A));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));
  for (size_t m = 0; m < PETSC_STATIC_ARRAY_LENGTH(methods); m++) {
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
    PetscCall(KSPSetOperators(ksp, A, A));
    PetscCall(KSPSetType(ksp, methods[m].type));
    PetscCall(PCSetType(ksp->pc, PCSHELL));
    PetscCall(PCShellSetApply(ksp->pc, Apply));
    PetscCall(KSPMonitorSet(ksp, Watch, NULL, NULL));
    inFlight = PETSC_FALSE;
    PetscCall(KSPSolve(ksp, b, x));
    EXPECT(ksp->its > 30 && !memcmp(counts, methods[m].expected, sizeof counts));
    PetscCall(KSPDestroy(&ksp));
  }
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"counts", TestCounts}, {NULL, NULL}});
}
