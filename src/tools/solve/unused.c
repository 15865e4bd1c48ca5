/*
  Finds mistyped options. PETSc has no list of its options, only a record of those that something has asked for, and some
  are asked for late or only in a recovery. So what cannot be PETSc's is refused at once, and the rest draws a warning as
  soon as its time has passed.
*/
#include <fnmatch.h>
#include "tools/solve/solve.h"

/* Names without their dash, as shell patterns. */
static const char *const OF_PETSC_OBJECTS[] = {"*ksp_*", "*pc_*", "*mat_*", "mat*_*", "vec*_*", "sf_*", "viewer_*", "draw_*", NULL};
static const char *const READ_BY_SETUP[]    = {"ksp_*", "pc_*", "rpipe_local_ksp_*", "rpipe_local_pc_*", NULL};
static const char *const READ_BY_SOLVE[]    = {"ksp_view*", "ksp_converged_*", "ksp_plot_*", NULL};
/* Read by PetscFinalize(), by the solvers nested in a recovery, or with no record. */
static const char *const READ_LATER[] = {"log_*",     "options_*", "malloc*", "memory_view", "objects_*",         "get_total_flops",
                                         "citations", "mpidump",   "nox*",    "dll_*",       "rpipe_local_mat_*", "rpipe_local_mg_*",
                                         "help",      "version",   "info",    "on_error_*",  "rpipe_local_sub_*", NULL};

static bool Matches(const char name[], const char *const patterns[])
{
  for (; *patterns; patterns++)
    if (!fnmatch(*patterns, name, FNM_CASEFOLD)) return true;
  return false;
}

/* Call it once the program and the KSP have read their options. */
PetscErrorCode UnusedRefuseArguments(int argc, char **argv)
{
  PetscBool isOption = PETSC_FALSE, used;

  PetscFunctionBegin;
  for (int i = 1; i < argc; i++) {
    const PetscBool followsOption = isOption;

    PetscCall(PetscOptionsValidKey(argv[i], &isOption));
    PetscCheck(isOption || followsOption, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT,
               "unexpected argument '%s'; name a matrix file with -f, and see --help", argv[i]);
    if (!isOption) continue;
    const char *name = argv[i] + 1;

    PetscCall(PetscOptionsUsed(NULL, name, &used));
    if (used || Matches(name, READ_LATER) || (name[0] != '-' && Matches(name, OF_PETSC_OBJECTS))) continue;
    PetscCall(PetscOptionsHasName(NULL, NULL, argv[i], &used)); /* absent if PETSc has dealt with it itself, like -prefix_push */
    PetscCheck(!used, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "unknown option %s; see --help, or -help for PETSc's options", argv[i]);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Collective; name matters on rank 0. Another rank may have used it, above all if rank 0 is a replacement. */
static PetscErrorCode WarnIfNoRankUsed(const char name[])
{
  char      option[256];
  PetscBool used;
  int       usedAnywhere;

  PetscFunctionBegin;
  snprintf(option, sizeof option, "-%s", name);
  PetscCallMPI(MPI_Bcast(option, sizeof option, MPI_CHAR, 0, PETSC_COMM_WORLD));
  PetscCall(PetscOptionsUsed(NULL, option + 1, &used));
  usedAnywhere = used;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &usedAnywhere, 1, MPI_INT, MPI_MAX, PETSC_COMM_WORLD));
  if (!usedAnywhere)
    PetscCall(PetscFPrintf(PETSC_COMM_WORLD, stderr, PROGRAM ": warning: option %s is unknown, or does not apply to this solve\n", option));
  PetscCall(PetscOptionsHasName(NULL, NULL, option, &used)); /* which marks it, so that there is no second warning */
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Collective. Call it after KSPSetUp(), and again after the solve. */
PetscErrorCode UnusedWarn(bool solveIsOver)
{
  char   **names, **values;
  PetscInt count, due = 0, dueOnRoot;

  PetscFunctionBegin;
  PetscCall(PetscOptionsLeftGet(NULL, &count, &names, &values));
  for (PetscInt i = 0; i < count; i++) {
    const bool isDue = solveIsOver ? !Matches(names[i], READ_LATER) : Matches(names[i], READ_BY_SETUP) && !Matches(names[i], READ_BY_SOLVE);

    if (isDue) names[due++] = names[i];
  }
  dueOnRoot = due;
  PetscCallMPI(MPI_Bcast(&dueOnRoot, 1, MPIU_INT, 0, PETSC_COMM_WORLD));
  for (PetscInt i = 0; i < dueOnRoot; i++) PetscCall(WarnIfNoRankUsed(i < due ? names[i] : ""));
  PetscCall(PetscOptionsLeftRestore(NULL, &count, &names, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
