/* How a solve ends when its numbers disagree, case by case. */
#include "../support/support.h"
#include "ksp/ending.h"

#define YES PETSC_TRUE

typedef struct {
  KSPConvergedReason reason;
  RPipeCause         cause;
  PetscBool          mayBeAsymmetry;
} Outcome;

static void Compare(const char name[], RPipeDecision decision, Outcome expected)
{
  if (decision.reason != expected.reason || decision.cause != expected.cause || decision.mayBeAsymmetry != expected.mayBeAsymmetry)
    TestFail(name, __FILE__, __LINE__);
}

/* The claim was 1, and was first refuted at iteration 100 of 200. */
static PetscErrorCode Refutations(void)
{
  const Outcome goesOn = {0}, attained = {.reason = KSP_CONVERGED_HAPPY_BREAKDOWN}, breakdown = {.reason = KSP_DIVERGED_BREAKDOWN},
                replaces = {.cause = RPIPE_CAUSE_REFUTED};
  const struct {
    const char     *name;
    RPipeRefutation facts;
    Outcome         outcome;
  } table[] = {
    {"close", {.actual = 1.9, .iteration = 100}, goesOn},
    {"close and stalled", {.actual = 1.9, .iteration = 100, .stalled = YES}, goesOn},
    {"twice the claim", {.actual = 2, .iteration = 100}, replaces},
    {"not a number", {.actual = NAN, .iteration = 100}, replaces},
    {"stalled", {.actual = 9, .iteration = 150, .stalled = YES, .canStepDown = YES}, {.cause = RPIPE_CAUSE_STALLED}},
    {"stalled in plain steps", {.actual = 9, .iteration = 150, .stalled = YES}, {.reason = KSP_DIVERGED_BREAKDOWN, .mayBeAsymmetry = YES}},
    {"unattainable, above the floor", {.actual = 9, .iteration = 200, .unattainable = YES}, replaces},
    {"unattainable", {.actual = 9, .iteration = 100, .atFloor = YES, .unattainable = YES}, attained},
    {"unattainable and strict", {.actual = 9, .iteration = 100, .atFloor = YES, .unattainable = YES, .strict = YES}, breakdown},
    {"stalled at the floor", {.actual = 9, .iteration = 100, .atFloor = YES, .stalled = YES, .canStepDown = YES}, attained},
    {"still pursued", {.actual = 9, .iteration = 110, .atFloor = YES}, replaces},
    {"pursued enough", {.actual = 9, .iteration = 111, .atFloor = YES}, attained},
    {"strictly pursued", {.actual = 9, .iteration = 199, .atFloor = YES, .strict = YES}, replaces},
    {"strictly pursued to the end", {.actual = 9, .iteration = 200, .atFloor = YES, .strict = YES}, breakdown}};

  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(table); i++) {
    RPipeRefutation facts = table[i].facts;

    facts.claimed       = 1;
    facts.firstRefuted  = 100;
    facts.maxIterations = 200;
    Compare(table[i].name, RPipeDecideOnRefutation(facts), table[i].outcome);
  }
  return PETSC_SUCCESS;
}

/* Each case is tried with A and P definite of either sign. */
static PetscErrorCode Forms(void)
{
  const Outcome stepsDown = {.cause = RPIPE_CAUSE_WRONG_SIGN}, underflow = {.reason = KSP_DIVERGED_BREAKDOWN},
                blamesA = {.reason = KSP_DIVERGED_INDEFINITE_MAT, .mayBeAsymmetry = YES},
                blamesP = {.reason = KSP_DIVERGED_INDEFINITE_PC, .mayBeAsymmetry = YES};
  const struct {
    const char *name;
    RPipeForms  facts;
    Outcome     outcome;
  } table[] = {{"definite", {.ofA = 1, .ofP = 1, .norm = 1}, {0}},
               {"A turns", {.ofA = -1, .ofP = 1, .norm = 1}, blamesA},
               {"A is singular", {.ofA = 0, .ofP = 1, .norm = 1}, blamesA},
               {"P turns", {.ofA = 1, .ofP = -1, .norm = 1}, blamesP},
               {"both turn", {.ofA = -1, .ofP = -1, .norm = 1}, blamesP},
               {"both are zero", {.norm = 1}, {.reason = KSP_DIVERGED_BREAKDOWN, .mayBeAsymmetry = YES}},
               {"pipelined", {.ofA = -1, .ofP = 1, .norm = 1, .canStepDown = YES, .justReplaced = YES}, stepsDown},
               {"not a number", {.ofA = NAN, .ofP = 1, .norm = 1, .canStepDown = YES}, {.reason = KSP_DIVERGED_NANORINF}},
               {"overflow", {.ofA = 1, .ofP = INFINITY, .norm = 1}, {.reason = KSP_DIVERGED_NANORINF}},
               {"underflow", {.ofA = 1e-320, .norm = 1e-160}, underflow},
               {"underflow after drift", {.norm = 1e-160, .canStepDown = YES}, stepsDown},
               {"underflow of true values", {.norm = 1e-160, .canStepDown = YES, .justReplaced = YES}, underflow},
               {"no residual is left", {.hasNoTolerance = YES}, {.reason = KSP_CONVERGED_ATOL}}};

  for (size_t i = 0; i < 4 * PETSC_STATIC_ARRAY_LENGTH(table); i++) {
    RPipeForms facts = table[i / 4].facts;

    facts.signOfA = i & 1 ? -1 : 1;
    facts.signOfP = i & 2 ? -1 : 1;
    facts.ofA *= facts.signOfA;
    facts.ofP *= facts.signOfP;
    Compare(table[i / 4].name, RPipeDecideOnForms(facts), table[i / 4].outcome);
  }
  return PETSC_SUCCESS;
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"refutations", Refutations}, {"forms", Forms}, {NULL, NULL}});
}
