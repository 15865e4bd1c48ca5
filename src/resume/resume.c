#include "comm/world.h"
#include "resume/pace.h"
#include "resume/options.h"
#include "resume/resume.h"
#include "resume/series.h"
#include "resume/unprotected.h"

/* What a checkpoint is taken to cost until one has been timed. */
static const double BYTES_PER_SECOND = 1e9;

typedef struct {
  RPipeResumeOptions options;
  RPipeReplicas      scratch;
  RPipePace          pace;

  /* The solve under way. */
  RPipeSeries *series;      /* NULL if it stores nothing */
  RPipeUptake  uptake;      /* of what was stored of it */
  PetscBool    inOwnRun;    /* was that, so it need not be stored again */
  RPipeLoaded  interim;     /* waits for the method's vectors to be set up */
  RPipeEntry   interrupted; /* on a KSP that continues it */
  PetscBool    inherits;    /* it is a series' first or may be taken up, so the ranks confer after each write too */

  /* What travels while it iterates. */
  RPipeInquiry    inquiry;
  RPipeConference conference;
  RPipeShipment   shipment;
} Resume;

/* What all KSPs of this launch share. */
typedef struct {
  PetscInt64 solves;  /* with a state directory */
  PetscBool  resumed; /* one of them was taken up */
} Launch;
static Launch launch;

static double Limit(const Resume *resume)
{
  return resume->options.limit < 0 ? resume->series->safeLimit : 1e6 * resume->options.limit;
}

