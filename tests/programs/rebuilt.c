/* Compares the reconstructed state with the lost one, entry by entry, and a state taken back with what it was. */
#include "../support/support.h"
#include "methods/method.h"

#define GRID      20
#define MAX_REALS (2 * GRID * GRID)

/* NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names */
__typeof__(RPipeStatePrepare) __real_RPipeStatePrepare, __wrap_RPipeStatePrepare;
__typeof__(RPipeStateAdvance) __real_RPipeStateAdvance, __wrap_RPipeStateAdvance;
__typeof__(RPipeStateWipe)    __real_RPipeStateWipe, __wrap_RPipeStateWipe;
__typeof__(RPipeBlockSolveA)  __real_RPipeBlockSolveA, __wrap_RPipeBlockSolveA;
__typeof__(RPipeBlockSolveP)  __real_RPipeBlockSolveP, __wrap_RPipeBlockSolveP;

typedef PetscReal Chains[2 * RPIPE_MAX_CHAIN][MAX_REALS];

static Chains    lost, earlier[RPIPE_MAX_HISTORY];
static PetscBool wiped, generic;
static PetscInt  reals, chainLength, compared, takenBack;
static PetscReal tolerance;

static void ExpectClose(const PetscReal actual[], const PetscReal expected[])
{
  PetscReal largest = 0;

  for (PetscInt i = 0; i < reals; i++) largest = PetscMax(largest, PetscAbsReal(expected[i]));
  EXPECT(largest > 0);
  for (PetscInt i = 0; i < reals; i++) EXPECT(PetscAbsReal(actual[i] - expected[i]) <= tolerance * largest);
}

static PetscErrorCode Recall(const RPipeState *s, PetscInt step, Chains chains)
{
  PetscReal *arrays[2 * RPIPE_MAX_CHAIN];

  for (int k = 0; k < 2 * RPIPE_MAX_CHAIN; k++) arrays[k] = chains[k];
  return s->method->recall(s, step, arrays, arrays + s->method->chainLength);
}

PetscErrorCode __wrap_RPipeStatePrepare(KSP ksp, const RPipeMethod *method, PetscInt history, RPipeState **state)
{
  PetscFunctionBegin;
  (void)history;
  PetscCall(__real_RPipeStatePrepare(ksp, method, RPIPE_MAX_HISTORY, state));
  if (generic) (*state)->fused = (*state)->folded = PETSC_FALSE;
  PetscCall(VecGetLocalSize((*state)->x, &reals));
  reals *= sizeof(PetscScalar) / sizeof(PetscReal);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode __wrap_RPipeStateAdvance(RPipeState *s, PetscBool *needsReplacement)
{
  static Chains back;

  PetscFunctionBegin;
  if (s->step && s->iteration < 10) {
    PetscCall(Recall(s, s->step, earlier[s->step % RPIPE_MAX_HISTORY]));
    for (PetscInt step = PetscMax(1, s->step - RPIPE_MAX_LAG); step < s->step; step++, takenBack++) {
      PetscCall(Recall(s, step, back));
      for (int k = 0; k < 2 * s->method->chainLength; k++) ExpectClose(back[k], earlier[step % RPIPE_MAX_HISTORY][k]);
    }
  }
  PetscCall(__real_RPipeStateAdvance(s, needsReplacement));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode __wrap_RPipeStateWipe(RPipeState *s)
{
  const PetscScalar *x;

  PetscFunctionBegin;
  PetscCall(Recall(s, s->step, lost));
  PetscCall(VecGetArrayRead(s->x, &x));
  EXPECT(!memcmp(x, lost[s->method->chainLength - 1], reals * sizeof(PetscReal)));
  PetscCall(VecRestoreArrayRead(s->x, &x));
  PetscCall(__real_RPipeStateWipe(s));
  PetscCall(VecGetArrayRead(s->x, &x));
  EXPECT(PetscIsNanScalar(x[0]));
  PetscCall(VecRestoreArrayRead(s->x, &x));
  wiped       = PETSC_TRUE;
  chainLength = s->method->chainLength;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The solves climb the two chains in turns. */
static PetscErrorCode Compare(Vec y)
{
  const PetscScalar *values;

  PetscFunctionBegin;
  PetscCall(VecGetArrayRead(y, &values));
  if (wiped) ExpectClose((const PetscReal *)values, lost[compared % 2 * chainLength + compared / 2]);
  PetscCall(VecRestoreArrayRead(y, &values));
  compared++;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode __wrap_RPipeBlockSolveA(RPipeBlock *block, const Vec v[2], const Vec y[2])
{
  return __real_RPipeBlockSolveA(block, v, y) || Compare(y[0]) || Compare(y[1]);
}

PetscErrorCode __wrap_RPipeBlockSolveP(RPipeBlock *block, Vec v, Vec y)
{
  return __real_RPipeBlockSolveP(block, v, y) || Compare(y);
}
/* NOLINTEND(bugprone-reserved-identifier) */

static PetscErrorCode Solve(Mat A, KSPType method, PCType preconditioner)
{
  const PetscBool twoIterations = (PetscBool)!strcmp(method, KSPR2PIPECG);
  PetscReal       residual;
  KSP             ksp;
  Vec             b, x;

  PetscFunctionBegin;
  tolerance = twoIterations ? 1e-10 : 1e-11;
  wiped     = PETSC_FALSE;
  compared = takenBack = 0;
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetType(ksp, method));
  PetscCall(PCSetType(ksp->pc, preconditioner));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPRPipeSetFail(ksp, "1@10"));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(TestResidual(A, b, x, &residual));
  EXPECT(wiped == (PetscGlobalRank == 1) && compared == (twoIterations ? 12 : 8) && takenBack >= 3 && residual <= 1.1e-8);
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestRebuilt(void)
{
  const KSPType methods[] = {KSPRPIPECG, KSPRPIPECR, KSPR2PIPECG};
  Mat           A;

  PetscFunctionBegin;
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, GRID, 0, PETSC_DECIDE, &A));
  for (int m = 0; m < 3; m++) {
    for (int pass = 0; pass < 3; pass++) {
      generic = (PetscBool)(pass == 2); /* the passes are the folded one, the fused one, and Vec operations */
      PetscCall(Solve(A, methods[m], pass == 1 ? PCPBJACOBI : PCJACOBI));
    }
  }
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv, (const Test[]){{"rebuilt", TestRebuilt}, {NULL, NULL}});
}
