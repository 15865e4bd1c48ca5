#include "ksp/ending.h"

/* A tolerance that is near the floor is pursued for this share of the iterations that it took to claim it. */
static const PetscReal PURSUIT = 0.1;

RPipeDecision RPipeDecideOnRefutation(RPipeRefutation facts)
{
  const PetscBool pursuedEnough = (PetscBool)((!facts.strict && facts.iteration > (1 + PURSUIT) * (PetscReal)facts.firstRefuted) ||
                                              facts.iteration >= facts.maxIterations);

  if (facts.atFloor && (facts.stalled || pursuedEnough || facts.unattainable))
    return (RPipeDecision){.reason = facts.strict ? KSP_DIVERGED_BREAKDOWN : KSP_CONVERGED_HAPPY_BREAKDOWN,
                           .remark = "the tolerance is below the accuracy that can be attained"};
  if (RPipeIsCloseTo(facts.actual, facts.claimed)) return (RPipeDecision){0};
  if (!facts.stalled) return (RPipeDecision){.cause = RPIPE_CAUSE_REFUTED};
  if (facts.canStepDown) return (RPipeDecision){.cause = RPIPE_CAUSE_STALLED};
  return (RPipeDecision){
    .reason = KSP_DIVERGED_BREAKDOWN, .remark = "b - Ax no longer falls, and is far from the tolerance", .mayBeAsymmetry = PETSC_TRUE};
}

RPipeDecision RPipeDecideOnForms(RPipeForms facts)
{
  const PetscBool vanished = (PetscBool)(!isnormal(facts.ofA) && !isnormal(facts.ofP) && facts.norm < RPIPE_VANISHING_NORM);
  RPipeDecision   blame    = {.reason         = facts.signOfP * facts.ofP > 0 ? KSP_DIVERGED_INDEFINITE_MAT : KSP_DIVERGED_INDEFINITE_PC,
                              .mayBeAsymmetry = PETSC_TRUE};

  if (isnormal(facts.ofA) && isnormal(facts.ofP) && facts.signOfA * facts.ofA > 0 && facts.signOfP * facts.ofP > 0)
    return (RPipeDecision){0};
  if (!isfinite(facts.norm + facts.ofA + facts.ofP)) return (RPipeDecision){.reason = KSP_DIVERGED_NANORINF};
  /* Pipelined values can have drifted, so only plain steps convict the operators. */
  if (facts.canStepDown && !(facts.justReplaced && vanished)) return (RPipeDecision){.cause = RPIPE_CAUSE_WRONG_SIGN};
  if (vanished && facts.hasNoTolerance) return (RPipeDecision){.reason = KSP_CONVERGED_ATOL};
  if (vanished) return (RPipeDecision){.reason = KSP_DIVERGED_BREAKDOWN, .remark = "the inner products underflow; scale b"};
  if (facts.ofA == 0 && facts.ofP == 0) blame.reason = KSP_DIVERGED_BREAKDOWN;
  return blame;
}
