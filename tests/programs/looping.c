/*
  A loop with restart points. Without -solve its answer has the same bits on any number of ranks.

    -n N  -steps K        N by N unknowns, and the steps
    -grid                 they are two fields on a DMDA of N by N + 1 points
    -ghost                each rank has the next rank's first entry as a ghost point, and reads it
    -flat  -backwards     they start at 0; they are numbered backwards
    -solve                each step has a solve with rpipecg, and one with PETSc's cg
    -own  -local          each rank keeps bytes of its own; or a sequential vector that is the same on all
    -extra BYTES          one more thing is kept; with -late only from step 3 on, and with -lopsided only on rank 1
    -unkept               the right-hand side depends on something that is not kept
    -split  -stray        the even and the odd ranks have a loop each; each step also calls on PETSC_COMM_SELF
    -nap SECONDS          in each step; with -gate FILE only while that exists, and the step is then printed
    -diary FILE           the last rank appends each step to it, while a thread waits for input
    -die STEP             the last rank is killed in the middle of that step, from 0, unless rpipe-run has relaunched it
    -die_last             likewise the first rank, half a second after PetscFinalize()
    -strike L,R,HOW,N,... in launch L rank R is killed N ms after its start (HOW 0), or in its Nth write (1) or read (2) of a file
    -status S             the exit status
*/
#include <petscdmda.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>
#include "../support/support.h"
#include "comm/world.h"
#include "redundancy/buffer.h"

enum {
  BY_THE_CLOCK,
  IN_A_WRITE,
  IN_A_READ,
  WAYS
};
static PetscInt countdown[WAYS];

int __real_RPipeWriteAll(int descriptor, const void *bytes, size_t size, off_t offset); /* NOLINT(bugprone-reserved-identifier) */
int __wrap_RPipeWriteAll(int descriptor, const void *bytes, size_t size, off_t offset); /* NOLINT(bugprone-reserved-identifier) */
int __real_RPipeReadAll(int descriptor, void *bytes, size_t size, off_t offset);        /* NOLINT(bugprone-reserved-identifier) */
int __wrap_RPipeReadAll(int descriptor, void *bytes, size_t size, off_t offset);        /* NOLINT(bugprone-reserved-identifier) */

int __wrap_RPipeWriteAll(int descriptor, const void *bytes, size_t size, off_t offset) /* NOLINT(bugprone-reserved-identifier) */
{
  if (--countdown[IN_A_WRITE]) return __real_RPipeWriteAll(descriptor, bytes, size, offset);
  __real_RPipeWriteAll(descriptor, bytes, size / 2, offset);
  return raise(SIGKILL);
}

int __wrap_RPipeReadAll(int descriptor, void *bytes, size_t size, off_t offset) /* NOLINT(bugprone-reserved-identifier) */
{
  return --countdown[IN_A_READ] ? __real_RPipeReadAll(descriptor, bytes, size, offset) : raise(SIGKILL);
}

