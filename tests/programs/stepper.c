/*
  A plain PETSc program: backward Euler for the heat equation, with linear triangles on an n by n grid. Cells are dealt to the
  ranks by columns and unknowns by rows, so the assembly adds values across ranks. It checks b - Ax of every solve by itself.

    -n N  -steps K  -mass M      the size, the steps, and 1/dt; a small M makes the steps stand still early
    -local                       each rank assembles its own rows, so the bits repeat
    -noise E                     A and b differ by this much from launch to launch, as in a parallel assembly
    -renumber                    every launch but the first numbers the unknowns backwards
    -changes                     the conductivity changes, and A is assembled, in each step
    -power P                     scales the source from the second step on
    -points                      has a restart point in each step
    -projection                  one more solve comes before the steps
    -save K                      writes a restart file of its own every K steps, and starts from it if it is there
    -die L,STEP,WHEN,...         in launch L the last rank is killed in that step: at iteration WHEN, or as the negative codes say
    -nap SECONDS                 each iteration of the first launch takes so much longer
    -status S                    the exit status
    -self                        each rank has a simulation of its own

  The launch is numbered by -launch, or else by rpipe-run. Options in STEPPER_DRILL do not make it another command.
*/
#include <signal.h>
#include <unistd.h>
#include <petsc/private/pcimpl.h>
#include "../support/support.h"

enum {
  BEFORE_THE_SOLVE = -1,
  IN_THE_ASSEMBLY  = -2,
  IN_THE_SET_UP    = -3
};

typedef struct {
  PetscInt  n, steps, save, launch, status, die[30], dieCount;
  PetscReal mass, noise, nap, power;
  PetscBool local, renumber, changes, projection, self, points;
  MPI_Comm  comm;
  int       rank, size;
  PetscInt  step, work;
} Run;
static Run run = {.n = 40, .steps = 20, .mass = 20, .power = 1, .dieCount = 30};

static void MaybeDie(PetscInt when)
{
  for (PetscInt i = 0; i < run.dieCount; i += 3)
    if (run.die[i] == run.launch && run.die[i + 1] == run.step && run.die[i + 2] == when && PetscGlobalRank == PetscGlobalSize - 1)
      raise(SIGKILL);
}

static PetscErrorCode Monitor(PETSC_UNUSED KSP ksp, PetscInt iteration, PETSC_UNUSED PetscReal norm, PETSC_UNUSED void *context)
{
  run.work += iteration > 0;
  if (run.nap > 0 && !run.launch) usleep((useconds_t)(1e6 * run.nap));
  MaybeDie(iteration);
  return PETSC_SUCCESS;
}

static PetscErrorCode (*setUpPC)(PC);

static PetscErrorCode SetUpOrDie(PC pc)
{
  MaybeDie(IN_THE_SET_UP);
  return setUpPC(pc);
}

static PetscReal Noise(PetscInt place)
{
  return 1 + run.noise * sin(1.7 * (double)place + 2.3 * (double)run.launch);
}

