static char help[] = "Steps the heat equation u' = f - Lu by backward Euler, and lives through deaths in any of its solves.\n"
                     "This kills rank 0 in step 2, and rank 2 in step 5:\n\n"
                     "  rpipe-run -n 4 --spares 1 ./timestep -ksp_rpipe_fail 0@10/2,2@15/5 -ksp_rpipe_fail_mode kill\n\n";

#include <rpipe.h>
#include "laplacian.h"

static const PetscReal TIME_STEP = 100;

/* (L + I/dt) u_new = f + u/dt, with a source in the first third of the rows. */
static PetscErrorCode SetUp(KSP *ksp, Mat *A, Vec *b, Vec *u, Vec *source)
{
  PetscInt n = 100, first, end;
  PC       pc;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(CreateLaplacian(n, A));
  PetscCall(MatShift(*A, 1 / TIME_STEP));
  PetscCall(MatCreateVecs(*A, u, b));
  PetscCall(VecDuplicate(*b, source));
  PetscCall(VecGetOwnershipRange(*source, &first, &end));
  for (PetscInt row = first; row < end; row++) PetscCall(VecSetValue(*source, row, row < n * n / 3, INSERT_VALUES));
  PetscCall(VecAssemblyBegin(*source));
  PetscCall(VecAssemblyEnd(*source));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetType(*ksp, KSPRPIPECG));
  PetscCall(KSPSetOperators(*ksp, *A, *A));
  PetscCall(KSPSetInitialGuessNonzero(*ksp, PETSC_TRUE));
  PetscCall(KSPSetTolerances(*ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetErrorIfNotConverged(*ksp, PETSC_TRUE));
  PetscCall(KSPGetPC(*ksp, &pc));
  PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  KSP       ksp;
  Mat       A;
  Vec       b, u = NULL, source = NULL;
  PetscInt  step = 0, steps = 10;
  PetscReal norm;
  PetscBool solved;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &ksp));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &steps, NULL));
  /* What one step leaves for the next, and what else a replacement needs besides A and b. */
  PetscCall(RPipeKeepData("step", &step, sizeof step));
  PetscCall(RPipeKeepVec("u", &u));
  PetscCall(RPipeKeepVec("source", &source));

  solved = (PetscBool)(ksp != NULL); /* a replacement arrives at the end of a step */
  if (!ksp) PetscCall(SetUp(&ksp, &A, &b, &u, &source));
  do {
    if (!solved) {
      PetscCall(RPipeRestartPoint(PETSC_COMM_WORLD, NULL)); /* for a relaunch after a death between solves */
      PetscCall(VecWAXPY(b, 1 / TIME_STEP, u, source));
      PetscCall(KSPSolve(ksp, b, u));
    }
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &u));
    solved = PETSC_FALSE;
    PetscCall(VecNorm(u, NORM_2, &norm));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "step %" PetscInt_FMT ": |u| = %.12e\n", step + 1, (double)norm));
  } while (++step < steps);
  PetscCall(VecViewFromOptions(u, NULL, "-view_solution"));

  PetscCall(VecDestroy(&source));
  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(RPipeFinalize());
  return 0;
}
