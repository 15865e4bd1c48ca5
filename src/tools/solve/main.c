/* rpipe-solve: solves A x = b from files or a generated problem, and lives through the death of its processes. */
#include <unistd.h>
#include "tools/matrixio/matrixio.h"
#include "tools/solve/solve.h"

static const double ERROR_AGREEMENT_SECONDS = 1;

typedef struct {
  Options options;
  KSP     ksp;
  Mat     A;
  Vec     b, x;
  struct {
    double startTime;
    int    exponent;
  } kept; /* all that a replacement needs besides the KSP */
  bool succeeded;
} Program;

static PetscErrorCode LoadAndSolve(Program *program)
{
  PetscFunctionBegin;
  PetscCheck(program->options.hasProblem, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "give -f MATRIX or -poisson N; see --help");
  PetscCall(OutputCheck(&program->options));
  PetscCall(SystemLoad(&program->options, program->ksp, &program->A, &program->b, &program->x, &program->kept.exponent));
  program->kept.startTime = WallClock();
  PetscCall(KSPSetUp(program->ksp));
  PetscCall(UnusedWarn(false));
  PetscCall(KSPSolve(program->ksp, program->b, program->x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode WriteResult(const char path[], void (*format)(const Result *, FILE *), const Result *result)
{
  Output output;

  PetscFunctionBegin;
  if (!path[0]) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(OutputOpen(path, &output));
  if (output.file) format(result, output.file);
  PetscCall(OutputClose(&output));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode WriteSolution(const char path[], Vec x)
{
  Output output;

  PetscFunctionBegin;
  if (!path[0]) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(OutputOpen(path, &output));
  PetscCall(MatrixIOWriteVector(x, output.file));
  PetscCall(OutputClose(&output));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Report(Program *program)
{
  const Options *options       = &program->options;
  const double   seconds       = WallClock() - program->kept.startTime;
  const bool     stdoutIsTaken = OutputIsStdout(options->solution) || OutputIsStdout(options->json) || OutputIsStdout(options->plot);
  double         trueResidual;
  Result         result;
  PetscMPIInt    rank;

  PetscFunctionBegin;
  ProgressClear();
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCall(SystemUnscale(program->A, program->b, program->x, program->kept.exponent, &trueResidual));
  PetscCall(ResultGather(options, program->ksp, program->b, trueResidual, seconds, &result));
  if (rank == 0) ResultWriteSummary(&result, stdoutIsTaken ? stderr : stdout);
  PetscCall(WriteResult(options->json, ResultWriteJSON, &result));
  if (result.converged) PetscCall(WriteSolution(options->solution, program->x));
  PetscCall(WriteResult(options->plot, PlotWrite, &result));
  PetscCall(UnusedWarn(true));
  program->succeeded = result.converged;
  PetscCall(PetscFree(result.recoveries));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A replacement comes with program->ksp, and has finished the solve. */
static PetscErrorCode Run(Program *program, int argc, char **argv)
{
  PetscBool help;

  PetscFunctionBegin;
  PetscCall(RPipeKeepData(PROGRAM, &program->kept, sizeof program->kept));
  PetscCall(OptionsRead(&program->options));
  if (!program->ksp) {
    PetscCall(SystemCreateSolver(&program->options, &program->ksp));
    PetscCall(UnusedRefuseArguments(argc, argv));
    PetscCall(PetscOptionsHasHelp(NULL, &help));
    if (help && !program->options.hasProblem) {
      program->succeeded = true;
      PetscFunctionReturn(PETSC_SUCCESS);
    }
    PetscCall(LoadAndSolve(program));
  }
  PetscCall(KSPRPipeRefresh(&program->ksp, &program->A, &program->b, &program->x));
  PetscCall(Report(program));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* PETSc's own handler prints a traceback, and in 3.18 makes the other ranks sleep and then exit with 0. */
static PetscErrorCode SilenceErrors(void)
{
  PetscBool abortWanted, debuggerWanted;

  PetscFunctionBegin;
  PetscCall(PetscOptionsHasName(NULL, NULL, "-on_error_abort", &abortWanted));
  PetscCall(PetscOptionsHasName(NULL, NULL, "-on_error_attach_debugger", &debuggerWanted));
  if (!abortWanted && !debuggerWanted) PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static bool AllRanksArrive(void)
{
  const double deadline = WallClock() + ERROR_AGREEMENT_SECONDS;
  MPI_Request  request;
  int          arrived = 0;

  if (MPI_Ibarrier(PETSC_COMM_WORLD, &request)) return false;
  while (!MPI_Test(&request, &arrived, MPI_STATUS_IGNORE) && !arrived && WallClock() < deadline) usleep(1000);
  return arrived;
}

/* An error on every rank is printed once, and the job ends in order. One on only some ranks would leave the others waiting. */
static void ReportError(PetscErrorCode error)
{
  const char *general = NULL, *specific = NULL;
  PetscMPIInt rank       = 0;
  const bool  everywhere = AllRanksArrive();

  ProgressClear();
  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  (void)PetscErrorMessage(error, &general, (void *)&specific);
  if (!specific || !*specific) specific = general ? general : "PETSc failed";
  if (everywhere && rank == 0) fprintf(stderr, PROGRAM ": %s\n", specific);
  if (everywhere) return;
  dprintf(STDERR_FILENO, PROGRAM ": rank %d: %s\n", rank, specific);
  MPI_Abort(PETSC_COMM_WORLD, EXIT_FAILURE);
}

int main(int argc, char **argv)
{
  static Program program;
  PetscErrorCode error;

  if (OptionsAnswerQuery(argc, argv)) return EXIT_SUCCESS;
  PetscCall(RPipeSetConfigure(ProgressWatchSolver, NULL));
  PetscCall(RPipeInitialize(&argc, &argv, NULL, USAGE, &program.ksp));
  PetscCall(SilenceErrors());
  error = Run(&program, argc, argv);
  if (error) ReportError(error);
  PetscCall(KSPDestroy(&program.ksp));
  PetscCall(MatDestroy(&program.A));
  PetscCall(VecDestroy(&program.b));
  PetscCall(VecDestroy(&program.x));
  PetscCall(RPipeFinalize());
  return program.succeeded && !error ? EXIT_SUCCESS : EXIT_FAILURE;
}