/* The corners of a triangle are in the order: right angle, then the other two. Those on the lower edge are held at 0. */
static PetscErrorCode AddTriangle(Mat A, Vec source, const PetscInt corners[3], PetscReal conductivity, PetscInt first, PetscInt end)
{
  const PetscReal stiffness[3][3] = {{1, -0.5, -0.5}, {-0.5, 0.5, 0}, {-0.5, 0, 0.5}}, area = 0.5 / (PetscReal)(run.n * run.n);
  PetscInt        rows[3], columns[3];
  PetscScalar     element[9], load[3];

  PetscFunctionBegin;
  for (int p = 0; p < 3; p++) {
    const PetscInt unknown = corners[p] - run.n;

    columns[p] = unknown < 0 ? -1 : (run.renumber && run.launch ? run.n * run.n - 1 - unknown : unknown);
    rows[p]    = run.local && (columns[p] < first || columns[p] >= end) ? -1 : columns[p];
    load[p]    = conductivity * area / 3;
    for (int q = 0; q < 3; q++) element[3 * p + q] = conductivity * stiffness[p][q] + (p == q) * run.mass * area / 3;
  }
  PetscCall(MatSetValues(A, 3, rows, 3, columns, element, ADD_VALUES));
  PetscCall(VecSetValues(source, 3, rows, load, ADD_VALUES));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Assemble(Mat A, Vec source)
{
  const PetscInt n = run.n;
  PetscInt       first, end;

  PetscFunctionBegin;
  PetscCall(MatZeroEntries(A) || VecZeroEntries(source) || MatGetOwnershipRange(A, &first, &end));
  for (PetscInt row = 0; row < n; row++) {
    for (PetscInt column = 0; column < n - 1; column++) {
      const PetscInt  at = row * n + column;
      const PetscReal k =
        (2 + cos(9. * (double)row / (double)n + 14. * (double)column / (double)n + 0.05 * (double)(run.changes * run.step))) * Noise(at);

      if (!run.local && column * run.size / (n - 1) != run.rank) continue;
      PetscCall(AddTriangle(A, source, (const PetscInt[]){at, at + 1, at + n}, k, first, end));
      PetscCall(AddTriangle(A, source, (const PetscInt[]){at + n + 1, at + n, at + 1}, k, first, end));
    }
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  MaybeDie(IN_THE_ASSEMBLY);
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY) || VecAssemblyBegin(source) || VecAssemblyEnd(source));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ReadOptions(void)
{
  const char *restart = getenv("RPIPE_RESTART");

  PetscFunctionBegin;
  run.launch = restart ? (PetscInt)strtol(restart, NULL, 10) : 0;
  if (getenv("STEPPER_DRILL")) PetscCall(PetscOptionsInsertString(NULL, getenv("STEPPER_DRILL")));
#define GET(Type, name) PetscCall(PetscOptionsGet##Type(NULL, NULL, "-" #name, &run.name, NULL))
  GET(Int, n);
  GET(Int, steps);
  GET(Int, save);
  GET(Int, launch);
  GET(Int, status);
  GET(Real, mass);
  GET(Real, noise);
  GET(Real, nap);
  GET(Real, power);
  GET(Bool, local);
  GET(Bool, renumber);
  GET(Bool, changes);
  GET(Bool, projection);
  GET(Bool, self);
  GET(Bool, points);
  PetscCall(PetscOptionsGetIntArray(NULL, NULL, "-die", run.die, &run.dieCount, NULL));
  run.comm = run.self ? PETSC_COMM_SELF : PETSC_COMM_WORLD;
  PetscCallMPI(MPI_Comm_rank(run.comm, &run.rank));
  PetscCallMPI(MPI_Comm_size(run.comm, &run.size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode UseRestartFile(PetscFileMode mode, Vec u)
{
  PetscViewer file;

  PetscFunctionBegin;
  PetscCall(PetscViewerBinaryOpen(run.comm, "restart", mode, &file));
  if (mode == FILE_MODE_READ) PetscCall(PetscViewerBinaryRead(file, &run.step, 1, NULL, PETSC_INT) || VecLoad(u, file));
  else PetscCall(PetscViewerBinaryWrite(file, &run.step, 1, PETSC_INT) || VecView(u, file));
  PetscCall(PetscViewerDestroy(&file));
  PetscCallMPI(MPI_Barrier(run.comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* What the program has seen of its solves. */
typedef struct {
  PetscInt  iterations, unconverged, reasons;
  PetscReal worst, norms, conditions;
  double    seconds, first; /* in KSPSolve(), and in the first, which sets up */
} Seen;

static PetscErrorCode Solve(KSP ksp, Mat A, Vec b, Vec u, Seen *seen)
{
  KSPConvergedReason reason;
  PetscReal          residual, norm, largest = 0, smallest = 1;
  PetscBool          estimates;
  PetscInt           iterations;

  PetscFunctionBegin;
  seen->seconds -= MPI_Wtime();
  PetscCall(KSPSolve(ksp, b, u));
  seen->seconds += MPI_Wtime();
  if (seen->first == 0) seen->first = seen->seconds;
  PetscCall(KSPGetIterationNumber(ksp, &iterations) || KSPGetConvergedReason(ksp, &reason) || KSPGetResidualNorm(ksp, &norm));
  PetscCall(TestResidual(A, b, u, &residual));
  seen->iterations += iterations;
  seen->unconverged += reason < 0;
  seen->norms += norm;
  seen->reasons += reason;
  PetscCall(KSPGetComputeSingularValues(ksp, &estimates));
  if (estimates) PetscCall(KSPComputeExtremeSingularValues(ksp, &largest, &smallest));
  seen->conditions += largest / smallest;
  if (!(residual <= seen->worst)) seen->worst = residual;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Report(Vec u, const Seen *seen)
{
  const unsigned char *bytes;
  unsigned long long   bits = 0;
  PetscInt             rows;
  PetscReal            norm;

  PetscFunctionBegin;
  PetscCall(VecNorm(u, NORM_2, &norm) || VecGetLocalSize(u, &rows) || VecGetArrayRead(u, (const PetscScalar **)&bytes));
  for (size_t i = 0; i < rows * sizeof(PetscScalar); i++) bits = 1099511628211U * bits + bytes[i];
  PetscCall(VecRestoreArrayRead(u, (const PetscScalar **)&bytes));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &bits, 1, MPI_UNSIGNED_LONG_LONG, MPI_SUM, PETSC_COMM_WORLD));
  if (!PetscGlobalRank) {
    printf("{\"bits\": \"%llx\", \"norm\": %.17g, \"iterations\": %d, \"norms\": %.17g, \"unconverged\": %d, ", bits, (double)norm,
           (int)seen->iterations, (double)seen->norms, (int)seen->unconverged);
    printf("\"reasons\": %d, \"conditions\": %.17g, ", (int)seen->reasons, (double)seen->conditions);
    printf("\"worst\": %g, \"work\": %d, \"seconds\": %g, \"first\": %g}\n", (double)seen->worst, (int)run.work, seen->seconds,
           seen->first);
  }
  fflush(stdout);
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  Seen seen = {0};
  KSP  ksp;
  PC   pc;
  Mat  A;
  Vec  u, b, source;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(RPipeRegister() || ReadOptions());
  PetscCall(MatCreateAIJ(run.comm, PETSC_DECIDE, PETSC_DECIDE, run.n * run.n, run.n * run.n, 7, NULL, 7, NULL, &A));
  PetscCall(MatCreateVecs(A, &u, &b) || VecDuplicate(b, &source) || VecSetOption(source, VEC_IGNORE_NEGATIVE_INDICES, PETSC_TRUE));
  PetscCall(Assemble(A, source));
  PetscCall(KSPCreate(run.comm, &ksp) || KSPSetType(ksp, KSPRPIPECG) || KSPSetOperators(ksp, A, A) || KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCJACOBI) || KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED) || KSPMonitorSet(ksp, Monitor, NULL, NULL));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT) || KSPSetFromOptions(ksp));
  setUpPC        = pc->ops->setup;
  pc->ops->setup = setUpPC ? SetUpOrDie : NULL;

  if (run.projection) PetscCall(VecSet(b, 1) || Solve(ksp, A, b, u, &seen) || VecZeroEntries(u));
  if (run.save && !access("restart", F_OK)) PetscCall(UseRestartFile(FILE_MODE_READ, u));
  if (run.points) PetscCall(RPipeKeepData("step", &run.step, sizeof run.step) || RPipeKeepVec("u", &u));
  while (run.step++ < run.steps) {
    if (run.points) PetscCall(RPipeRestartPoint(run.comm, NULL));
    if (run.changes) PetscCall(Assemble(A, source));
    /* The edge has the mass of the interior here, so with a large mass u grows without bound. The fixtures hold these systems. */
    PetscCall(VecWAXPY(b, run.mass / (PetscReal)(run.n * run.n), u, source));
    if (run.step > 1 && run.power != 1) PetscCall(VecAXPY(b, run.power - 1, source));
    MaybeDie(BEFORE_THE_SOLVE);
    PetscCall(Solve(ksp, A, b, u, &seen));
    if (run.save && run.step % run.save == 0) PetscCall(UseRestartFile(FILE_MODE_WRITE, u));
  }
  PetscCall(Report(u, &seen));
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&u) || VecDestroy(&b) || VecDestroy(&source));
  PetscCall(PetscFinalize());
  return (int)run.status;
}