static PetscErrorCode Arm(int launch)
{
  PetscInt strikes[64], count = 64;
  timer_t  timer;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetIntArray(NULL, NULL, "-strike", strikes, &count, NULL));
  for (const PetscInt *strike = strikes; strike + 4 <= strikes + count; strike += 4)
    if (strike[0] == launch && strike[1] == PetscGlobalRank) countdown[strike[2]] = strike[3];
  if (!countdown[BY_THE_CLOCK]) PetscFunctionReturn(PETSC_SUCCESS);
  const struct itimerspec when = {.it_value = {countdown[BY_THE_CLOCK] / 1000, countdown[BY_THE_CLOCK] % 1000 * 1000000}};

  EXPECT(!timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL}, &timer));
  EXPECT(!timer_settime(timer, 0, &when, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscInt Option(const char name[], PetscInt value)
{
  EXPECT(!PetscOptionsGetInt(NULL, NULL, name, &value, NULL));
  return value;
}

typedef struct {
  MPI_Comm  comm;
  PetscInt  n, count, *labels; /* each unknown's place in the natural order */
  Vec       u, b, local;
  KSP       solvers[2];
  PetscInt  step, iterations;
  double    own, unkept;
  PetscBool hasOwn, hasGhost, hasUnkept;
} Loop;

static PetscErrorCode CreateUnknowns(Loop *loop)
{
  const PetscInt n     = loop->n;
  PetscInt       total = n * n, start, end;
  DM             grid  = NULL;
  AO             order;

  PetscFunctionBegin;
  loop->count = PETSC_DECIDE;
  PetscCall(PetscSplitOwnership(loop->comm, &loop->count, &total));
  PetscCallMPI(MPI_Scan(&loop->count, &end, 1, MPIU_INT, MPI_SUM, loop->comm));
  if (TestHas("-grid")) {
    PetscCall(DMDACreate2d(loop->comm, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n + 1, PETSC_DECIDE, PETSC_DECIDE, 2, 1,
                           NULL, NULL, &grid));
    PetscCall(DMSetFromOptions(grid));
    PetscCall(DMSetUp(grid));
    PetscCall(DMCreateGlobalVector(grid, &loop->u));
  } else if (loop->hasGhost) PetscCall(VecCreateGhost(loop->comm, loop->count, total, 1, &(PetscInt){end % total}, &loop->u));
  else PetscCall(VecCreateMPI(loop->comm, loop->count, total, &loop->u));
  PetscCall(VecGetOwnershipRange(loop->u, &start, &end));
  loop->count = end - start;
  PetscCall(PetscMalloc1(loop->count, &loop->labels));
  const PetscBool backwards = TestHas("-backwards");

  for (PetscInt i = 0; i < loop->count; i++) loop->labels[i] = backwards ? total - 1 - start - i : start + i;
  if (grid) {
    PetscCall(DMDAGetAO(grid, &order));
    PetscCall(AOPetscToApplication(order, loop->count, loop->labels));
  }
  PetscCall(DMDestroy(&grid));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CreateSolvers(Loop *loop)
{
  Mat A;
  PC  pc;

  PetscFunctionBegin;
  PetscCall(TestLaplacian(loop->comm, loop->n, 1, loop->count, &A));
  PetscCall(MatShift(A, 1));
  PetscCall(VecDuplicate(loop->u, &loop->b));
  for (int k = 0; k < 2; k++) {
    PetscCall(KSPCreate(loop->comm, &loop->solvers[k]));
    PetscCall(KSPSetOperators(loop->solvers[k], A, A));
    PetscCall(KSPSetType(loop->solvers[k], k ? KSPCG : KSPRPIPECG));
    PetscCall(KSPSetTolerances(loop->solvers[k], 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
    PetscCall(KSPGetPC(loop->solvers[k], &pc));
    PetscCall(PCSetType(pc, PCJACOBI));
  }
  PetscCall(KSPSetFromOptions(loop->solvers[0]));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Count(PETSC_UNUSED KSP ksp, PetscInt iteration, PETSC_UNUSED PetscReal norm, void *loop)
{
  ((Loop *)loop)->iterations += iteration > 0;
  return PETSC_SUCCESS;
}

static PetscErrorCode Solve(Loop *loop)
{
  PetscReal residual;
  Mat       A;

  PetscFunctionBegin;
  for (int k = 0; k < 2; k++) {
    PetscCall(VecCopy(loop->u, loop->b));
    if (loop->hasUnkept) PetscCall(VecShift(loop->b, ++loop->unkept));
    PetscCall(KSPSolve(loop->solvers[k], loop->b, loop->u));
    PetscCall(KSPGetOperators(loop->solvers[k], &A, NULL));
    PetscCall(TestResidual(A, loop->b, loop->u, &residual));
    EXPECT(residual < 1e-8);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Each entry takes in its label, the step and its own past, so any mix-up lasts to the end. */
static PetscErrorCode Advance(Loop *loop)
{
  PetscScalar *u, offset = 0;

  PetscFunctionBegin;
  if (loop->local) PetscCall(VecShift(loop->local, 0.125));
  if (loop->local) PetscCall(VecSum(loop->local, &offset));
  if (loop->hasOwn) offset += loop->own += 0.01 * (PetscGlobalRank + 1);
  PetscCall(VecGetArray(loop->u, &u));
  for (PetscInt i = 0; i < loop->count; i++)
    u[i] = fmod(1.01 * PetscRealPart(u[i] + offset) + 1e-3 * loop->labels[i] + 0.1 * loop->step, 7);
  PetscCall(VecRestoreArray(loop->u, &u));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UpdateGhost(const Loop *loop, PetscBool mustBeFresh)
{
  PetscScalar values[2];
  Vec         local;

  PetscFunctionBegin;
  if (!loop->hasGhost) PetscFunctionReturn(PETSC_SUCCESS);
  for (int updated = 0; updated < 2; updated++) {
    if (updated) PetscCall(VecGhostUpdateBegin(loop->u, INSERT_VALUES, SCATTER_FORWARD));
    if (updated) PetscCall(VecGhostUpdateEnd(loop->u, INSERT_VALUES, SCATTER_FORWARD));
    PetscCall(VecGhostGetLocalForm(loop->u, &local));
    PetscCall(VecGetValues(local, 1, &loop->count, &values[updated]));
    PetscCall(VecGhostRestoreLocalForm(loop->u, &local));
  }
  EXPECT(!mustBeFresh || values[0] == values[1]);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Report(const Loop *loop, PetscInt from, PetscBool restored)
{
  const PetscScalar *u;
  uint64_t           bits = 0;

  PetscFunctionBegin;
  PetscCall(VecGetArrayRead(loop->u, &u));
  for (PetscInt i = 0; i < loop->count; i++) bits ^= RPipeChecksum(loop->labels[i], &(double){PetscRealPart(u[i])}, sizeof(double));
  PetscCall(VecRestoreArrayRead(loop->u, &u));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &bits, 1, MPI_UINT64_T, MPI_BXOR, loop->comm));
  PetscCall(PetscPrintf(loop->comm, "{\"rank\": %d, \"from\": %d, \"restored\": %d, \"iterations\": %d, \"bits\": \"%016llx\"}\n",
                        PetscGlobalRank, (int)from, (int)restored, (int)loop->iterations, (unsigned long long)bits));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode SetUp(Loop *loop)
{
  PetscScalar *u;

  PetscFunctionBegin;
  PetscCall(CreateUnknowns(loop));
  const PetscBool flat = TestHas("-flat");

  PetscCall(VecGetArray(loop->u, &u));
  for (PetscInt i = 0; i < loop->count; i++)
    u[i] = flat ? 0 : 1 / (1. + loop->labels[i]) + (loop->comm != PETSC_COMM_WORLD) * (PetscGlobalRank % 2);
  PetscCall(VecRestoreArray(loop->u, &u));
  PetscCall(UpdateGhost(loop, PETSC_FALSE));
  if (TestHas("-local")) PetscCall(VecCreateSeq(PETSC_COMM_SELF, 3, &loop->local));
  if (TestHas("-solve")) PetscCall(CreateSolvers(loop));
  if (loop->b) PetscCall(KSPMonitorSet(loop->solvers[0], Count, loop, NULL));
  PetscCall(RPipeKeepData("step", &loop->step, sizeof loop->step));
  PetscCall(RPipeKeepVec("u", &loop->u));
  PetscCall(RPipeKeepVec("local", &loop->local));
  if (loop->hasOwn) PetscCall(RPipeKeepData("own", &loop->own, sizeof loop->own));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static void *AwaitInput(void *stream)
{
  fgetc(stream);
  return NULL;
}

static FILE *OpenLog(int ends[2])
{
  char      name[PETSC_MAX_PATH_LEN] = "";
  pthread_t thread;

  EXPECT(!PetscOptionsGetString(NULL, NULL, "-diary", name, sizeof name, NULL));
  if (!*name || PetscGlobalRank < PetscGlobalSize - 1) return NULL;
  EXPECT(!pipe(ends) && !pthread_create(&thread, NULL, AwaitInput, fdopen(ends[0], "r")));
  return fopen(name, "a");
}

static PetscErrorCode Run(Loop *loop, int launch)
{
  static char     extra[64];
  const PetscInt  steps = Option("-steps", 20), die = launch ? -1 : Option("-die", -1), extraBytes = Option("-extra", 0);
  const PetscBool late = TestHas("-late"), stray = TestHas("-stray"),
                  keepsExtra         = (PetscBool)(!TestHas("-lopsided") || PetscGlobalRank == 1);
  PetscInt  from                     = -1;
  PetscReal nap                      = 0;
  char      gate[PETSC_MAX_PATH_LEN] = "";
  PetscBool restored, everRestored = PETSC_FALSE;
  int       ends[2];
  FILE     *log = OpenLog(ends);

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-nap", &nap, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-gate", gate, sizeof gate, NULL));
  for (; loop->step < steps; loop->step++) {
    if (extraBytes && keepsExtra && (!late || loop->step >= 3)) PetscCall(RPipeKeepData("extra", extra, extraBytes));
    PetscCall(RPipeRestartPoint(loop->comm, &restored));
    EXPECT(!restored || from < 0);
    if (restored) everRestored = PETSC_TRUE;
    if (from < 0) from = loop->step;
    if (stray) PetscCall(RPipeRestartPoint(PETSC_COMM_SELF, NULL));
    PetscCall(UpdateGhost(loop, PETSC_TRUE));
    PetscCall(Advance(loop));
    if (log) fprintf(log, "%d\n", (int)loop->step);
    if (loop->step == die) PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
    if (loop->step == die && PetscGlobalRank == PetscGlobalSize - 1) raise(SIGKILL);
    if (loop->step == die) PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
    if (loop->b) PetscCall(Solve(loop));
    PetscCall(UpdateGhost(loop, PETSC_FALSE));
    if (*gate && access(gate, F_OK)) continue;
    if (*gate) PetscCall(PetscPrintf(loop->comm, "step %" PetscInt_FMT "\n", loop->step));
    if (nap > 0) usleep((useconds_t)(1e6 * nap));
  }
  if (log) close(ends[1]);
  PetscCall(Report(loop, from, everRestored));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  const int launch = RPipeEnvironmentInt("RPIPE_RESTART", 0);

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(RPipeRegister());
  PetscCall(Arm(launch));
  const int status = (int)Option("-status", 0);
  Loop      loop   = {.comm = PETSC_COMM_WORLD, .n = Option("-n", 8)};

  loop.hasOwn    = TestHas("-own");
  loop.hasGhost  = TestHas("-ghost");
  loop.hasUnkept = TestHas("-unkept");
  if (TestHas("-split")) PetscCallMPI(MPI_Comm_split(PETSC_COMM_WORLD, PetscGlobalRank % 2, 0, &loop.comm));
  PetscCall(SetUp(&loop));
  PetscCall(Run(&loop, launch));
  for (int k = 0; k < 2; k++) PetscCall(KSPDestroy(&loop.solvers[k]));
  PetscCall(VecDestroy(&loop.u));
  PetscCall(VecDestroy(&loop.b));
  PetscCall(VecDestroy(&loop.local));
  PetscCall(PetscFree(loop.labels));
  if (loop.comm != PETSC_COMM_WORLD) PetscCallMPI(MPI_Comm_free(&loop.comm));
  const PetscBool diesLast = (PetscBool)(TestHas("-die_last") && !launch && !PetscGlobalRank);

  PetscCall(PetscFinalize());
  if (diesLast && !usleep(500000)) raise(SIGKILL);
  return status;
}
