/*
  An application that recovers in place, whose processes die at chosen places: DIE=halo:2:30,rebuild:4:1 kills process 2 at its
  30th halo, and process 4 at its first rebuild. After an entry, +250 makes it die 250 microseconds later, wherever it then is,
  =stop makes it only stop, and =crash, =term and =bus raise SIGSEGV, SIGTERM and SIGBUS. =spin makes it poll whatever the errors,
  =wait wait inside MPI for nothing, =sleep sleep, and =exit exit with 9. None of this happens in a relaunch.
  It solves twice, and checks each x against a matrix of its own.
*/
#include <signal.h>
#include <time.h>
#include <unistd.h>
#include "../support/support.h"
#include "comm/launch.h"
#include "comm/world.h"
#include "inplace/protect.h"

#define GRID RPipeEnvironmentInt("GRID", 48)

static PetscBool inPreconditioner, inMonitor;

static void DieIn(long microseconds)
{
  const struct itimerspec delay = {.it_value = {microseconds / 1000000, microseconds % 1000000 * 1000}};
  struct sigevent         event = {.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL};
  timer_t                 timer;

  if (timer_create(CLOCK_MONOTONIC, &event, &timer) || timer_settime(timer, 0, &delay, NULL)) abort();
}

static void Pass(const char place[], int *count)
{
  char        wanted[64], list[256];
  const char *rest;
  int         process;

  MPI_Comm_rank(MPI_COMM_WORLD, &process);
  snprintf(wanted, sizeof wanted, ",%s:%d:%d", place, process, ++*count);
  snprintf(list, sizeof list, ",%s,", getenv("DIE") && !RPipeEnvironmentInt(RPIPE_ENV_RESTART, 0) ? getenv("DIE") : "");
  if (!(rest = strstr(list, wanted))) return;
  rest += strlen(wanted);
  if (*rest == ',') raise(SIGKILL);
  if (!strncmp(rest, "=stop", 5)) raise(SIGSTOP);
  if (!strncmp(rest, "=crash", 6)) raise(SIGSEGV);
  if (!strncmp(rest, "=term", 5)) raise(SIGTERM);
  if (!strncmp(rest, "=bus", 4)) raise(SIGBUS);
  while (!strncmp(rest, "=spin", 5)) (void)MPI_Iprobe(0, 0, MPI_COMM_SELF, &process, MPI_STATUS_IGNORE);
  if (!strncmp(rest, "=wait", 5)) PMPI_Recv(NULL, 0, MPI_BYTE, 0, 0, MPI_COMM_SELF, MPI_STATUS_IGNORE);
  if (!strncmp(rest, "=sleep", 6))
    for (;;) pause();
  if (!strncmp(rest, "=exit", 5)) _exit(9);
  if (*rest == '+') DieIn(strtol(rest, NULL, 10));
}

#define PASS(place) \
  do { \
    static int count; \
    Pass(place, &count); \
  } while (0)

#define WRAP(Type, Name, place, parameters, arguments) \
  Type __real_##Name parameters, __wrap_##Name parameters; \
  Type __wrap_##Name parameters \
  { \
    if (place) PASS(place); \
    return __real_##Name arguments; \
  }

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
/* clang-format off */
WRAP(PetscErrorCode, RPipeReduceBegin, "step", (RPipeState *s, PetscInt n), (s, n))
WRAP(PetscErrorCode, RPipeReduceEnd, "reduction", (RPipeState *s), (s))
WRAP(PetscErrorCode, PetscSFBcastEnd, "halo", (PetscSF sf, MPI_Datatype t, const void *root, void *leaf, MPI_Op op), (sf, t, root, leaf, op))
WRAP(PetscErrorCode, RPipeStateAdvance, "update", (RPipeState *s, PetscBool *needs), (s, needs))
WRAP(PetscErrorCode, RPipeStateReplace, "replacement", (RPipeState *s, PetscBool hasDirection), (s, hasDirection))
WRAP(PetscErrorCode, RPipeTransferStart, "spread", (RPipeTransfer *t, const RPipeRoute *r), (t, r))
WRAP(PetscErrorCode, RPipeTrueNorm, "confirmation", (RPipeState *s, Vec x, PetscReal *norm), (s, x, norm))
WRAP(PetscErrorCode, RPipeReplicasAwait, v->flights ? "flight" : NULL, (RPipeReplicas *v), (v))
WRAP(void, RPipeWorldRepair, "repair", (void), ())
WRAP(PetscErrorCode, RPipeRebuild, "rebuild", (MPI_Comm c, const RPipeParts *p, KSP *k, RPipeRebuilt *r), (c, p, k, r))
WRAP(PetscErrorCode, RPipeBlockSolveA, "reconstruction", (RPipeBlock *b, const Vec v[2], const Vec y[2]), (b, v, y))
WRAP(int, PMPI_Comm_create_group, "forming", (MPI_Comm c, MPI_Group g, int tag, MPI_Comm *made), (c, g, tag, made))
WRAP(int, PMPI_Comm_split, RPipeWorldStarted() ? "forming" : NULL, (MPI_Comm c, int color, int key, MPI_Comm *made), (c, color, key, made))
WRAP(int, PMPI_Comm_dup, inMonitor ? "duplicating" : NULL, (MPI_Comm c, MPI_Comm *made), (c, made))
WRAP(int, PMPI_Comm_idup, "duplicating", (MPI_Comm c, MPI_Comm *made, MPI_Request *r), (c, made, r))
WRAP(int, PMPI_Testall, inPreconditioner ? "multigrid" : NULL, (int n, MPI_Request *r, int *done, MPI_Status *s), (n, r, done, s))
WRAP(int, PMPI_Test, RPipeWorldLastRepair()->epoch ? "polling" : NULL, (MPI_Request *r, int *done, MPI_Status *s), (r, done, s))
WRAP(PetscErrorCode, KSPSetUp, RPipeWorldLastRepair()->epoch ? "setup" : NULL, (KSP ksp), (ksp))
/* clang-format on */

