static char help[] =
  "Steps u' = f + div(k(u) grad u) on a DMDA, and lives through deaths in its solves. The lines marked RPipe do that.\n\n"
  "  rpipe-run -n 4 --spares 1 ./heat -view_solution binary:u -ksp_rpipe_fail 0@10/2 -ksp_rpipe_fail_mode kill\n\n";

#include <petscdmda.h>
#include <rpipe.h> /* RPipe */

static const PetscReal TIME_STEP = 20;

/* Backward Euler with k = 1 + u^2 from the step before, u = 0 beyond the grid, and a source in its lower left corner. */
static PetscErrorCode Assemble(Vec u, Mat A, Vec b)
{
  const PetscScalar **old;
  PetscScalar       **rhs;
  DMDALocalInfo       grid;
  DM                  da;
  Vec                 ghosted;

  PetscFunctionBeginUser;
  PetscCall(VecGetDM(u, &da)); /* a DM that the program held on to would be dead after a recovery */
  PetscCall(DMDAGetLocalInfo(da, &grid));
  PetscCall(DMGetLocalVector(da, &ghosted));
  PetscCall(DMGlobalToLocal(da, u, INSERT_VALUES, ghosted));
  PetscCall(DMDAVecGetArrayRead(da, ghosted, &old));
  PetscCall(DMDAVecGetArray(da, b, &rhs));
  for (PetscInt j = grid.ys; j < grid.ys + grid.ym; j++)
    for (PetscInt i = grid.xs; i < grid.xs + grid.xm; i++) {
      const MatStencil neighbours[] = {{.i = i - 1, .j = j}, {.i = i + 1, .j = j}, {.i = i, .j = j - 1}, {.i = i, .j = j + 1}};
      MatStencil       points[5]    = {{.i = i, .j = j}};
      PetscScalar      values[5]    = {1 / TIME_STEP};
      PetscInt         count        = 1;

      for (const MatStencil *to = neighbours; to < neighbours + 4; to++) {
        const PetscBool inside = (PetscBool)(to->i >= 0 && to->i < grid.mx && to->j >= 0 && to->j < grid.my);
        const PetscReal mean   = PetscRealPart(old[j][i] + (inside ? old[to->j][to->i] : 0)) / 2;

        values[0] += 1 + mean * mean;
        if (inside) points[count] = *to;
        if (inside) values[count++] = -(1 + mean * mean);
      }
      PetscCall(MatSetValuesStencil(A, 1, points, count, points, values, INSERT_VALUES));
      rhs[j][i] = old[j][i] / TIME_STEP + (i < grid.mx / 2 && j < grid.my / 3 ? 0.02 : 0);
    }
  PetscCall(DMDAVecRestoreArray(da, b, &rhs));
  PetscCall(DMDAVecRestoreArrayRead(da, ghosted, &old));
  PetscCall(DMRestoreLocalVector(da, &ghosted));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode SetUp(KSP *ksp, Mat *A, Vec *b, Vec *u)
{
  DM da;

  PetscFunctionBeginUser;
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, 60, 40, PETSC_DECIDE, PETSC_DECIDE, 1, 1,
                         NULL, NULL, &da));
  PetscCall(DMSetFromOptions(da));
  PetscCall(DMSetUp(da));
  PetscCall(DMCreateMatrix(da, A));
  PetscCall(DMCreateGlobalVector(da, b));
  PetscCall(DMCreateGlobalVector(da, u));
  PetscCall(PetscObjectSetName((PetscObject)*u, "temperature"));
  PetscCall(DMDestroy(&da));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetType(*ksp, KSPRPIPECG)); /* RPipe */
  PetscCall(KSPSetOperators(*ksp, *A, *A));
  PetscCall(KSPSetInitialGuessNonzero(*ksp, PETSC_TRUE));
  PetscCall(KSPSetTolerances(*ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetErrorIfNotConverged(*ksp, PETSC_TRUE));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  KSP      ksp;
  Mat      A;
  Vec      b, u;
  PetscInt step = 0, steps = 10;

  PetscCall(RPipeInitialize(&argc, &argv, NULL, help, &ksp)); /* RPipe: in place of PetscInitialize() */
  PetscCall(RPipeKeepData("step", &step, sizeof step));       /* RPipe */
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-steps", &steps, NULL));
  if (ksp) {                                      /* RPipe: a replacement arrives at the end of a step */
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &u)); /* RPipe */
    step++;                                       /* RPipe */
  } else PetscCall(SetUp(&ksp, &A, &b, &u));      /* RPipe */
  for (; step < steps; step++) {
    PetscCall(Assemble(u, A, b));
    PetscCall(KSPSolve(ksp, b, u));
    PetscCall(KSPRPipeRefresh(&ksp, &A, &b, &u)); /* RPipe */
  }
  PetscCall(VecViewFromOptions(u, NULL, "-view_solution"));
  PetscCall(MatViewFromOptions(A, NULL, "-view_matrix"));

  PetscCall(VecDestroy(&u));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(RPipeFinalize()); /* RPipe: in place of PetscFinalize() */
  return 0;
}
