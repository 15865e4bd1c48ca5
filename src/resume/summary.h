/* What a relaunch tells the user: what it took up, and what it had to repeat. */
#ifndef RPIPE_SUMMARY_H
#define RPIPE_SUMMARY_H

#include "resume/uptake.h"

typedef struct {
  PetscBool  ofOtherJobs; /* it counts what was taken from their files */
  PetscBool  untold;      /* something was taken up, or a relaunch began, since the last line */
  PetscInt64 finished, iterationsSaved, resumed, restarted, repeated;
  PetscInt64 resumedAt; /* the iteration of the latest checkpoint that was taken up, or 0 */
} RPipeSummary;

void RPipeSummaryCount(RPipeSummary *summary, RPipeUptake uptake, PetscInt64 iteration);
/* Says what is untold, and counts anew. */
void RPipeSummaryTell(RPipeSummary *summary, PetscBool speaks, const char directory[]);

/* One line on standard error, if this rank speaks. */
void RPipeSayIf(PetscBool speaks, const char format[], ...) __attribute__((format(printf, 2, 3)));

#endif