__typeof__(PMPI_Get_library_version) __real_PMPI_Get_library_version, __wrap_PMPI_Get_library_version;
int                                  __wrap_PMPI_Get_library_version(char *text, int *length)
{
  const char *pretended = getenv("MPI_RELEASE");

  if (pretended) *length = snprintf(text, MPI_MAX_LIBRARY_VERSION_STRING, "%s", pretended);
  return pretended ? MPI_SUCCESS : __real_PMPI_Get_library_version(text, length);
}

/* With SLOW_COPIES no poll finds a copy, as on a slow network. */
__typeof__(RPipeReplicasPoll) __real_RPipeReplicasPoll, __wrap_RPipeReplicasPoll;
PetscErrorCode                __wrap_RPipeReplicasPoll(RPipeReplicas *replicas)
{
  PASS("poll");
  return getenv("SLOW_COPIES") ? PETSC_SUCCESS : __real_RPipeReplicasPoll(replicas);
}

__typeof__(PCApply) __real_PCApply, __wrap_PCApply;
PetscErrorCode      __wrap_PCApply(PC pc, Vec x, Vec y)
{
  static int applications;

  PASS("preconditioner");
  inPreconditioner           = (PetscBool)(++applications > 6); /* by then the solve is protected */
  const PetscErrorCode error = __real_PCApply(pc, x, y);

  inPreconditioner = PETSC_FALSE;
  return error;
}
/* NOLINTEND(bugprone-reserved-identifier) */

static PetscErrorCode MakeMatrix(PetscInt rows, Mat *A)
{
  return TestLaplacian(PETSC_COMM_WORLD, GRID, TestHas("-neumann") ? -1 : 0.01, rows, A);
}

static PetscErrorCode CountCalls(KSP ksp, PetscInt iteration, PetscReal norm, void *calls)
{
  (void)iteration, (void)norm;
  ++*(PetscInt *)calls;
  return MPI_Barrier(PetscObjectComm((PetscObject)ksp)); /* a monitor may be collective */
}

static PetscErrorCode DuplicateComm(KSP ksp, PetscInt iteration, PetscReal norm, void *comm)
{
  MPI_Comm copy;

  (void)ksp, (void)iteration, (void)norm;
  inMonitor       = PETSC_TRUE;
  const int error = MPI_Comm_dup(*(MPI_Comm *)comm, &copy);

  inMonitor = PETSC_FALSE;
  return error ? PETSC_ERR_MPI : MPI_Comm_free(&copy);
}

