/* Tables for what Resume decides without a message or a file: which stored solve matches, and whether it is taken. */
#include "../support/support.h"
#include "resume/catalog.h"
#include "resume/uptake.h"

#define ROWS(table) (int)(sizeof(table) / sizeof *(table))

static int failures;

static void Check(PetscBool holds, const char what[])
{
  if (!holds) printf("wrong: %s\n", what);
  failures += !holds;
}

/* A letter is a system. After it ' moves it by rounding, and ~ by a tolerance. */
static RPipeIdentity NextSystem(const char **text)
{
  const char   letter = *(*text)++, mark = **text && strchr("'~", **text) ? *(*text)++ : ' ';
  const double size = (letter - 'a' + 1) * (mark == '\'' ? 1 + 1e-10 : (mark == '~' ? 1 + 1e-4 : 1));

  return (RPipeIdentity){.solver = 1, .bits = 256U * letter + mark, .action = {1, {1, 1}}, .rhs = {size, {size, -size}}};
}

/* A dash is a solve that was not stored, and a bar starts another run. Gives the run, from A, and the serial of each match. */
static PetscErrorCode Match(const char stored[], const char today[], char result[])
{
  const char  *first  = today;
  RPipeOrigin  origin = {NextSystem(&first), 1};
  RPipeEntry  *entries, entry = {.kind = RPIPE_ENTRY_SOLUTION};
  PetscInt     count = 0;
  RPipeCatalog catalog;
  RPipeCursor  cursor;

  PetscFunctionBegin;
  PetscCall(PetscMalloc1(strlen(stored), &entries));
  while (*stored) {
    if (*stored == '|') entry.run++, entry.serial = 0, stored++;
    else if (*stored == '-') entry.serial++, stored++;
    else {
      entry.identity = NextSystem(&stored);
      if (!entry.serial++) entry.origin = (RPipeOrigin){entry.identity, 1};
      entries[count++] = entry;
    }
  }
  PetscCall(RPipeCatalogCreate(entries, count, &(RPipeOwnJob){0}, &origin, &catalog) || RPipeCursorCreate(&catalog, PETSC_FALSE, &cursor));
  while (*today) {
    const RPipeIdentity identity = NextSystem(&today);
    const RPipeMatch    match    = RPipeCatalogMatch(&catalog, &cursor, &identity);

    result += match.count ? sprintf(result, " %c%d", 'A' + (int)match.run->id, (int)match.entries->serial) : sprintf(result, " -");
  }
  PetscCall(PetscFree(cursor.passed) || RPipeCatalogDestroy(&catalog));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CheckMatches(void)
{
  const struct {
    const char *what, *stored, *today, *expected;
  } table[] = {
    {"nothing is stored", "", "ab", "- -"},
    {"solves come in order", "abc", "abcd", "A1 A2 A3 -"},
    {"rounding does not matter", "abc", "a'b'c'", "A1 A2 A3"},
    {"equal systems go by their order", "aaa", "aaaa", "A1 A2 A3 -"},
    {"the next solve may have drifted", "abc", "ab~c~", "A1 A2 A3"},
    {"no other may", "abc", "ac~", "A1 -"},
    {"the first may not", "abc", "a~b~", "- -"},
    {"a program starts from its own restart file", "abcde", "cde", "A3 A4 A5"},
    {"it jumps ahead after a first solve", "abcdef", "adef~", "A1 A4 A5 A6"},
    {"one match ahead is no jump", "abcd", "adc~", "A1 A4 A3"},
    {"what is passed does not come again", "abc", "aba", "A1 A2 -"},
    {"in a gap a near system is another solve's", "a-b'", "abb'", "A1 - A3"},
    {"unless the program does not repeat its bits", "a-b'", "a'b", "A1 A3"},
    {"the longer of two runs is followed", "ab|abc", "abc", "B1 B2 B3"},
    {"the other takes over where it fits", "ad|abc", "ad", "B1 A2"},
  };
  char result[128];

  PetscFunctionBegin;
  for (int row = 0; row < ROWS(table); row++) {
    PetscCall(Match(table[row].stored, table[row].today, result));
    Check((PetscBool)!strcmp(result + 1, table[row].expected), table[row].what);
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Each row changes this: an entry of today's very solve, a hundredth of the way down after 20 iterations of 100. */
#pragma GCC diagnostic ignored "-Woverride-init"
#define USUAL(...) \
  { \
    .usesTolerances = 1, .mostIterations = 100, .twoNormOfB = 1, .initialNorm = 1, .identical = 1, .alike = 1, .iteration = 20, \
    .storedTwoNorm = 0.01, .storedInitialNorm = 1, .storedBestNorm = 0.01, .norm = 0.01, .twoNorm = 0.01, .floor = 1e-15, __VA_ARGS__ \
  }
#define UNLIKE  .identical = 0, .alike = 0
#define RAN_OUT .reason = KSP_DIVERGED_ITS, .storedReason = KSP_DIVERGED_ITS, .iteration = 100

static void CheckUptakes(void)
{
  const struct {
    const char   *what;
    RPipeEvidence evidence;
    RPipeUptake   ofSolution, ofCheckpoint;
  } table[] = {
    {"it passes the test", USUAL(.reason = KSP_CONVERGED_RTOL), RPIPE_FINISHED, RPIPE_RESUMED},
    {"it passes in another system", USUAL(UNLIKE, .twoNorm = 0.1, .reason = KSP_CONVERGED_RTOL), RPIPE_FINISHED, RPIPE_RESTARTED},
    {"it is better than the guess", USUAL(), RPIPE_RESTARTED, RPIPE_RESUMED},
    {"it is worse", USUAL(UNLIKE, .norm = 2, .twoNorm = 2), RPIPE_REFUSED, RPIPE_REFUSED},
    {"the solve was worse there too", USUAL(.norm = 2, .twoNorm = 2, .storedTwoNorm = 2), RPIPE_REFUSED, RPIPE_RESUMED},
    {"it is not finite", USUAL(.norm = NAN, .reason = KSP_CONVERGED_RTOL), RPIPE_REFUSED, RPIPE_REFUSED},
    {"too few iterations are left", USUAL(UNLIKE, .twoNorm = 0.1, .iteration = 51), RPIPE_REFUSED, RPIPE_REFUSED},
    {"estimates need every iteration", USUAL(UNLIKE, .twoNorm = 0.1, .wantsEstimates = 1), RPIPE_REFUSED, RPIPE_REFUSED},
    {"it would run out again", USUAL(RAN_OUT), RPIPE_FINISHED, RPIPE_RESUMED},
    {"it ran out in another system", USUAL(RAN_OUT, UNLIKE), RPIPE_REFUSED, RPIPE_RESUMED},
    {"a fixed count would repeat", USUAL(.usesTolerances = 0, .reason = KSP_CONVERGED_ITS), RPIPE_FINISHED, RPIPE_RESUMED},
    {"a fixed count would not", USUAL(UNLIKE, .usesTolerances = 0, .reason = KSP_CONVERGED_ITS), RPIPE_REFUSED, RPIPE_REFUSED},
    {"version 1 of this solve", USUAL(.ofVersion1 = 1, .storedTwoNorm = 0, .norm = 2), RPIPE_REFUSED, RPIPE_RESUMED},
    {"version 1 of a near one", USUAL(UNLIKE, .ofVersion1 = 1, .storedTwoNorm = 0), RPIPE_RESTARTED, RPIPE_RESTARTED},
    {"version 1 of a far one", USUAL(UNLIKE, .ofVersion1 = 1, .storedTwoNorm = 0, .norm = 0.5), RPIPE_RESTARTED, RPIPE_REFUSED},
  };
  const struct {
    const char   *what;
    RPipeEvidence evidence;
    PetscBool     keepsResidual, keepsProgress;
  } resumed[] = {
    {"r has drifted as it may", USUAL(.gap = 0.01), 1, 1},
    {"r is not this x's", USUAL(.gap = 1), 0, 0},
    {"in another system r must be at the floor", USUAL(UNLIKE, .gap = 0.01), 0, 0},
    {"and it is", USUAL(UNLIKE, .gap = 1e-15), 1, 0},
    {"the solve began with another norm", USUAL(.storedInitialNorm = 1.001), 1, 0},
  };

  for (int row = 0; row < ROWS(table); row++) {
    Check(RPipeDecideSolution(&table[row].evidence) == table[row].ofSolution, table[row].what);
    Check(RPipeDecideCheckpoint(&table[row].evidence) == table[row].ofCheckpoint, table[row].what);
  }
  for (int row = 0; row < ROWS(resumed); row++) {
    Check(RPipeResidualIsSound(&resumed[row].evidence) == resumed[row].keepsResidual, resumed[row].what);
    Check(RPipeProgressHolds(&resumed[row].evidence) == resumed[row].keepsProgress, resumed[row].what);
  }
}

int main(int argc, char **argv)
{
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(CheckMatches());
  CheckUptakes();
  PetscCall(PetscFinalize());
  return failures > 0;
}
