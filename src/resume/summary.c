#include <unistd.h>
#include "resume/summary.h"

void RPipeSayIf(PetscBool speaks, const char format[], ...)
{
  char    line[PETSC_MAX_PATH_LEN + 512];
  va_list arguments;

  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments); /* NOLINT(clang-analyzer-valist.Uninitialized): it is started above */
  va_end(arguments);
  if (speaks) dprintf(STDERR_FILENO, "RPipe: %s\n", line);
}

void RPipeSummaryCount(RPipeSummary *summary, RPipeUptake uptake, PetscInt64 iteration)
{
  summary->finished += uptake == RPIPE_FINISHED;
  summary->resumed += uptake == RPIPE_RESUMED;
  summary->restarted += uptake == RPIPE_RESTARTED;
  summary->repeated += uptake == RPIPE_REFUSED;
  if (uptake == RPIPE_FINISHED) summary->iterationsSaved += iteration;
  if (uptake == RPIPE_RESUMED) summary->resumedAt = iteration;
  if (uptake != RPIPE_REFUSED) summary->untold = PETSC_TRUE;
}

static const char *Plural(PetscInt64 count)
{
  return count == 1 ? "" : "s";
}

void RPipeSummaryTell(RPipeSummary *summary, PetscBool speaks, const char directory[])
{
  const RPipeSummary s            = *summary;
  char               finished[96] = "", restarted[96] = "", resumed[96] = "", repeated[160] = "none";

  if (!s.untold) return;
  if (s.finished)
    snprintf(finished, sizeof finished, ", %lld finished solve%s (%lld iterations)", (long long)s.finished, Plural(s.finished),
             (long long)s.iterationsSaved);
  if (s.restarted)
    snprintf(restarted, sizeof restarted, ", a starting point for %lld solve%s", (long long)s.restarted, Plural(s.restarted));
  if (s.resumed > 1)
    snprintf(resumed, sizeof resumed, ", %lld solves at checkpoints, the last at iteration %lld", (long long)s.resumed,
             (long long)s.resumedAt);
  else if (s.resumed) snprintf(resumed, sizeof resumed, ", a solve at iteration %lld", (long long)s.resumedAt);
  if (s.repeated) snprintf(repeated, sizeof repeated, "%lld, for which nothing usable was stored", (long long)s.repeated);
  char taken[sizeof finished + sizeof restarted + sizeof resumed];

  snprintf(taken, sizeof taken, "%s%s%s", finished, restarted, resumed);
  if (s.ofOtherJobs) RPipeSayIf(speaks, "took up from %s: %s; other jobs had done the same, and their files stay", directory, taken + 2);
  else RPipeSayIf(speaks, "took up from %s: %s; solves repeated: %s", directory, *taken ? taken + 2 : "nothing", repeated);
  *summary = (RPipeSummary){.ofOtherJobs = s.ofOtherJobs};
}
