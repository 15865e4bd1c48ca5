/*
  What PETSc programs do besides solving. After one solve, rank 0 prints "solved" and writes the file "result". With IN_PLACE
  defined it calls RPipeInitialize().

  -await        it first installs handlers, prints "ready", and waits until every rank has a signal; rank 0 then writes "saved"
  -flush MS     which takes so long
  -count        "saved" also says how often rank 0 got it
  -endless      it prints "ready", and goes on for ever
  -lines N      rank 0 prints so many more lines, and one in a hundred to the errors
  -say TEXT     every rank prints that to the errors
  -buffer       before the solve every rank appends its number to "buffered", and does not flush that
  -cat          rank 0 copies its input to its output
  -poll S       after the solve every rank looks for a message for so many seconds
  -abort CODE   rank 1 calls MPI_Abort()
  -status S     rank 1 returns that in the end
  -epilogue MS  rank 0 works for so long after the end of MPI, and then writes "epilogue"
  -quick_exit   it ends with _exit(); with -exec, by running true(1)
*/
#include <signal.h>
#include <time.h>
#include <unistd.h>
#include <petscksp.h>
#include "../../share/examples/laplacian.h"
#if defined(IN_PLACE)
  #include <rpipe.h>
#endif

static volatile sig_atomic_t received, receipts;

static void Receive(int number)
{
  received = number;
  receipts++;
}

static int Option(const char name[], int fallback)
{
  PetscInt value = fallback;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsGetInt(NULL, NULL, name, &value, NULL));
  return (int)value;
}

static PetscBool Has(const char name[])
{
  PetscBool has;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsHasName(NULL, NULL, name, &has));
  return has;
}

static void Work(int milliseconds)
{
  struct timespec left = {milliseconds / 1000, milliseconds % 1000 * 1000000L};

  while (nanosleep(&left, &left)) continue;
}

static void Write(const char name[], int value)
{
  FILE *file = fopen(name, "w");

  if (!file || fprintf(file, "%d\n", value) < 0 || fclose(file)) abort();
}

static PetscErrorCode Await(int rank)
{
  static const int numbers[] = {SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2};

  PetscFunctionBeginUser;
  for (size_t i = 0; Has("-await") && i < sizeof numbers / sizeof *numbers; i++) signal(numbers[i], Receive);
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  if (!rank) puts("ready");
  fflush(stdout);
  while (!received) Work(5);
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  Work(Option("-flush", 0));
  if (!rank) Write("saved", received + (Has("-count") ? 100 * receipts : 0));
  PetscFunctionReturn(0);
}

static PetscErrorCode Solve(KSP *ksp)
{
  Mat A;
  Vec x, b;

  PetscFunctionBeginUser;
  PetscCall(CreateLaplacian(12, &A));
  PetscCall(MatCreateVecs(A, &x, &b) || VecSet(b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp) || KSPSetOperators(*ksp, A, A) || KSPSetType(*ksp, KSPCG));
  PetscCall(KSPSetTolerances(*ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscCall(KSPSolve(*ksp, b, x));
  PetscFunctionReturn(0);
}

static PetscErrorCode Check(KSP ksp)
{
  PetscReal residual;
  Mat       A;
  Vec       x, b, r;

  PetscFunctionBeginUser;
  PetscCall(KSPGetOperators(ksp, &A, NULL) || KSPGetRhs(ksp, &b) || KSPGetSolution(ksp, &x));
  PetscCall(VecDuplicate(b, &r) || MatResidual(A, b, x, r) || VecNorm(r, NORM_2, &residual) || VecDestroy(&r));
  PetscCheck(residual < 1e-7, PETSC_COMM_WORLD, PETSC_ERR_PLIB, "b - Ax is %g", (double)residual);
  PetscFunctionReturn(0);
}

static void Print(void)
{
  const int lines = Option("-lines", 0);

  Write("result", 1);
  puts("solved");
  for (int line = 0; line < lines; line++) {
    printf("line %8d of the result, which is long enough to fill a pipe soon\n", line);
    if (line % 100 == 0) fprintf(stderr, "own: %d\n", line);
  }
  for (int character; Has("-cat") && (character = getchar()) != EOF;) putchar(character);
  fflush(stdout);
}

int main(int argc, char **argv)
{
  KSP  ksp       = NULL;
  char text[256] = "";
  int  rank, found;

#if defined(IN_PLACE)
  PetscCall(RPipeInitialize(&argc, &argv, NULL, NULL, &ksp));
#else
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
#endif
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-say", text, sizeof text, NULL));
  if (*text) fprintf(stderr, "own: %s\n", text);
  if (!ksp && (Has("-await") || Has("-endless"))) PetscCall(Await(rank));
  if (!ksp && Has("-buffer")) fprintf(fopen("buffered", "a"), "%d\n", rank);
  if (!ksp) PetscCall(Solve(&ksp));
#if defined(IN_PLACE)
  PetscCall(KSPRPipeRefresh(&ksp, NULL, NULL, NULL));
#endif
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCall(Check(ksp));
  if (Has("-abort") && rank == 1) MPI_Abort(MPI_COMM_WORLD, Option("-abort", 0));
  if (Has("-abort")) PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
  for (const double end = MPI_Wtime() + Option("-poll", 0); MPI_Wtime() < end; usleep(100))
    PetscCallMPI(MPI_Iprobe(MPI_ANY_SOURCE, 7, PETSC_COMM_WORLD, &found, MPI_STATUS_IGNORE));
  if (!rank) Print();
  const int       status = Option("-status", 0) * (rank == 1), epilogue = Option("-epilogue", 0);
  const PetscBool quick = Has("-quick_exit"), replace = Has("-exec");

#if defined(IN_PLACE)
  PetscCall(RPipeFinalize());
#else
  PetscCall(PetscFinalize());
#endif
  if (!rank && epilogue) {
    Work(epilogue);
    Write("epilogue", 1);
  }
  if (replace) execlp("true", "true", (char *)NULL);
  if (quick) _exit(status);
  return status;
}