static PetscErrorCode TryEntry(Resume *resume, const RPipeEntry *entry, RPipeTrial *trial)
{
  const KSP   ksp    = trial->ksp;
  RPipeLoaded loaded = {.replicas = &resume->scratch};

  PetscFunctionBegin;
  PetscCall(RPipeLoad(ksp, resume->series->leftovers, entry, &loaded));
  if (loaded.whole) PetscCall((entry->kind == RPIPE_ENTRY_SOLUTION ? RPipeTrySolution : RPipeTryCheckpoint)(trial, entry, &loaded));
  trial->iteration             = entry->iteration;
  resume->inOwnRun             = (PetscBool)(entry->run == trial->today->run);
  const PetscBool mends        = (PetscBool)(trial->uptake == RPIPE_FINISHED && resume->inOwnRun && loaded.lacksCopies && loaded.own);
  const PetscBool mayHaveImage = (PetscBool)(entry->kind == RPIPE_ENTRY_INTERIM && !RPipeIsOfOlderVersion(entry));

  if (trial->exact && mayHaveImage && loaded.own && entry->settings == trial->today->settings) resume->interim = loaded;
  else PetscCall(RPipeLoadedClear(&loaded));
  if (mends) PetscCall(RPipeSaveLostCopies(ksp, resume->series, &resume->scratch, Limit(resume), entry));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Tries the entries of one stored solve, the most advanced first, and those of another preconditioner last. */
static PetscErrorCode TryEntries(Resume *resume, RPipeMatch match, RPipeTrial *trial)
{
  const PetscInt    most   = trial->ksp->max_it;
  const RPipeEntry *ranOut = NULL;

  PetscFunctionBegin;
  trial->ofOtherJob = (PetscBool)(match.count && match.run->kinship == RPIPE_OTHER_JOB);
  for (PetscInt i = 0; i < match.count && !trial->uptake; i++) {
    const RPipeEntry *entry = &match.entries[i];

    if (entry->iteration > most || !(trial->ofOtherJob ? RPipeIsRepeat : RPipeHasSamePreconditioner)(trial->today, entry)) continue;
    /* With more iterations to go, a checkpoint is better than the x that they ran out at: it has the direction. */
    if (entry->reason != KSP_DIVERGED_ITS || entry->iteration == most) PetscCall(TryEntry(resume, entry, trial));
    else if (!ranOut) ranOut = entry;
  }
  if (ranOut && !trial->uptake) PetscCall(TryEntry(resume, ranOut, trial));
  for (PetscInt i = 0; i < match.count && !trial->uptake && !trial->ofOtherJob; i++)
    if (!RPipeHasSamePreconditioner(trial->today, &match.entries[i])) PetscCall(TryEntry(resume, &match.entries[i], trial));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Lets the solver and the user know. What another job has done is no sign that this one's drill has had its kill. */
static PetscErrorCode Announce(Resume *resume, const RPipeTrial *trial)
{
  PetscFunctionBegin;
  RPipeTellSolve(resume->series, trial->uptake, trial->iteration, trial->ofOtherJob);
  if (!trial->ofOtherJob) launch.resumed = PETSC_TRUE;
  if (launch.resumed) RPipeDrillDisarmKills();
  if (trial->uptake == RPIPE_FINISHED)
    PetscCall(RPipeMonitor(trial->ksp, "fast-forward: the stored solution of %lld iterations holds", (long long)trial->iteration));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives the solve its place in the series, once its identity is known. */
static PetscErrorCode Enter(KSP ksp, Resume *resume, RPipeMatch *match)
{
  const RPipeInquiry *inquiry = &resume->inquiry;

  PetscFunctionBegin;
  if (!resume->series) PetscCall(RPipeSeriesCreate(ksp, resume->options.directory, &inquiry->identity, NULL, &resume->series));
  resume->series->current.preconditioner = inquiry->known.ofP;
  resume->series->current.settings       = RPipeHashSettings(ksp);
  PetscCall(RPipeSeriesAdvance(resume->series, RPipeGetPartners(ksp)->comm, &inquiry->identity, &inquiry->steps, match));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* For a solve that has started without its identity. Takes the inquiry one reduction further, or to its end. */
static PetscErrorCode Inquire(KSP ksp, Resume *resume, PetscBool toTheEnd)
{
  RPipeMatch none;

  PetscFunctionBegin;
  if (!resume->inquiry.stage) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  do PetscCall(RPipeInquiryAdvance(ksp, &resume->inquiry));
  while (toTheEnd && resume->inquiry.stage);
  if (!resume->inquiry.stage) PetscCall(Enter(ksp, resume, &none));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TakeUp(KSP ksp, Resume *resume)
{
  const MPI_Comm comm = RPipeGetPartners(ksp)->comm;
  RPipeMatch     match;

  PetscFunctionBegin;
  launch.solves++;
  PetscCall(RPipeSeriesFind(ksp, resume->options.directory, &resume->series));
  resume->inherits = (PetscBool)(!resume->series || RPipeSeriesMayMatch(resume->series));
  PetscCall(RPipeInquiryBegin(ksp, &resume->inquiry));
  /* A replacement must be told which solve it continues, by copies that leave before the first step. */
  if (!resume->inherits && !RPipeGetTerms(ksp).ranksCanDie) PetscFunctionReturn(PETSC_SUCCESS);
  while (resume->inquiry.stage) PetscCall(RPipeInquiryAdvance(ksp, &resume->inquiry));
  PetscCall(Enter(ksp, resume, &match));
  RPipeSeries *series = resume->series;
  RPipeTrial   trial  = {.ksp = ksp, .today = &series->current, .initialNorm = -1};

  PetscCall(TryEntries(resume, match, &trial));
  if (!trial.uptake && series->oldFiles) {
    PetscCall(RPipeOldFilesTry(series->oldFiles, &trial, launch.solves, &series->store));
    if (trial.uptake) series->usedOldFiles = PETSC_TRUE;
  }
  if (!trial.uptake) {
    PetscCall(RPipeSeriesBorrow(series, comm, &match));
    PetscCall(TryEntries(resume, match, &trial));
  }
  resume->uptake = trial.uptake;
  if (trial.uptake) PetscCall(Announce(resume, &trial));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* An error may have unwound a solve while these were in flight. */
static PetscErrorCode DropLooseEnds(KSP ksp, Resume *resume)
{
  PetscFunctionBegin;
  PetscCall(RPipeInquiryDrop(&resume->inquiry));
  PetscCall(RPipeConferenceEnd(NULL, &resume->conference));
  PetscCall(RPipeDropShipment(ksp, &resume->shipment));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Begin(KSP ksp, void *data)
{
  Resume *resume = data;

  PetscFunctionBegin;
  PetscCall(DropLooseEnds(ksp, resume));
  resume->series = NULL;
  if (resume->options.directory) RPipeNoteProtection();
  /* b - Ax cannot confirm a step within a trust region. */
  if (!resume->options.directory || !RPipeGetTerms(ksp).outermost || RPipeHasRegion(ksp)) PetscFunctionReturn(PETSC_SUCCESS);
  resume->uptake   = RPIPE_REFUSED;
  resume->inherits = PETSC_TRUE;
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  if (RPipeGetTerms(ksp).continued)
    PetscCall(RPipeSeriesCreate(ksp, resume->options.directory, NULL, &resume->interrupted, &resume->series));
  else PetscCall(TakeUp(ksp, resume));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  resume->series->solving = PETSC_TRUE;
  RPipePaceRestart(&resume->pace);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode BeginConference(KSP ksp, Resume *resume, RPipeReadings own)
{
  return RPipeConferenceBegin(resume->series, RPipeGetPartners(ksp)->comm, own, &resume->conference);
}

static PetscErrorCode EndConference(Resume *resume)
{
  PetscFunctionBegin;
  PetscCall(RPipeConferenceEnd(resume->series, &resume->conference));
  if (resume->conference.largest.overflowed > 0) RPipeTellOverflow(resume->series, Limit(resume));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Before a write the ranks begin to compare their clocks, and what came of the writes before. */
static PetscErrorCode Open(KSP ksp, Resume *resume)
{
  return resume->conference.isOpen ? PETSC_SUCCESS
                                   : BeginConference(ksp, resume, (RPipeReadings){.elapsed = RPipeNow() - resume->pace.since});
}

/* After it. Only if they confer once more do they know that each has written what it had to, so that what that replaces can go. */
static PetscErrorCode Conclude(KSP ksp, Resume *resume)
{
  RPipeSeries *series = resume->series;

  PetscFunctionBegin;
  PetscCall(EndConference(resume));
  RPipePaceUpdate(&resume->pace, resume->conference.largest.elapsed);
  RPipePaceRestart(&resume->pace);
  if (!resume->inherits) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(BeginConference(ksp, resume, (RPipeReadings){0}));
  PetscCall(EndConference(resume));
  if (!series->warned) RPipeStoreDropInherited(&series->store, series->current.run, series->current.serial);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A solution that was sent has been refuted if the solve goes on. */
static PetscErrorCode DropRefuted(KSP ksp, Resume *resume)
{
  PetscFunctionBegin;
  PetscCall(RPipeDropShipment(ksp, &resume->shipment));
  PetscCall(RPipeConferenceEnd(resume->series, &resume->conference));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Replace(KSP ksp, void *data)
{
  Resume *resume = data;

  PetscFunctionBegin;
  if (!resume->series) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(DropRefuted(ksp, resume));
  if (!RPipeGetProgress(ksp)->hasDirection || resume->interim.own) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Inquire(ksp, resume, PETSC_TRUE));
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  PetscCall(Open(ksp, resume));
  PetscCall(RPipeSendCheckpoint(ksp, &resume->shipment));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Compares the clocks, and takes an interim checkpoint if one is due or is asked for. */
static PetscErrorCode Look(KSP ksp, Resume *resume, PetscBool anyway)
{
  const RPipeReadings *largest = &resume->conference.largest;
  RPipeReadings        own     = {.elapsed = RPipeNow() - resume->pace.since};

  PetscFunctionBegin;
  PetscCall(RPipeImageBytes(ksp, &own.imageBytes));
  own.imageBytes *= 1 + RPipeGetPartners(ksp)->clientCount;
  PetscCall(BeginConference(ksp, resume, own));
  PetscCall(EndConference(resume));
  const PetscBool withImage = (PetscBool)(2 * largest->imageBytes <= resume->series->safeLimit); /* two checkpoints are kept */

  if (resume->pace.cost == 0) resume->pace.cost = largest->imageBytes / (withImage ? 1 : 5) / BYTES_PER_SECOND;
  if (!RPipePaceUpdate(&resume->pace, largest->elapsed) && !anyway) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Inquire(ksp, resume, PETSC_TRUE));
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  const double agreed = RPipeNow();

  PetscCall(RPipeSaveInterim(ksp, resume->series, &resume->scratch, withImage));
  PetscCall(BeginConference(ksp, resume, (RPipeReadings){.elapsed = agreed - resume->pace.since, .cost = RPipeNow() - agreed}));
  PetscCall(EndConference(resume));
  resume->pace.cost = largest->cost;
  PetscCall(Conclude(ksp, resume));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Step(KSP ksp, void *data)
{
  Resume *resume = data;

  PetscFunctionBegin;
  if (!resume->series) PetscFunctionReturn(PETSC_SUCCESS);
  if (resume->shipment.iteration && !resume->shipment.isSolution) {
    PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
    PetscCall(RPipeWriteCheckpoint(ksp, resume->series, &resume->shipment));
    PetscCall(Conclude(ksp, resume));
    PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  }
  PetscCall(DropRefuted(ksp, resume));
  if (RPipeGetState(ksp)->step) PetscCall(Inquire(ksp, resume, PETSC_FALSE)); /* whose reduction has travelled beside the step's */
  if (resume->interim.own) {
    PetscCall(RPipeImageLoad(ksp, resume->interim.own));
    PetscCall(RPipeLoadedClear(&resume->interim));
    PetscCall(Look(ksp, resume, PETSC_TRUE)); /* which also makes up for lost copies */
  } else if (resume->pace.steps >= resume->pace.nextLook && RPipeGetState(ksp)->step) PetscCall(Look(ksp, resume, PETSC_FALSE));
  resume->pace.steps++;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The solution travels while it is being confirmed. */
static PetscErrorCode Claim(KSP ksp, void *data)
{
  Resume *resume = data;

  PetscFunctionBegin;
  if (!resume->series) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  PetscCall(Open(ksp, resume));
  if (ksp->its) PetscCall(RPipeSendSolution(ksp, Limit(resume), &resume->shipment));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Finish(KSP ksp, void *data)
{
  Resume      *resume = data;
  RPipeSeries *series = resume->series;

  PetscFunctionBegin;
  if (!series) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(Open(ksp, resume));
  PetscCall(Inquire(ksp, resume, PETSC_TRUE));
  PetscCall(PetscLogEventBegin(RPIPE_Store, 0, 0, 0, 0));
  /* A solve that ran out of iterations can be taken further. */
  if (ksp->reason == KSP_DIVERGED_ITS) RPipeStoreKeep(&series->store, series->current.run, series->current.serial);
  if (!(resume->uptake == RPIPE_FINISHED && resume->inOwnRun) && ksp->its && (ksp->reason > 0 || ksp->reason == KSP_DIVERGED_ITS))
    PetscCall(RPipeSaveSolution(ksp, series, Limit(resume), &resume->shipment));
  PetscCall(RPipeDropShipment(ksp, &resume->shipment));
  PetscCall(Conclude(ksp, resume));
  PetscCall(PetscLogEventEnd(RPIPE_Store, 0, 0, 0, 0));
  if (!resume->uptake) RPipeTellSolve(series, RPIPE_REFUSED, ksp->its, PETSC_FALSE);
  /* After a solve that was done again, the later systems may differ by its tolerance. */
  if (!resume->uptake && ksp->its && series->point == RPIPE_POINT_UNCHECKED) series->point = RPIPE_POINT_CHECKED;
  series->solving = PETSC_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Pack(PETSC_UNUSED KSP ksp, void *data, RPipeBuffer *buffer)
{
  const Resume *resume = data;

  PetscFunctionBegin;
  PetscCall(RPipeBufferPut(buffer, &launch, sizeof launch));
  PetscCall(RPipeBufferPut(buffer, &RPipeOwnSteps, sizeof RPipeOwnSteps));
  PetscCall(RPipeBufferPut(buffer, resume->series ? &resume->series->current : &resume->interrupted, sizeof(RPipeEntry)));
  PetscCall(RPipeBufferPut(buffer, &resume->options.limit, sizeof resume->options.limit));
  PetscCall(RPipeBufferPutString(buffer, resume->options.directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Unpack(KSP ksp, void *data, RPipeBuffer *list)
{
  Resume           *resume = data;
  const Launch     *shared;
  const RPipeSteps *steps;
  const RPipeEntry *interrupted;
  const PetscReal  *limit;
  const char       *directory;

  PetscFunctionBegin;
  PetscCall(RPipeBuffersGet(list, &shared, NULL));
  PetscCall(RPipeBuffersGet(list, &steps, NULL));
  PetscCall(RPipeBuffersGet(list, &interrupted, NULL));
  PetscCall(RPipeBuffersGet(list, &limit, NULL));
  PetscCall(RPipeBuffersGet(list, &directory, NULL));
  launch                = *shared;
  RPipeOwnSteps         = *steps;
  resume->interrupted   = *interrupted;
  resume->options.limit = *limit;
  if (launch.resumed || steps->restored > 0) RPipeDrillDisarmKills();
  PetscCall(KSPRPipeSetStateDir(ksp, directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Reset(KSP ksp, void *data)
{
  Resume *resume = data;

  PetscFunctionBegin;
  PetscCall(DropLooseEnds(ksp, resume));
  if (resume->interim.own) PetscCall(RPipeLoadedClear(&resume->interim));
  PetscCall(RPipeReplicasEmpty(&resume->scratch));
  resume->pace = (RPipePace){0};
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Destroy(KSP ksp, void *data)
{
  PetscFunctionBegin;
  PetscCall(Reset(ksp, data));
  PetscCall(PetscFree(((Resume *)data)->options.directory));
  PetscFunctionReturn(PETSC_SUCCESS);
}

const RPipeLayer RPipeResumeLayer = {.name           = RPIPE_RESUME_NAME,
                                     .dataSize       = sizeof(Resume),
                                     .create         = RPipeResumeSetDefaults,
                                     .reset          = Reset,
                                     .destroy        = Destroy,
                                     .setFromOptions = RPipeResumeSetFromOptions,
                                     .view           = RPipeResumeView,
                                     .begin          = Begin,
                                     .replace        = Replace,
                                     .claim          = Claim,
                                     .step           = Step,
                                     .finish         = Finish,
                                     .pack           = Pack,
                                     .unpack         = Unpack};