/* Before the second solve, reuses a context id from before the first repair, for a communicator that a monitor duplicates. */
static PetscErrorCode RecycleComm(KSP ksp, PetscInt solve)
{
  static MPI_Comm comm;

  PetscFunctionBegin;
  if (solve) PetscCallMPI(MPI_Comm_free(&comm));
  PetscCallMPI(MPI_Comm_dup(PETSC_COMM_WORLD, &comm));
  if (solve) PetscCall(KSPMonitorSet(ksp, DuplicateComm, &comm, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What cannot travel: a shell matrix, a shell preconditioner and a monitor. */
static PetscErrorCode Configure(KSP ksp, void *calls)
{
  PetscInt rows;
  Mat      matrix, shell;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(ksp->vec_rhs, &rows));
  PetscCall(MakeMatrix(rows, &matrix));
  if (TestHas("-wrong_shell")) PetscCall(MatShift(matrix, 1));
  PetscCall(TestShell(matrix, &shell));
  PetscCall(KSPSetOperators(ksp, shell, shell));
  PetscCall(TestShellPC(ksp->pc, matrix));
  PetscCall(KSPMonitorSet(ksp, CountCalls, calls, NULL));
  PetscCall(MatDestroy(&shell) || MatDestroy(&matrix));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Three blocks to a rank with reordered ICC(2), and none of it in the options. */
static PetscErrorCode ConfigureBlocks(KSP ksp)
{
  KSP *blocks;
  Mat  block;

  PetscFunctionBegin;
  PetscCall(PCSetType(ksp->pc, PCBJACOBI));
  PetscCall(PCBJacobiSetLocalBlocks(ksp->pc, 3, NULL));
  PetscCall(KSPSetUp(ksp));
  PetscCall(PCBJacobiGetSubKSP(ksp->pc, NULL, NULL, &blocks));
  for (int i = 0; i < 3; i++) {
    PetscCall(PCSetType(blocks[i]->pc, PCICC) || PCFactorSetLevels(blocks[i]->pc, 2) || PCFactorSetFill(blocks[i]->pc, 3));
    PetscCall(PCFactorSetMatOrderingType(blocks[i]->pc, MATORDERINGND));
  }
  if (TestHas("-shell_block") && PetscGlobalRank == 2)
    PetscCall(KSPGetOperators(blocks[1], &block, NULL) || TestShellPC(blocks[1]->pc, block));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Plain aggregation in a W-cycle, with SOR sweeps that go forward on the way down and backward on the way up. */
static PetscErrorCode ConfigureMultigrid(KSP ksp)
{
  const PC pc = ksp->pc;
  KSP      smoothers[2];
  Mat      A;

  PetscFunctionBegin;
  PetscCall(PCSetType(pc, PCGAMG) || PCGAMGSetNSmooths(pc, 0) || PCGAMGSetAggressiveLevels(pc, 0) || PCGAMGSetNlevels(pc, 3));
  PetscCall(KSPSetUp(ksp) || PCMGSetCycleType(pc, PC_MG_CYCLE_W));
  for (PetscInt level = 1; level < 3; level++) {
    PetscCall(PCMGGetSmoother(pc, level, &smoothers[0]) || PCMGGetSmootherUp(pc, level, &smoothers[1]));
    PetscCall(KSPGetOperators(smoothers[0], &A, NULL) || KSPSetOperators(smoothers[1], A, A));
    PetscCall(KSPSetInitialGuessNonzero(smoothers[1], PETSC_TRUE));
    for (int up = 0; up < 2; up++) {
      PetscCall(KSPSetType(smoothers[up], KSPRICHARDSON) || KSPRichardsonSetScale(smoothers[up], 0.8));
      PetscCall(KSPSetTolerances(smoothers[up], PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT, 1) || PCSetType(smoothers[up]->pc, PCSOR));
      PetscCall(PCSORSetSymmetric(smoothers[up]->pc, up ? SOR_LOCAL_BACKWARD_SWEEP : SOR_LOCAL_FORWARD_SWEEP));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetUp(KSP *ksp, Mat *A, Vec *b, Vec *x)
{
  const PetscInt share = TestHas("-empty_rank") ? (PetscGlobalRank == 1 ? 0 : GRID * GRID / (PetscGlobalSize - 1)) : PETSC_DECIDE;
  MatNullSpace   constants;
  Mat            pmat;

  PetscFunctionBegin;
  PetscCall(MakeMatrix(share, A));
  PetscCall(MatCreateVecs(*A, x, b));
  PetscCall(VecSetRandom(*b, NULL));
  if (TestHas("-neumann")) {
    PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &constants));
    PetscCall(MatSetNullSpace(*A, constants) || MatNullSpaceRemove(constants, *b) || MatNullSpaceDestroy(&constants));
  }
  PetscCall(MatDuplicate(*A, MAT_COPY_VALUES, &pmat) || MatShift(pmat, 0.1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetOperators(*ksp, *A, TestHas("-pmat") ? pmat : *A) || MatDestroy(&pmat));
  PetscCall(KSPSetType(*ksp, KSPRPIPECG) || PCSetType((*ksp)->pc, PCPBJACOBI));
  PetscCall(KSPSetNormType(*ksp, KSP_NORM_UNPRECONDITIONED) || KSPSetTolerances(*ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetResidualHistory(*ksp, NULL, 1000, PETSC_TRUE));
  PetscCall(PetscOptionsSetValue(NULL, "-ksp_converged_reason", NULL)); /* which a spare does not find on its command line */
  PetscCall(KSPSetFromOptions(*ksp));
  if (TestHas("-blocks")) PetscCall(ConfigureBlocks(*ksp));
  if (TestHas("-multigrid")) PetscCall(ConfigureMultigrid(*ksp));
  if (TestHas("-lagged")) { /* P stays that of a matrix 1000 times smaller */
    PetscCall(MatScale(*A, 0x1p-10) || KSPSetUp(*ksp) || PCApply((*ksp)->pc, *b, *x) || KSPSetReusePreconditioner(*ksp, PETSC_TRUE) ||
              MatScale(*A, 0x1p10));
  }
  if (TestHas("-shell_pc")) PetscCall(TestShellPC((*ksp)->pc, *A));
  PetscCall(PetscObjectReference((PetscObject)((*ksp)->vec_rhs = *b)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Check(KSP ksp, Mat A, Vec b, Vec x, Vec original)
{
  MatNullSpace constants;
  PetscReal    residual, distance;
  PetscInt     rows, blockSize, expectedSize = 1;
  Mat          own;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(x, &rows));
  PetscCall(MakeMatrix(rows, &own));
  PetscCall(TestResidual(own, b, x, &residual));
  PetscCall(TestDistance(b, original, &distance));
  PetscCall(MatGetBlockSize(A, &blockSize) || MatGetNullSpace(A, &constants));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-mat_block_size", &expectedSize, NULL));
  EXPECT(ksp->reason > 0 && residual <= 1.1e-8 && distance == 0 && (PetscInt)ksp->res_hist_len == ksp->its + 1);
  EXPECT(blockSize == expectedSize && !constants == !TestHas("-neumann"));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "checked: %d iterations on %d ranks\n", (int)ksp->its, PetscGlobalSize));
  PetscCall(MatDestroy(&own));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  const PetscBool shells = (PetscBool)(getenv("SHELLS") != NULL);
  PetscInt        solve = 0, calls = 0, status = -1;
  KSP             ksp;
  Mat             A, oldA = NULL;
  Vec             b, x, original = NULL, forgotten = NULL;
  PetscReal       norm;

  if (shells) PetscCall(RPipeSetConfigure(Configure, &calls));
  PetscCall(RPipeKeepData("solve", &solve, sizeof solve));
  PetscCall(RPipeInitialize(&argc, &argv, NULL, NULL, &ksp));
  PetscCall(RPipeKeepVec("original", &original));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-exit", &status, NULL));
  if (status >= 0 && PetscGlobalRank == 1) exit((int)status);
  PetscBool solved = (PetscBool)(ksp != NULL);

  if (!ksp) {
    PetscCall(SetUp(&ksp, &A, &b, &x));
    if (shells) PetscCall(Configure(ksp, &calls));
    if (TestHas("-own_monitor")) PetscCall(KSPMonitorSet(ksp, CountCalls, &calls, NULL));
    PetscCall(VecDuplicate(b, &original) || VecCopy(b, original) || VecDuplicate(b, &forgotten) || VecCopy(b, forgotten));
    oldA = A;
  }
  for (; solve < 2; solve++, solved = PETSC_FALSE) {
    if (TestHas("-recycle_comm")) PetscCall(RecycleComm(ksp, solve));
    if (!solved) PetscCall(KSPSolve(ksp, b, x));
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &x));
    PetscCall(Check(ksp, A, b, x, original));
    EXPECT(!shells || calls > 0);
    if (TestHas("-stale_norm") && forgotten) PetscCall(VecScale(forgotten, 3) || VecDot(forgotten, forgotten, &(PetscScalar){0}));
    if (TestHas("-stale_product") && forgotten) PetscCall(VecDuplicate(forgotten, &original) || MatMult(oldA, forgotten, original));
    PASS("outside");
    PetscCall(VecScale(b, 2) || VecScale(original, 2) || VecNorm(b, NORM_1, &norm));
  }
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&b) || VecDestroy(&x) || VecDestroy(&original) || VecDestroy(&forgotten));
  return RPipeFinalize();
}
