/* The facts of a finished solve, all taken from live objects, so that a replacement can report them. */
#include "tools/solve/solve.h"

static PetscErrorCode GatherProblem(const Options *options, KSP ksp, Result *result)
{
  Mat     A;
  MatInfo info;

  PetscFunctionBegin;
  if (options->matrix[0]) snprintf(result->problem, sizeof result->problem, "%s", options->matrix);
  else snprintf(result->problem, sizeof result->problem, "Poisson %" PetscInt_FMT "^3", options->gridSize);
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(MatGetSize(A, &result->rows, NULL));
  PetscCall(MatGetInfo(A, MAT_GLOBAL_SUM, &info));
  result->nonzeros = info.nz_used;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GatherRecoveries(KSP ksp, Result *result)
{
  PetscFunctionBegin;
  PetscCall(KSPRPipeGetRecoveryCount(ksp, &result->recoveryCount));
  PetscCall(PetscMalloc1(result->recoveryCount, &result->recoveries));
  for (PetscInt i = 0; i < result->recoveryCount; i++) {
    Recovery *recovery = &result->recoveries[i];

    PetscCall(KSPRPipeGetRecoveryInfo(ksp, i, &recovery->iteration, &recovery->ranks, &recovery->strategy, &recovery->seconds));
    result->failures += recovery->ranks;
    result->recoverySeconds += recovery->seconds;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode GatherHistory(KSP ksp, Vec b, Result *result)
{
  KSPNormType norm;

  PetscFunctionBegin;
  PetscCall(KSPGetTolerances(ksp, &result->tolerance, NULL, NULL, NULL));
  PetscCall(KSPGetResidualHistory(ksp, &result->history, &result->historyLength));
  PetscCall(KSPGetNormType(ksp, &norm));
  PetscCall(VecNorm(b, NORM_2, &result->historyUnit));
  if (norm != KSP_NORM_UNPRECONDITIONED && result->historyLength) result->historyUnit = result->history[0];
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Collective. The caller frees result->recoveries, and keeps ksp while it uses the result. */
PetscErrorCode ResultGather(const Options *options, KSP ksp, Vec b, double trueResidual, double solveSeconds, Result *result)
{
  KSPConvergedReason reason;
  PC                 pc;

  PetscFunctionBegin;
  *result = (Result){.trueResidual = trueResidual, .solveSeconds = solveSeconds};
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &result->ranks));
  PetscCall(KSPGetType(ksp, &result->solver));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCGetType(pc, &result->preconditioner));
  PetscCall(KSPGetIterationNumber(ksp, &result->iterations));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  if (reason > 0 && !isfinite(trueResidual)) reason = KSP_DIVERGED_NANORINF;
  result->converged = reason > 0;
  result->reason    = KSPConvergedReasons[reason];
  PetscCall(GatherProblem(options, ksp, result));
  PetscCall(GatherRecoveries(ksp, result));
  PetscCall(GatherHistory(ksp, b, result));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static const char *StrategyName(const Recovery *recovery)
{
  if (!recovery->ranks) return "resume";
  return recovery->strategy == KSP_RPIPE_RECOVERY_ROLLBACK ? "rollback" : "reconstruct";
}

void ResultWriteSummary(const Result *result, FILE *file)
{
  const bool aboveTolerance = result->converged && result->trueResidual > 2 * result->tolerance;

  fprintf(file, "problem        %s: %" PetscInt_FMT " rows, %.0f nonzeros\n", result->problem, result->rows, result->nonzeros);
  fprintf(file, "solver         %s with %s on %d rank%s\n", result->solver, result->preconditioner, result->ranks,
          result->ranks == 1 ? "" : "s");
  for (PetscInt i = 0; i < result->recoveryCount; i++) {
    const Recovery *recovery = &result->recoveries[i];

    if (!recovery->ranks) fprintf(file, "recovery       resumed from files at iteration %" PetscInt_FMT, recovery->iteration);
    else
      fprintf(file, "recovery       %" PetscInt_FMT " rank%s lost at iteration %" PetscInt_FMT ": %s", recovery->ranks,
              recovery->ranks == 1 ? "" : "s", recovery->iteration, StrategyName(recovery));
    fprintf(file, ", %.3f s\n", recovery->seconds);
  }
  fprintf(file, "iterations     %" PetscInt_FMT "\n", result->iterations);
  fprintf(file, "reason         %s%s\n", result->reason, result->converged ? "" : " (the solve did not converge)");
  fprintf(file, "true residual  %.2e%s\n", result->trueResidual, aboveTolerance ? " (above -ksp_rtol)" : "");
  fprintf(file, "time           %.3f s\n", result->solveSeconds);
  fflush(file);
}

static void WriteString(FILE *file, const char name[], const char value[])
{
  fprintf(file, "  \"%s\": \"", name);
  EscapeJSON(file, value);
  fputs("\",\n", file);
}

void ResultWriteJSON(const Result *result, FILE *file)
{
  fputs("{\n", file);
  WriteString(file, "problem", result->problem);
  fprintf(file, "  \"rows\": %" PetscInt_FMT ",\n  \"nonzeros\": %.0f,\n", result->rows, result->nonzeros);
  WriteString(file, "ksp_type", result->solver);
  WriteString(file, "pc_type", result->preconditioner);
  fprintf(file, "  \"ranks\": %d,\n  \"iterations\": %" PetscInt_FMT ",\n", result->ranks, result->iterations);
  WriteString(file, "reason", result->reason);
  fprintf(file, "  \"converged\": %s,\n", result->converged ? "true" : "false");
  if (isfinite(result->trueResidual)) fprintf(file, "  \"true_residual\": %.16e,\n", result->trueResidual);
  else fputs("  \"true_residual\": null,\n", file);
  fprintf(file, "  \"solve_seconds\": %.6f,\n  \"failures\": %" PetscInt_FMT ",\n", result->solveSeconds, result->failures);
  fprintf(file, "  \"recovery_seconds\": %.6f,\n  \"recoveries\": [", result->recoverySeconds);
  for (PetscInt i = 0; i < result->recoveryCount; i++) {
    const Recovery *recovery = &result->recoveries[i];

    fprintf(file, "%s\n    {\"iteration\": %" PetscInt_FMT ", \"ranks\": %" PetscInt_FMT ", \"strategy\": \"%s\", \"seconds\": %.6f}",
            i ? "," : "", recovery->iteration, recovery->ranks, StrategyName(recovery), recovery->seconds);
  }
  fprintf(file, "%s]\n}\n", result->recoveryCount ? "\n  " : "");
}
