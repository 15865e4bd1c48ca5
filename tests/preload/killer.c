/*
  Loaded with LD_PRELOAD, this kills the last rank of an unchanged program, and counts the iterations of its outermost solves.
  KILL_AT is "SOLVE,ITERATION", with solves from 1. Iteration -1 is before KSPSolve() begins.
*/
#include <dlfcn.h>
#include <petscksp.h>
#include <signal.h>

static int depth, solves, iterations, fatalSolve, fatalIteration;

static void MaybeDie(PetscInt iteration)
{
  if (solves == fatalSolve && iteration == fatalIteration && PetscGlobalRank == PetscGlobalSize - 1) raise(SIGKILL);
}

static PetscErrorCode Report(void)
{
  return PetscPrintf(PETSC_COMM_WORLD, "%d solves did %d iterations\n", solves, iterations);
}

PetscErrorCode KSPSolve(KSP ksp, Vec b, Vec x)
{
  PetscErrorCode (*const solve)(KSP, Vec, Vec) = (PetscErrorCode(*)(KSP, Vec, Vec))dlsym(RTLD_NEXT, "KSPSolve");

  if (!solves && getenv("KILL_AT")) sscanf(getenv("KILL_AT"), "%d,%d", &fatalSolve, &fatalIteration);
  if (!solves) PetscCall(PetscRegisterFinalize(Report));
  if (!depth++) {
    solves++;
    MaybeDie(-1);
  }
  PetscCall(solve(ksp, b, x));
  depth--;
  return 0;
}

PetscErrorCode KSPMonitor(KSP ksp, PetscInt iteration, PetscReal norm)
{
  PetscErrorCode (*const monitor)(KSP, PetscInt, PetscReal) = (PetscErrorCode(*)(KSP, PetscInt, PetscReal))dlsym(RTLD_NEXT, "KSPMonitor");

  if (depth == 1) {
    iterations += iteration > 0;
    MaybeDie(iteration);
  }
  return monitor(ksp, iteration, norm);
}
