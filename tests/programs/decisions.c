/* Tables for what Resume decides without a message or a file: whose files they are, which stored solve matches, and whether it is taken. */
#include "../support/support.h"
#include "resume/catalog.h"
#include "resume/command.h"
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
    {"another preconditioner's x passes", USUAL(.ofOtherPreconditioner = 1, .reason = KSP_CONVERGED_RTOL), RPIPE_FINISHED, RPIPE_RESTARTED},
    {"it has no estimates", USUAL(.ofOtherPreconditioner = 1, .wantsEstimates = 1, .reason = KSP_CONVERGED_RTOL), RPIPE_REFUSED,
     RPIPE_REFUSED},
    {"its failure is not today's", USUAL(RAN_OUT, .ofOtherPreconditioner = 1), RPIPE_REFUSED, RPIPE_REFUSED},
    {"nor is its fixed count", USUAL(.ofOtherPreconditioner = 1, .usesTolerances = 0, .reason = KSP_CONVERGED_ITS), RPIPE_REFUSED,
     RPIPE_REFUSED},
    {"another job's x is no start", USUAL(.ofOtherJob = 1, .identical = 0, .twoNorm = 0.1), RPIPE_REFUSED, RPIPE_REFUSED},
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

static void CheckRepeats(void)
{
#define SOLVE(...) \
  { \
    .serial = 3, .settings = 1, .identity = {.solver = 1, .bits = 2, .action = {1}, .rhs = {1}}, .preconditioner = {1}, .job = {"a"}, \
    __VA_ARGS__ \
  }
  const RPipeEntry today = SOLVE(.identity.bits = 1);
  const struct {
    const char *what;
    RPipeEntry  entry;
    PetscBool   isRepeat, samePreconditioner;
  } table[] = {
    {"the same bits in any place", SOLVE(.identity.bits = 1, .serial = 9), 1, 1},
    {"rounding in the same place", SOLVE(.identity.rhs.norm = 1 + 1e-13), 1, 1},
    {"rounding in another place", SOLVE(.identity.rhs.norm = 1 + 1e-13, .serial = 4), 0, 1},
    {"more than rounding", SOLVE(.identity.rhs.norm = 1 + 1e-11), 0, 1},
    {"another guess", SOLVE(.identity.guess.norm = 1), 0, 1},
    {"another tolerance", SOLVE(.identity.bits = 1, .settings = 2), 0, 1},
    {"another preconditioner", SOLVE(.identity.bits = 1, .preconditioner.norm = 1.00001), 0, 0},
    {"one that has moved with A", SOLVE(.identity.action.norm = 1.000001, .preconditioner.norm = 1.00001), 0, 1},
    {"one that has failed", SOLVE(.preconditioner.norm = NAN), 0, 0},
    {"an older version names none", SOLVE(.preconditioner.norm = 0, .job.name = ""), 1, 1},
  };

  for (int row = 0; row < ROWS(table); row++) {
    Check(RPipeIsRepeat(&today, &table[row].entry) == table[row].isRepeat, table[row].what);
    Check(RPipeHasSamePreconditioner(&today, &table[row].entry) == table[row].samePreconditioner, table[row].what);
  }
}

static void CheckKinship(void)
{
  const RPipeJob writer = {"a", .command = 1, .launcher = 1};
  const struct {
    const char  *what;
    RPipeOwnJob  own;
    RPipeKinship kinship;
  } table[] = {
    {"the same name", {{"a", 2, 2}, .named = 1}, RPIPE_SAME_JOB},
    {"another name", {{"b", 1, 1}, .named = 1, .relaunched = 1}, RPIPE_OTHER_JOB},
    {"a relaunch", {{"a", 1, 1}, .relaunched = 1}, RPIPE_SAME_JOB},
    {"another program of a relaunched script", {{"b", 2, 1}, .relaunched = 1}, RPIPE_OTHER_JOB},
    {"though the script has a name", {{"a", 2, 1}, .named = 1, .relaunched = 1}, RPIPE_OTHER_JOB},
    {"the relaunch of a rerun in one allocation", {{"a", 1, 2}, .relaunched = 1}, RPIPE_RERUN},
    {"the next program of a script", {{"b", 2, 1}, .relaunched = 0}, RPIPE_OTHER_JOB},
    {"the same under one name", {{"a", 2, 1}, .named = 1}, RPIPE_OTHER_JOB},
    {"a requeue", {{"a", 1, 2}, .requeued = 1}, RPIPE_SAME_JOB},
    {"another job's requeue", {{"b", 1, 2}, .requeued = 1}, RPIPE_RERUN},
    {"the same command again in one allocation", {{"a", 1, 0}, .requeued = 0}, RPIPE_RERUN},
    {"another command", {{"b", 2, 2}, .relaunched = 1}, RPIPE_OTHER_JOB},
  };

  for (int row = 0; row < ROWS(table); row++) Check(RPipeJobKinship(&table[row].own, &writer) == table[row].kinship, table[row].what);
}

static uint64_t HashLine(const char line[])
{
  char words[128];

  for (size_t i = 0; i <= strlen(line); i++) words[i] = (char)(line[i] == ' ' ? '\0' : line[i]);
  return RPipeHashArguments(0, words, strlen(line) + 1);
}

static void CheckCommands(void)
{
  const char *const same[]  = {"mesh -dt -1 -ksp_rtol 1e-9", "mesh -ksp_monitor -dt -1", "-sub_pc_type icc mesh -dt -1",
                               "mesh -dt -1 -heat_ksp_rpipe_fail 1@5 -pc_gamg_threshold -0.1", "-dll_append lib mesh -dt -1 -log_view"};
  const char *const other[] = {
    "mesh -dt -2",          "mesh -dt",    "grid -dt -1", "mesh -dt -1 -ts_type cn", "mesh -dt -1 -ksp_view --fast",
    "mesh -dt -1 -npc_x 2", "me sh -dt -1"};

  for (int row = 0; row < ROWS(same); row++) Check(HashLine(same[row]) == HashLine("mesh -dt -1"), same[row]);
  for (int row = 0; row < ROWS(other); row++) Check(HashLine(other[row]) != HashLine("mesh -dt -1"), other[row]);
}

int main(int argc, char **argv)
{
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(CheckMatches());
  CheckUptakes();
  CheckRepeats();
  CheckKinship();
  CheckCommands();
  PetscCall(PetscFinalize());
  return failures > 0;
}
