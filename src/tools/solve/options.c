/* The command line. */
#include "tools/solve/solve.h"

const char USAGE[] = "Usage: " PROGRAM " (-f MATRIX | -poisson N) [OPTIONS] [PETSc options]\n"
                     "Solves A x = b. Under rpipe-run it finishes although processes die.\n"
                     "\n"
                     "  -f MATRIX       A: Matrix Market (plain, .gz or .tar.gz) or PETSc binary\n"
                     "  -poisson N      A: the 7-point problem on an N x N x N grid\n"
                     "  -b B            b: ones (the default), random, or a file\n"
                     "  -o FILE         write x as a Matrix Market array, if the solve converges\n"
                     "  -json FILE      write a report, converged or not\n"
                     "  -plot FILE.svg  draw the residual history, with the failures marked\n"
                     "  --help          print this text; -help lists PETSc's and RPipe's options too\n"
                     "  --version       print the version\n"
                     "\n"
                     "The defaults are -ksp_type rpipecg -pc_type jacobi -ksp_rtol 1e-8, on the\n"
                     "unpreconditioned norm, with -ksp_rpipe_strict. The exit status is 0 only on\n"
                     "convergence.\n"
                     "\n"
                     "Example, which kills rank 0 at iteration 50:\n"
                     "  rpipe-run -n 4 --spares 1 " PROGRAM " -poisson 40 \\\n"
                     "    -ksp_rpipe_fail 0@50 -ksp_rpipe_fail_mode kill\n";

/* Answers --help and --version, before MPI starts. Returns whether there was one. */
bool OptionsAnswerQuery(int argc, char **argv)
{
  const char *rank  = getenv("PMI_RANK") ? getenv("PMI_RANK") : getenv("PMIX_RANK");
  const bool  speak = !rank || !strcmp(rank, "0");

  for (int i = 1; i < argc; i++) {
    const bool help = !strcmp(argv[i], "--help") || !strcmp(argv[i], "-h");

    if (!help && strcmp(argv[i], "--version") != 0) continue;
    if (speak && help) fputs(USAGE, stdout);
    else if (speak)
      printf(PROGRAM " " RPIPE_VERSION " (PETSc %d.%d.%d)\n", PETSC_VERSION_MAJOR, PETSC_VERSION_MINOR, PETSC_VERSION_SUBMINOR);
    return true;
  }
  return false;
}

/* PETSc takes an option without a value for one that was not given. */
static PetscErrorCode RequireValues(void)
{
  static const char *const names[] = {"-f", "-poisson", "-b", "-o", "-json", "-plot"};

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(names); i++) {
    const char *value;
    PetscBool   given;

    PetscCall(PetscOptionsFindPair(NULL, NULL, names[i], &value, &given));
    PetscCheck(!given || (value && *value), PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "%s needs a value; see --help", names[i]);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode OptionsRead(Options *options)
{
  PetscBool generated = PETSC_FALSE;

  PetscFunctionBegin;
  *options = (Options){.rightHandSide = "ones"};
  PetscCall(RequireValues());
  PetscOptionsBegin(PETSC_COMM_WORLD, NULL, PROGRAM " options", NULL);
  PetscCall(PetscOptionsString("-f", "The matrix file", NULL, "", options->matrix, PETSC_MAX_PATH_LEN, NULL));
  PetscCall(PetscOptionsInt("-poisson", "The grid size of the generated problem", NULL, 0, &options->gridSize, &generated));
  PetscCall(PetscOptionsString("-b", "The right-hand side: ones, random or a file", NULL, "ones", options->rightHandSide,
                               PETSC_MAX_PATH_LEN, NULL));
  PetscCall(PetscOptionsString("-o", "The file for the solution", NULL, "", options->solution, PETSC_MAX_PATH_LEN, NULL));
  PetscCall(PetscOptionsString("-json", "The file for the report", NULL, "", options->json, PETSC_MAX_PATH_LEN, NULL));
  PetscCall(PetscOptionsString("-plot", "The SVG file for the residual history", NULL, "", options->plot, PETSC_MAX_PATH_LEN, NULL));
  PetscOptionsEnd();
  PetscCheck(!generated || !options->matrix[0], PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "give -f MATRIX or -poisson N, not both");
  options->hasProblem = generated || options->matrix[0];
  PetscFunctionReturn(PETSC_SUCCESS);
}
