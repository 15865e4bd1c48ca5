/* The life of a method's state, and what all methods do alike in it. */
#include "methods/method.h"

/* r, p and the scratch vectors are the first that the state owns. */
#define SHARED_VECTORS 4

PetscErrorCode RPipeStateNewVec(RPipeState *s, Vec *v)
{
  PetscFunctionBegin;
  PetscCheck(s->usedCount < RPIPE_MAX_VECTORS, PETSC_COMM_SELF, PETSC_ERR_PLIB, "A method wants more than %d vectors", RPIPE_MAX_VECTORS);
  if (s->usedCount == s->ownedCount) {
    PetscCall(VecDuplicate(s->x, &s->owned[s->ownedCount]));
    s->ownedCount++;
  }
  *v = s->owned[s->usedCount++];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateSetMethod(RPipeState *s, const RPipeMethod *method)
{
  PetscFunctionBegin;
  if (s->method == method && s->madeFolded == s->folded) PetscFunctionReturn(PETSC_SUCCESS);
  s->recallable = PETSC_FALSE;
  s->method     = method;
  s->madeFolded = s->folded;
  s->usedCount  = SHARED_VECTORS;
  PetscCall(PetscFree(s->data));
  PetscCall(PetscCalloc(method->dataSize, &s->data));
  PetscCall(method->create(s));
  if (s->scatter) PetscCall(RPipeScatterReshape(s->scatter, RPipeCopyDepth(s), method->iterationsInStep));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Create(KSP ksp, PetscInt history, RPipeState **state)
{
  RPipeState *s;

  PetscFunctionBegin;
  PetscCall(PetscNew(state));
  s  = *state;
  *s = (RPipeState){.ksp = ksp, .x = ksp->vec_sol, .history = history};
  PetscCall(RPipeStateNewVec(s, &s->r));
  PetscCall(RPipeStateNewVec(s, &s->p));
  for (int i = 0; i < 2; i++) PetscCall(RPipeStateNewVec(s, &s->scratch[i]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whatever kind of Jacobi it is, its action on ones is its diagonal. */
static PetscErrorCode FindDiagonal(RPipeState *s)
{
  MatNullSpace nullSpace;
  PetscBool    jacobi;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)s->ksp->pc, PCJACOBI, &jacobi));
  PetscCall(MatGetNullSpace(s->A, &nullSpace));
  if (!jacobi || nullSpace || s->ksp->transpose_solve) PetscFunctionReturn(VecDestroy(&s->diagonal));
  if (!s->diagonal) PetscCall(VecDuplicate(s->x, &s->diagonal));
  PetscCall(VecSet(s->scratch[0], 1));
  PetscCall(KSP_PCApply(s->ksp, s->scratch[0], s->diagonal));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStatePrepare(KSP ksp, const RPipeMethod *method, PetscInt history, RPipeState **state)
{
  RPipeState *s;
  PetscBool   sameType = PETSC_FALSE;

  PetscFunctionBegin;
  if (*state) PetscCall(PetscObjectTypeCompare((PetscObject)ksp->vec_sol, ((PetscObject)(*state)->r)->type_name, &sameType));
  if (*state && (!sameType || (*state)->history != history)) PetscCall(RPipeStateDestroy(state));
  if (!*state) PetscCall(Create(ksp, history, state));
  s             = *state;
  s->b          = ksp->vec_rhs;
  s->x          = ksp->vec_sol;
  s->norm       = ksp->normtype == KSP_NORM_NONE ? KSP_NORM_NATURAL : ksp->normtype;
  s->recallable = s->hasResidual = PETSC_FALSE;
  PetscCall(KSPGetOperators(ksp, &s->A, NULL));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)s->x, &s->fused, VECSEQ, VECMPI, ""));
  PetscCall(FindDiagonal(s));
  s->folded = (PetscBool)(s->fused && s->diagonal && !PetscDefined(USE_COMPLEX));
  PetscCall(RPipeStateSetMethod(s, method));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateDestroy(RPipeState **state)
{
  RPipeState *s = *state;

  PetscFunctionBegin;
  if (!s) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt i = 0; i < s->ownedCount; i++) PetscCall(VecDestroy(&s->owned[i]));
  PetscCall(VecDestroy(&s->diagonal));
  PetscCall(RPipeScatterDestroy(&s->scatter));
  PetscCall(PetscFree(s->data));
  PetscCall(PetscFree(*state));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateRestart(RPipeState *s, PetscInt iteration, PetscBool keepsResidual)
{
  PetscFunctionBegin;
  s->recallable = PETSC_FALSE;
  s->iteration  = iteration;
  s->step       = 0;
  if (s->scatter) s->scatter->wholeStep = -1;
  if (RPipeIsAtZero(s, iteration)) PetscCall(VecCopy(s->b, s->r));
  else if (!keepsResidual) PetscCall(RPipeResidual(s, s->x, s->r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateReplace(RPipeState *s, PetscBool hasDirection)
{
  PetscFunctionBegin;
  PetscCall(s->method->replace(s, hasDirection));
  s->recallable = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateAdvance(RPipeState *s, PetscBool *needsReplacement)
{
  const PetscBool recallable = s->recallable;

  PetscFunctionBegin;
  s->recallable     = PETSC_FALSE;
  *needsReplacement = PETSC_FALSE;
  PetscCall(s->method->advance(s, needsReplacement));
  s->step++;
  s->recallable = (PetscBool)(recallable && !*needsReplacement);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStatePeek(RPipeState *s, PetscBool findsResidual, RPipeReport *report)
{
  const RPipeMethod *method = s->method;

  PetscFunctionBegin;
  PetscCall(RPipeReduceBegin(s, method->normSums + method->iterationsInStep));
  if (findsResidual) PetscCall(RPipeResidual(s, s->x, s->scratch[0]));
  PetscCall(RPipeReduceEnd(s));
  s->hasResidual = findsResidual;
  *report        = (RPipeReport){0};
  for (PetscInt k = 0; k < method->iterationsInStep; k++) report->norm[k] = PetscSqrtReal(PetscAbsReal(s->sums[method->normSums + k]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStepMult(RPipeState *s, const Vec vectors[], Vec product)
{
  return s->scatter ? RPipeScatterMult(s->scatter, s->step, vectors, product) : KSP_MatMult(s->ksp, s->A, vectors[0], product);
}

/* Not VecSet(), which is collective. */
static PetscErrorCode FillWithNaN(Vec v)
{
  PetscScalar *values;
  PetscInt     n;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &n));
  PetscCall(VecGetArrayWrite(v, &values));
  for (PetscInt i = 0; i < n; i++) values[i] = NAN;
  PetscCall(VecRestoreArrayWrite(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeStateWipe(RPipeState *s)
{
  const RPipeScatter *scatter = s->scatter;

  PetscFunctionBegin;
  PetscCall(FillWithNaN(s->x));
  for (PetscInt i = 0; i < s->ownedCount; i++) PetscCall(FillWithNaN(s->owned[i]));
  for (size_t i = 0; scatter && i < (size_t)scatter->depth * scatter->width * scatter->heldCount; i++) scatter->held[i] = NAN;
  for (int i = 0; i < RPIPE_MAX_SUMS; i++) s->local[i] = s->sums[i] = NAN;
  s->gamma     = NAN;
  s->iteration = s->step = -1;
  s->recallable          = PETSC_FALSE;
  PetscFunctionReturn(PETSC_SUCCESS);
}
