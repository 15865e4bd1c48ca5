/* What the user is told about recoveries: the monitor, the view and the getters. */
#include "comm/world.h"
#include "ksp/solver.h"

PetscErrorCode RPipeMonitor(KSP ksp, const char format[], ...)
{
  char    line[512];
  va_list arguments;

  PetscFunctionBegin;
  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  PetscCall(PetscInfo(ksp, "%s\n", line));
  if (RPIPE(ksp)->options.monitor)
    PetscCall(PetscPrintf(PetscObjectComm((PetscObject)ksp), "%*sRPipe %s\n", 2 * (int)((PetscObject)ksp)->tablevel, "", line));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static const char *Describe(const RPipeRecord *record, char text[], size_t size)
{
  if (!record->ranks) snprintf(text, size, "resumed from the state files at iteration %d", (int)record->resumedAt);
  else
    snprintf(text, size, "%d %s lost at iteration %d; %s, going on from iteration %d%s%s%s", (int)record->ranks,
             record->ranks == 1 ? "rank" : "ranks", (int)record->failedAt, KSPRPipeRecoveries[record->strategy], (int)record->resumedAt,
             *record->why ? " (" : "", record->why, *record->why ? ")" : "");
  return text;
}

PetscErrorCode RPipeOpenRecord(KSP ksp, RPipeRecord record)
{
  KSP_RPipe *rp = ksp->data;

  PetscFunctionBegin;
  PetscCall(PetscRealloc((rp->journal.recordCount + 1) * sizeof record, &rp->records));
  rp->records[rp->journal.recordCount++] = record;
  rp->stage                              = RPIPE_STAGE_RECOVERING;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeCloseRecord(KSP ksp)
{
  KSP_RPipe        *rp = ksp->data;
  const RPipeTimes *t  = &rp->times;
  char              text[256];
  double spans[4] = {t->died > 0 ? t->noticed - t->died : 0, t->repaired - t->noticed, t->restored - t->repaired, RPipeNow() - t->restored};

  PetscFunctionBegin;
  RPipeAssertStage(ksp, RPIPE_STAGE_RECOVERING);
  RPipeRecord *record = &rp->records[rp->journal.recordCount - 1];

  /* A rank that waits for another counts that time in a later span, so the spans are those of one rank: the slowest. */
  struct {
    double seconds;
    int    rank;
  } slowest = {spans[0] + spans[1] + spans[2] + spans[3], rp->partners->placement.rank};

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &slowest, 1, MPI_DOUBLE_INT, MPI_MAXLOC, rp->partners->comm));
  PetscCallMPI(MPI_Bcast(spans, 4, MPI_DOUBLE, slowest.rank, rp->partners->comm));
  record->seconds = slowest.seconds;
  Describe(record, text, sizeof text);
  if (!rp->terms.continued || t->repaired == t->noticed) PetscCall(RPipeMonitor(ksp, "recovery: %s; %.4f s", text, record->seconds));
  else
    PetscCall(RPipeMonitor(ksp, "recovery: %s; %.4f s: detection %.4f, repair %.4f, static data %.4f, state %.4f", text, record->seconds,
                           spans[0], spans[1], spans[2], spans[3]));
  rp->times = (RPipeTimes){0};
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPView_RPipe(KSP ksp, PetscViewer viewer)
{
  const KSP_RPipe    *rp = ksp->data;
  const RPipeOptions *o  = &rp->options;
  char                text[256];
  PetscBool           ascii;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &ascii));
  if (!ascii) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscViewerASCIIPrintf(viewer,
                                   "  copies %" PetscInt_FMT ", recovery %s%s, replace every %" PetscInt_FMT ", monitor %s, strict %s\n",
                                   RPipeCopies(ksp), KSPRPipeRecoveries[o->recovery], o->recoveryIsNamed ? "" : " where it pays", o->period,
                                   o->monitor ? "on" : "off", o->strict ? "on" : "off"));
  PetscCall(PetscViewerASCIIPrintf(viewer, "  fail %s, fail mode %s\n", rp->faults.text ? rp->faults.text : "(none)",
                                   KSPRPipeFailModes[o->failMode]));
  RPipeCallLayers(view, ksp, viewer);
  if (rp->whyNoCopies) PetscCall(PetscViewerASCIIPrintf(viewer, "  ran as rollback, since %s\n", rp->whyNoCopies));
  if (rp->state && rp->state->scatter)
    PetscCall(PetscViewerASCIIPrintf(viewer, "  rank 0 receives %" PetscInt_FMT " halo and %" PetscInt_FMT " extra elements in a product\n",
                                     rp->state->scatter->haloCount, rp->state->scatter->heldCount - rp->state->scatter->haloCount));
  for (PetscInt i = 0; i < rp->journal.recordCount; i++)
    PetscCall(PetscViewerASCIIPrintf(viewer, "  recovery %" PetscInt_FMT ": %s\n", i + 1, Describe(&rp->records[i], text, sizeof text)));
  if (rp->progress.safer)
    PetscCall(PetscViewerASCIIPrintf(viewer, "  took the safer steps of %s from iteration %d\n", RPipeMethodInForce(ksp)->name,
                                     (int)rp->progress.saferSince));
  if (rp->remark) PetscCall(PetscViewerASCIIPrintf(viewer, "  stopped because %s\n", rp->remark));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeGetRecoveryCount(KSP ksp, PetscInt *count)
{
  PetscFunctionBegin;
  PetscValidHeaderSpecific(ksp, KSP_CLASSID, 1);
  PetscAssertPointer(count, 2);
  *count = RPipeIsOwnType(ksp) ? RPIPE(ksp)->journal.recordCount : 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeGetRecoveryInfo(KSP ksp, PetscInt i, PetscInt *iteration, PetscInt *ranks, KSPRPipeRecovery *strategy,
                                       PetscLogDouble *seconds)
{
  PetscInt count = 0;

  PetscFunctionBegin;
  PetscCall(KSPRPipeGetRecoveryCount(ksp, &count));
  PetscCheck(i >= 0 && i < count, PETSC_COMM_SELF, PETSC_ERR_ARG_OUTOFRANGE,
             "There is no recovery %" PetscInt_FMT "; the latest solve had %" PetscInt_FMT, i, count);
  const RPipeRecord *record = &RPIPE(ksp)->records[i];

  if (iteration) *iteration = record->failedAt;
  if (ranks) *ranks = record->ranks;
  if (strategy) *strategy = record->strategy;
  if (seconds) *seconds = record->seconds;
  PetscFunctionReturn(PETSC_SUCCESS);
}
