/*
  A PETSc program that knows nothing of RPipe. It solves a 2D Poisson problem with a constant b, checks b - Ax, and prints b's value,
  its transports, and the first letter of each rank's host.

  -stdin         b is the sum of the numbers on the standard input, each line of which is answered
  -signal S      rank 1, or the one that -victim names, raises the signal at iteration 15 of the first launch
  -own_handler   the program's own handler of signals takes it, and lets the solve go on
  -abort         rank 1 calls MPI_Abort() with the code 9 after the solve
  -skip_petsc    it ends with MPI_Finalize() alone; with -skip_mpi, without that too
*/
#include <signal.h>
#include <petscksp.h>
#include "../../share/examples/laplacian.h"

static PetscBool Has(const char name[])
{
  PetscBool has;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsHasName(NULL, NULL, name, &has));
  return has;
}

static PetscErrorCode Strike(KSP ksp, PetscInt iteration, PetscReal norm, void *number)
{
  const char *restart = getenv("RPIPE_RESTART");

  (void)ksp, (void)norm;
  return iteration == 15 && (!restart || !atoi(restart)) ? raise((int)*(PetscInt *)number) : 0;
}

static PetscErrorCode Acknowledge(int number, void *unused)
{
  (void)unused;
  return printf("the program has taken signal %d\n", number) < 0;
}

static double ReadSum(void)
{
  double sum  = 0;
  char  *line = NULL;
  size_t capacity;

  while (getline(&line, &capacity, stdin) > 0) {
    sum += strtod(line, NULL);
    puts("read a line");
    fflush(stdout);
  }
  free(line);
  return sum;
}

static PetscErrorCode Describe(double source)
{
  const char *ucx = getenv("UCX_TLS"), *btl = getenv("OMPI_MCA_btl");
  char        own[256], *hosts;
  int         size;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &size));
  PetscCall(PetscGetHostName(own, sizeof own) || PetscCalloc1(size + 1, &hosts));
  PetscCallMPI(MPI_Allgather(own, 1, MPI_CHAR, hosts, 1, MPI_CHAR, PETSC_COMM_WORLD));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "solved for b = %d on %s with UCX_TLS=%s and btl=%s.\n", (int)source, hosts, ucx ? ucx : "",
                        btl ? btl : ""));
  PetscCall(PetscFree(hosts));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt  n = 16, number = 0, victim = 1;
  PetscReal residual, size;
  double    source = 1;
  int       rank;
  KSP       ksp;
  PC        pc;
  Mat       A;
  Vec       x, b, r;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL) || PetscOptionsGetInt(NULL, NULL, "-signal", &number, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-victim", &victim, NULL));
  if (Has("-own_handler")) PetscCall(PetscPushSignalHandler(Acknowledge, NULL));
  if (Has("-stdin") && !rank) source = ReadSum();
  PetscCallMPI(MPI_Bcast(&source, 1, MPI_DOUBLE, 0, PETSC_COMM_WORLD));
  PetscCall(CreateLaplacian(n, &A));
  PetscCall(MatCreateVecs(A, &x, &b) || VecDuplicate(b, &r) || VecSet(b, source));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp) || KSPSetOperators(ksp, A, A) || KSPSetType(ksp, "rpipecg"));
  PetscCall(KSPGetPC(ksp, &pc) || PCSetType(pc, PCJACOBI) || KSPSetTolerances(ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  if (number && rank == victim) PetscCall(KSPMonitorSet(ksp, Strike, &number, NULL));
  PetscCall(KSPSetFromOptions(ksp) || KSPSolve(ksp, b, x));
  PetscCall(MatResidual(A, b, x, r) || VecNorm(r, NORM_2, &residual) || VecNorm(b, NORM_2, &size));
  PetscCheck(residual <= 1e-8 * size, PETSC_COMM_WORLD, PETSC_ERR_PLIB, "b - Ax is %g", (double)residual);
  if (Has("-abort") && rank == 1) MPI_Abort(MPI_COMM_WORLD, 9);
  PetscCall(Describe(source));
  PetscCall(KSPDestroy(&ksp) || MatDestroy(&A) || VecDestroy(&x) || VecDestroy(&b) || VecDestroy(&r));
  if (Has("-skip_petsc")) return Has("-skip_mpi") ? 0 : MPI_Finalize();
  return PetscFinalize();
}
