/*
  Integrates u' = u'' + sin(t) - u^3 with a TS, which knows nothing of RPipe, three times for each line of options in the file "cases":
  undisturbed, up to a death, and on from there. Each is a life of PETSc of its own, so nothing but the files is left of the last.

    -explicit     all of the equation is on the right-hand side;  -implicit: all of it on the left
    -dae          the TS is told that the equation is implicit
    -poststep     a post-step function changes u in some steps
    -replace      it gives the TS another solution vector after step 4
    -event        an event does
    -change TYPE  the steps from the last point on take that Runge-Kutta tableau
    -halve        they take half the time step
    -twice        a second TSSolve() goes on from the first
    -tally        a monitor adds up the time, in bytes that the program keeps
*/
#include <petscdmda.h>
#include <petscts.h>
#include "../support/support.h"
#include "redundancy/buffer.h"
#include "resume/files.h"

enum {
  POINTS     = 24,
  FATAL_STEP = 8
};

typedef struct {
  PetscBool dies, goesOn;
  PetscInt  from, steps, rejections;
  double    tally;
  uint64_t  bits;
} Life;

/* f = diffusion * u'' + reaction * (sin(t) - u^3) */
static PetscErrorCode Terms(TS ts, PetscReal t, Vec U, PetscReal diffusion, PetscReal reaction, Vec F)
{
  const PetscScalar *u;
  PetscScalar       *f;
  PetscInt           start, count;
  Vec                local;
  DM                 grid;

  PetscFunctionBegin;
  PetscCall(TSGetDM(ts, &grid));
  PetscCall(DMDAGetCorners(grid, &start, NULL, NULL, &count, NULL, NULL));
  PetscCall(DMGetLocalVector(grid, &local));
  PetscCall(DMGlobalToLocal(grid, U, INSERT_VALUES, local));
  PetscCall(DMDAVecGetArrayRead(grid, local, &u));
  PetscCall(DMDAVecGetArray(grid, F, &f));
  for (PetscInt i = start; i < start + count; i++)
    f[i] = diffusion * (u[i - 1] - 2 * u[i] + u[i + 1]) + reaction * (sin(t) - u[i] * u[i] * u[i]);
  PetscCall(DMDAVecRestoreArray(grid, F, &f));
  PetscCall(DMDAVecRestoreArrayRead(grid, local, &u));
  PetscCall(DMRestoreLocalVector(grid, &local));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Right(TS ts, PetscReal t, Vec u, Vec f, PETSC_UNUSED void *context)
{
  return Terms(ts, t, u, TestHas("-explicit"), 1, f);
}

static PetscErrorCode Left(TS ts, PetscReal t, Vec u, Vec slope, Vec f, PETSC_UNUSED void *context)
{
  PetscFunctionBegin;
  PetscCall(Terms(ts, t, u, 1, TestHas("-implicit"), f));
  PetscCall(VecAYPX(f, -1, slope));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Monitor(PETSC_UNUSED TS ts, PetscInt step, PetscReal t, PETSC_UNUSED Vec u, void *context)
{
  Life *life = context;

  if (life->from < 0) life->from = step;
  if (TestHas("-tally")) life->tally += t;
  return PETSC_SUCCESS;
}

static PetscErrorCode Change(TS ts)
{
  char      type[16];
  PetscBool given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-change", type, sizeof type, &given));
  if (given) PetscCall(TSRKSetType(ts, type));
  if (given) PetscCall(TSRestartStep(ts));
  if (TestHas("-halve")) PetscCall(TSSetTimeStep(ts, 0.025));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode PostStep(TS ts)
{
  PetscInt step;
  Life    *life;
  Vec      u, other;

  PetscFunctionBegin;
  PetscCall(TSGetApplicationContext(ts, &life));
  PetscCall(TSGetStepNumber(ts, &step));
  PetscCall(TSGetSolution(ts, &u));
  if (TestHas("-poststep") && step % 3 == 0) PetscCall(VecScale(u, 0.99));
  if (TestHas("-replace") && step == 4) {
    PetscCall(VecDuplicate(u, &other));
    PetscCall(VecCopy(u, other));
    PetscCall(TSSetSolution(ts, other));
    PetscCall(VecDestroy(&other));
  }
  if (!life->dies && !life->goesOn && step == FATAL_STEP - 1) PetscCall(Change(ts));
  if (life->dies && step >= FATAL_STEP) PetscCall(TSSetConvergedReason(ts, TS_CONVERGED_USER));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The type of the last array is real in some releases, and scalar in others. */
static PetscErrorCode Indicator(PETSC_UNUSED TS ts, PetscReal t, PETSC_UNUSED Vec u, PetscReal value[], PETSC_UNUSED void *context)
{
  value[0] = t - 0.33;
  return PETSC_SUCCESS;
}

static PetscErrorCode Integrate(Life *life)
{
  const PetscScalar *values;
  PetscScalar       *initial;
  PetscInt           start, end;
  DM                 grid;
  TS                 ts;
  Vec                u;

  PetscFunctionBegin;
  PetscCall(DMDACreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_PERIODIC, POINTS, 1, 1, NULL, &grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMCreateGlobalVector(grid, &u));
  PetscCall(VecGetOwnershipRange(u, &start, &end));
  PetscCall(VecGetArray(u, &initial));
  for (PetscInt i = start; i < end; i++) initial[i - start] = cos((double)i);
  PetscCall(VecRestoreArray(u, &initial));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, grid));
  PetscCall(TSSetApplicationContext(ts, life));
  if (!TestHas("-implicit")) PetscCall(TSSetRHSFunction(ts, NULL, Right, NULL));
  if (!TestHas("-explicit")) PetscCall(TSSetIFunction(ts, NULL, Left, NULL));
  if (TestHas("-dae")) PetscCall(TSSetEquationType(ts, TS_EQ_IMPLICIT));
  if (TestHas("-event")) PetscCall(TSSetEventHandler(ts, 1, (PetscInt[]){0}, (PetscBool[]){PETSC_FALSE}, (void *)Indicator, NULL, NULL));
  if (TestHas("-tally")) PetscCall(RPipeKeepData("tally", &life->tally, sizeof life->tally));
  PetscCall(TSMonitorSet(ts, Monitor, life, NULL));
  PetscCall(TSSetPostStep(ts, PostStep));
  PetscCall(TSSetTimeStep(ts, 0.05));
  PetscCall(TSSetMaxTime(ts, 30));
  PetscCall(TSSetMaxSteps(ts, TestHas("-twice") ? 5 : 14));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  if (life->goesOn) PetscCall(Change(ts));
  PetscCall(TSSolve(ts, u));
  if (TestHas("-twice")) {
    PetscCall(VecScale(u, 2));
    PetscCall(TSSetMaxSteps(ts, 14));
    PetscCall(TSSolve(ts, u));
  }
  PetscCall(RPipeKeepData("tally", NULL, 0));
  PetscCall(TSGetStepNumber(ts, &life->steps));
  PetscCall(TSGetStepRejections(ts, &life->rejections));
  PetscCall(VecGetArrayRead(u, &values));
  life->bits = RPipeChecksum(RPipeChecksum(start, &life->tally, sizeof life->tally), values, (end - start) * sizeof *values);
  PetscCall(VecRestoreArrayRead(u, &values));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &life->bits, 1, MPI_UINT64_T, MPI_BXOR, PETSC_COMM_WORLD));
  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&grid));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Live(const char options[], int number, PetscBool hasPoints, Life *life)
{
  char       points[256];
  RPipeFile *file;

  snprintf(points, sizeof points,
           "-ts_save_trajectory -ts_trajectory_type rpipe -rpipe_restart_every 1 -ksp_rpipe_state_dir state -rpipe_job case%d", number);
  PetscCall(PetscInitializeNoArguments());
  PetscCall(RPipeRegister());
  PetscCall(PetscOptionsInsertString(NULL, "-snes_fd_color -pc_type jacobi -options_left 0"));
  if (hasPoints) PetscCall(PetscOptionsInsertString(NULL, points));
  PetscCall(PetscOptionsInsertString(NULL, options));
  PetscCall(Integrate(life));
  PetscCall(PetscFinalize());
  while ((file = RPipeFilesHeld())) RPipeFilesDispose(file->store, RPIPE_FILES_RELEASE); /* as a death does */
  return (PetscErrorCode)MPI_Barrier(MPI_COMM_WORLD);
}

int main(int argc, char **argv)
{
  FILE *cases = fopen("cases", "r");
  char  line[512];
  int   rank;

  EXPECT(cases && !MPI_Init(&argc, &argv) && !MPI_Comm_rank(MPI_COMM_WORLD, &rank));
  for (int number = 0; fgets(line, sizeof line, cases); number++) {
    Life lives[3] = {{.from = -1}, {.from = -1, .dies = PETSC_TRUE}, {.from = -1, .goesOn = PETSC_TRUE}};

    line[strcspn(line, "\n")] = '\0';
    if (!rank) fprintf(stderr, "case: %s\n", line);
    for (int k = 0; k < 3; k++) EXPECT(!Live(line, number, (PetscBool)(k > 0), &lives[k]));
    if (!rank)
      printf("{\"from\": %d, \"steps\": [%d, %d], \"rejections\": [%d, %d], \"bits\": [\"%llx\", \"%llx\"]}\n", (int)lives[2].from,
             (int)lives[0].steps, (int)lives[2].steps, (int)lives[0].rejections, (int)lives[2].rejections,
             (unsigned long long)lives[0].bits, (unsigned long long)lives[2].bits);
  }
  fclose(cases);
  return MPI_Finalize();
}
