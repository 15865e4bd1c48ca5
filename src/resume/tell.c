#include "resume/series.h"

void RPipeTellStart(RPipeSeries *series, PetscInt ranks)
{
  const char     *directory  = series->store.directory.name;
  const PetscBool expects    = (PetscBool)((series->job.relaunched || series->job.requeued) && RPipeOwnSteps.restored == 0);
  const RPipeRun *renumbered = NULL;
  PetscBool       hasKin     = (PetscBool)(series->oldFiles != NULL);

  for (PetscInt i = 0; i < series->catalog.runCount; i++) {
    if (series->catalog.runs[i].kinship != RPIPE_OTHER_JOB) hasKin = PETSC_TRUE;
    if (series->catalog.runs[i].renumbered && !series->cursor.run) renumbered = &series->catalog.runs[i];
  }
  if (renumbered && renumbered->entries->parts != ranks)
    RPipeSayIf(series->speaks,
               "cannot use the solves in %s: the unknowns are numbered differently with %lld rank%s than with the %lld that stored them",
               directory, (long long)ranks, ranks == 1 ? "" : "s", (long long)renumbered->entries->parts);
  else if (renumbered)
    RPipeSayIf(series->speaks,
               "cannot use the solves in %s: the unknowns are numbered differently in this launch; make the partition repeatable (with "
               "SCOTCH, as in FEniCSx, set SCOTCH_PTHREAD_NUMBER=1)",
               directory);
  else if (expects && !hasKin) RPipeSayIf(series->speaks, "found nothing to take up in %s; solving from the start", directory);
  else series->summary.untold = (PetscBool)(expects || series->cursor.run);
}

/* The summary comes as soon as the solves have reached the last that earlier launches knew of. */
void RPipeTellSolve(RPipeSeries *series, RPipeUptake uptake, PetscInt64 iteration, PetscBool ofOtherJob)
{
  const RPipeRun  *run   = series->cursor.run;
  const PetscInt64 ahead = run ? RPipeLastSerial(run) - series->cursor.position : 0;

  if (uptake || (iteration && ahead >= 0)) RPipeSummaryCount(ofOtherJob ? &series->borrowed : &series->summary, uptake, iteration);
  if (run ? ahead <= 0 : series->usedOldFiles) RPipeSummaryTell(&series->summary, series->speaks, series->store.directory.name);
}

/* With restart points, what makes way is no more than the solves of an interval. */
void RPipeTellOverflow(RPipeSeries *series, double limit)
{
  if (series->saidFull || series->warned || limit == 0 || series->current.serial > RPIPE_SOLVES_IN_STEP) return;
  series->saidFull = PETSC_TRUE;
  RPipeSayIf(series->speaks,
             "the store in %s is full at %.3g MB a rank, so a relaunch would repeat the oldest solves; call RPipeRestartPoint(), or raise "
             "-ksp_rpipe_state_limit",
             series->store.directory.name, limit / 1e6);
}

/* Only now is it known which files no solve had a use for. */
void RPipeTellEnd(RPipeSeries *series)
{
  const char *directory = series->store.directory.name;
  int         others    = series->oldFiles && !series->usedOldFiles;

  RPipeSummaryTell(&series->summary, series->speaks, directory);
  RPipeSummaryTell(&series->borrowed, series->speaks, directory);
  for (PetscInt i = 0; i < series->catalog.runCount; i++) others += !series->claims[i];
  if (others)
    RPipeSayIf(series->speaks, "%s holds files of %d other job%s, which no solve of this one could use; they stay until you remove them",
               directory, others, others == 1 ? "" : "s");
}
