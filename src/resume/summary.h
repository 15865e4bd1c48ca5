/* What a relaunch tells the user: what it took up, and what it had to repeat. */
#ifndef RPIPE_SUMMARY_H
#define RPIPE_SUMMARY_H

#include "resume/uptake.h"

typedef struct {
  PetscBool  speaks; /* on this rank */
  PetscBool  untold; /* something was taken up, or a relaunch began, since the last line */
  PetscInt64 finished, iterationsSaved, resumed, restarted, repeated;
  PetscInt64 resumedAt; /* the iteration of the latest checkpoint that was taken up, or 0 */
} RPipeSummary;

void RPipeSummaryCount(RPipeSummary *summary, RPipeUptake uptake, PetscInt64 iteration);
/* Says what is untold, and counts anew. */
void RPipeSummaryTell(RPipeSummary *summary, const char directory[]);

/* One line on standard error, if this rank speaks. */
void RPipeSay(const RPipeSummary *summary, const char format[], ...) __attribute__((format(printf, 2, 3)));

#endif
