/* What a program that changes -ksp_type cg to one of ours relies on. -method names it, and it needs 3 ranks. */
#include <petscts.h>
#include "../support/support.h"

#define GRID     24
#define ITERATES 21

static char method[32];

typedef struct {
  Mat A;
  Vec b, x;
  KSP ksp;
} System;

static PetscErrorCode Open(MPI_Comm comm, KSPType type, System *s)
{
  PC pc;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-method", method, sizeof method, NULL));
  PetscCall(TestLaplacian(comm, GRID, 0.01, PETSC_DECIDE, &s->A));
  PetscCall(MatCreateVecs(s->A, &s->x, &s->b));
  PetscCall(VecSet(s->b, 1));
  PetscCall(KSPCreate(comm, &s->ksp));
  PetscCall(KSPSetType(s->ksp, type ? type : method));
  PetscCall(KSPSetOperators(s->ksp, s->A, s->A));
  PetscCall(KSPSetTolerances(s->ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPGetPC(s->ksp, &pc));
  PetscCall(PCSetType(pc, PCJACOBI));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Close(System *s)
{
  return KSPDestroy(&s->ksp) || MatDestroy(&s->A) || VecDestroy(&s->b) || VecDestroy(&s->x);
}

static PetscErrorCode ExpectSolved(const System *s, PetscInt recoveries)
{
  KSPConvergedReason reason;
  PetscReal          residual;
  PetscInt           count;

  PetscFunctionBegin;
  PetscCall(KSPSolve(s->ksp, s->b, s->x));
  PetscCall(KSPGetConvergedReason(s->ksp, &reason));
  PetscCall(TestResidual(s->A, s->b, s->x, &residual));
  PetscCall(KSPRPipeGetRecoveryCount(s->ksp, &count));
  EXPECT(reason > 0 && residual < 1e-8 && count == recoveries);
  PetscFunctionReturn(PETSC_SUCCESS);
}

typedef struct {
  Vec       iterates[ITERATES];
  PetscReal norms[ITERATES];
  PetscInt  calls;
} Trace;

static PetscErrorCode Record(KSP ksp, PetscInt iteration, PetscReal norm, void *context)
{
  Trace    *trace = context;
  Vec       b, r;
  Mat       A;
  PetscReal expected, size;

  PetscFunctionBegin;
  EXPECT(iteration == trace->calls++); /* each once, in order */
  if (iteration >= ITERATES) PetscFunctionReturn(PETSC_SUCCESS);
  trace->norms[iteration] = norm;
  PetscCall(KSPGetRhs(ksp, &b));
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(VecDuplicate(b, &trace->iterates[iteration]));
  PetscCall(KSPBuildSolution(ksp, trace->iterates[iteration], NULL));
  PetscCall(TestResidual(A, b, trace->iterates[iteration], &expected));
  PetscCall(KSPBuildResidual(ksp, NULL, NULL, &r));
  PetscCall(VecNorm(r, NORM_2, &size));
  EXPECT(PetscAbsReal(size / GRID - expected) < 1e-9);
  PetscCall(VecDestroy(&r));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Follow(KSPType type, PCType preconditioner, KSPNormType norm, Trace *trace)
{
  System s;
  PC     pc;

  PetscFunctionBegin;
  *trace = (Trace){0};
  PetscCall(Open(PETSC_COMM_WORLD, type, &s));
  PetscCall(KSPGetPC(s.ksp, &pc));
  PetscCall(PCSetType(pc, preconditioner));
  PetscCall(KSPSetNormType(s.ksp, norm));
  PetscCall(KSPMonitorSet(s.ksp, Record, trace, NULL));
  PetscCall(ExpectSolved(&s, 0));
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The first 20 iterates are those of plain CG or CR, and for CG so are the norms of each type. */
static PetscErrorCode TestIterates(void)
{
  const KSPNormType norms[] = {KSP_NORM_PRECONDITIONED, KSP_NORM_UNPRECONDITIONED, KSP_NORM_NATURAL};
  Trace             ours, plain;
  PetscReal         distance;

  PetscFunctionBegin;
  for (int k = 0; k < 6; k++) {
    PetscCall(Follow(NULL, k < 3 ? PCJACOBI : PCPBJACOBI, norms[k % 3], &ours));
    const PetscBool residuals = (PetscBool)!strcmp(method, KSPRPIPECR);
    const PetscReal tolerance = strcmp(method, KSPR2PIPECG) ? 1e-10 : 1e-8;

    PetscCall(Follow(residuals ? KSPCR : KSPCG, PCJACOBI, residuals ? KSP_NORM_PRECONDITIONED : norms[k % 3], &plain));
    for (int i = 0; i < ITERATES; i++) {
      PetscCall(TestDistance(ours.iterates[i], plain.iterates[i], &distance));
      EXPECT(distance <= tolerance);
      EXPECT((residuals && k % 3) || PetscAbsReal(ours.norms[i] - plain.norms[i]) <= 1e-7 * plain.norms[i]);
      PetscCall(VecDestroy(&ours.iterates[i]));
      PetscCall(VecDestroy(&plain.iterates[i]));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whatever the limit and whatever fails, the monitors and the history get each iteration once, and x is the last. */
static PetscErrorCode TestLimits(void)
{
  const PetscInt   limits[] = {0, 1, 2, 7, 8, 20};
  const PetscReal *history;
  PetscInt         length, iterations;
  PetscReal        distance;
  System           s;

  PetscFunctionBegin;
  for (int k = 0; k < 12; k++) {
    const PetscInt     limit = limits[k % 6];
    Trace              trace = {0};
    KSPConvergedReason reason;

    PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
    PetscCall(KSPSetTolerances(s.ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, limit));
    PetscCall(KSPSetNormType(s.ksp, k < 6 ? KSP_NORM_UNPRECONDITIONED : KSP_NORM_NONE));
    if (k >= 6) PetscCall(KSPSetConvergenceTest(s.ksp, KSPConvergedSkip, NULL, NULL));
    PetscCall(KSPRPipeSetRecovery(s.ksp, k % 2 ? KSP_RPIPE_RECOVERY_ROLLBACK : KSP_RPIPE_RECOVERY_RECONSTRUCT));
    PetscCall(KSPRPipeSetReplaceEvery(s.ksp, 8));
    PetscCall(KSPRPipeSetFail(s.ksp, "0@5,1@13"));
    PetscCall(KSPSetResidualHistory(s.ksp, NULL, 100, PETSC_TRUE));
    PetscCall(KSPMonitorSet(s.ksp, Record, &trace, NULL));
    PetscCall(KSPSolve(s.ksp, s.b, s.x));
    PetscCall(KSPGetIterationNumber(s.ksp, &iterations));
    PetscCall(KSPGetConvergedReason(s.ksp, &reason));
    PetscCall(KSPGetResidualHistory(s.ksp, &history, &length));
    PetscCall(TestDistance(s.x, trace.iterates[limit], &distance));
    EXPECT(iterations == limit && trace.calls == limit + 1 && length == limit + 1 && distance == 0);
    EXPECT(reason == (k < 6 ? KSP_DIVERGED_ITS : KSP_CONVERGED_ITS) && !memcmp(history, trace.norms, length * sizeof *history));
    for (PetscInt i = 0; i <= limit; i++) PetscCall(VecDestroy(&trace.iterates[i]));
    PetscCall(Close(&s));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode StopBelow(KSP ksp, PetscInt iteration, PetscReal norm, KSPConvergedReason *reason, void *calls)
{
  (void)ksp;
  EXPECT(iteration == (*(PetscInt *)calls)++);
  *reason = norm < 1e-4 ? KSP_CONVERGED_ATOL : KSP_CONVERGED_ITERATING;
  return PETSC_SUCCESS;
}

static PetscErrorCode TestOwnTest(void)
{
  PetscInt  calls = 0;
  PetscReal residual;
  System    s;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
  PetscCall(KSPSetNormType(s.ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetConvergenceTest(s.ksp, StopBelow, &calls, NULL));
  PetscCall(KSPRPipeSetFail(s.ksp, "1@12"));
  PetscCall(KSPSolve(s.ksp, s.b, s.x));
  PetscCall(TestResidual(s.A, s.b, s.x, &residual));
  EXPECT(calls > 12 && residual * GRID < 1e-4 && residual * GRID > 1e-5);
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* One KSP through new values, a new pattern, a new size, other settings and other types. */
static PetscErrorCode TestReuse(void)
{
  System s;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
  PetscCall(KSPRPipeSetFail(s.ksp, "0@9,1@9/2,0@9/3,1@9/4,0+1@9/5"));
  PetscCall(ExpectSolved(&s, 1));
  PetscCall(MatShift(s.A, 0.05));
  PetscCall(ExpectSolved(&s, 1));
  PetscCall(MatSetOption(s.A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(MatSetValue(s.A, 3, GRID * GRID - 3, -0.01, INSERT_VALUES));
  PetscCall(MatSetValue(s.A, GRID * GRID - 3, 3, -0.01, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(s.A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(s.A, MAT_FINAL_ASSEMBLY));
  PetscCall(ExpectSolved(&s, 1));

  PetscCall(KSPReset(s.ksp));
  PetscCall(MatDestroy(&s.A) || VecDestroy(&s.b) || VecDestroy(&s.x));
  PetscCall(TestLaplacian(PETSC_COMM_WORLD, GRID + 7, 0, PETSC_DECIDE, &s.A));
  PetscCall(MatCreateVecs(s.A, &s.x, &s.b));
  PetscCall(VecSet(s.b, 1));
  PetscCall(KSPSetOperators(s.ksp, s.A, s.A));
  PetscCall(ExpectSolved(&s, 1));
  PetscCall(KSPRPipeSetCopies(s.ksp, 2));
  PetscCall(ExpectSolved(&s, 1));
  PetscCall(ExpectSolved(&s, 0));
  PetscCall(KSPSetType(s.ksp, KSPCG));
  PetscCall(KSPRPipeSetCopies(s.ksp, 99)); /* ignored, as a setter of another type is */
  PetscCall(ExpectSolved(&s, 0));
  PetscCall(KSPSetType(s.ksp, method));
  PetscCall(KSPRPipeSetFail(s.ksp, "2@9"));
  PetscCall(KSPSolveTranspose(s.ksp, s.b, s.x));
  PetscCall(KSPSetInitialGuessNonzero(s.ksp, PETSC_TRUE));
  PetscCall(KSPSetTolerances(s.ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, 0));
  PetscCall(ExpectSolved(&s, 0)); /* with no iteration: the transposed solve was right */
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestOptions(void)
{
  KSPRPipeRecovery recovery;
  KSPRPipeFailMode mode;
  PetscLogDouble   seconds, before, after;
  const char      *text;
  PetscInt         number, ranks;
  PetscBool        flag;
  KSPType          type;
  KSP              local;
  System           s;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
  PetscCall(
    PetscOptionsInsertString(NULL, "-my_ksp_rpipe_copies 2 -my_ksp_rpipe_replace_every 30 -my_ksp_rpipe_fail 0+2@12 -my_ksp_rpipe_monitor "
                                   "-my_ksp_rpipe_state_dir state -my_rpipe_local_pc_type sor -ksp_rpipe_recovery rollback"));
  PetscCall(KSPSetOptionsPrefix(s.ksp, "my_"));
  PetscCall(KSPSetFromOptions(s.ksp));
  EXPECT(!KSPRPipeGetCopies(s.ksp, &number) && number == 2);
  EXPECT(!KSPRPipeGetReplaceEvery(s.ksp, &number) && number == 30);
  EXPECT(!KSPRPipeGetRecovery(s.ksp, &recovery) && recovery == KSP_RPIPE_RECOVERY_RECONSTRUCT);
  EXPECT(!KSPRPipeGetFail(s.ksp, &text) && !strcmp(text, "0+2@12"));
  EXPECT(!KSPRPipeGetFailMode(s.ksp, &mode) && mode == KSP_RPIPE_FAIL_WIPE);
  EXPECT(!KSPRPipeGetStateDir(s.ksp, &text) && !strcmp(text, "state"));
  EXPECT(!KSPRPipeGetMonitor(s.ksp, &flag) && flag);
  EXPECT(!KSPRPipeGetStrict(s.ksp, &flag) && !flag && !KSPRPipeSetStrict(s.ksp, PETSC_TRUE) && !KSPRPipeGetStrict(s.ksp, &flag) && flag);
  EXPECT(!KSPRPipeGetLocalKSP(s.ksp, &local) && !KSPGetType(local, &type) && !strcmp(type, KSPCG));
  PetscCall(KSPRPipeSetStateDir(s.ksp, NULL));
  PetscCall(KSPRPipeSetMonitor(s.ksp, PETSC_FALSE));
  PetscCall(PetscOptionsClearValue(NULL, "-ksp_rpipe_recovery"));

  /* A bad value is an error on every rank, and changes nothing. */
  PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
  EXPECT(KSPRPipeSetCopies(s.ksp, PetscGlobalSize) == PETSC_ERR_ARG_OUTOFRANGE && KSPRPipeSetCopies(s.ksp, -1) == PETSC_ERR_ARG_OUTOFRANGE);
  EXPECT(KSPRPipeSetReplaceEvery(s.ksp, -1) == PETSC_ERR_ARG_OUTOFRANGE && KSPRPipeSetFailMode(s.ksp, 5) == PETSC_ERR_ARG_OUTOFRANGE);
  EXPECT(KSPRPipeSetFail(s.ksp, "99@1") == PETSC_ERR_ARG_OUTOFRANGE &&
         KSPRPipeGetRecoveryInfo(s.ksp, 0, NULL, NULL, NULL, NULL) == PETSC_ERR_ARG_OUTOFRANGE);
  for (const char *const *bad =
         (const char *const[]){"1", "@3", "1@", "1@2,", "1+@2", "-1@2", "1@2x", "1@2/0", "1+1@2", "1@99999999999", NULL};
       *bad; bad++)
    EXPECT(KSPRPipeSetFail(s.ksp, *bad) == PETSC_ERR_ARG_WRONG);
  PetscCall(PetscPopErrorHandler());

  PetscCall(PetscGetFlops(&before));
  PetscCall(ExpectSolved(&s, 1));
  PetscCall(PetscGetFlops(&after));
  PetscCall(KSPGetIterationNumber(s.ksp, &number));
  EXPECT(after - before > 25.0 * number * GRID * GRID / PetscGlobalSize);
  PetscCall(KSPRPipeGetRecoveryInfo(s.ksp, 0, &number, &ranks, &recovery, &seconds));
  EXPECT(number == 12 && ranks == 2 && recovery == KSP_RPIPE_RECOVERY_RECONSTRUCT && seconds > 0);
  PetscCall(KSPGetTotalIterations(local, &number));
  EXPECT((number > 8) == (PetscGlobalRank == 0)); /* the first lost rank solved with it */
  PetscCall(KSPSetFromOptions(s.ksp));
  PetscCall(KSPRPipeSetMonitor(s.ksp, PETSC_FALSE));
  PetscCall(ExpectSolved(&s, 0)); /* a failure fires once */
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Two ranks solve with a failure while the third solves alone. */
static PetscErrorCode TestSubcommunicators(void)
{
  MPI_Comm part;
  System   s;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_split(PETSC_COMM_WORLD, PetscGlobalRank > 0, 0, &part));
  PetscCall(Open(part, NULL, &s));
  if (PetscGlobalRank) PetscCall(KSPRPipeSetFail(s.ksp, "1@15"));
  PetscCall(ExpectSolved(&s, PetscGlobalRank > 0));
  PetscCall(Close(&s));
  PetscCallMPI(MPI_Comm_free(&part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* As the preconditioner of FGMRES, and on nested vectors, which have no plain array. */
static PetscErrorCode TestInnerAndNested(void)
{
  System s, nested;
  KSP    inner;
  PC     pc;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, KSPFGMRES, &s));
  PetscCall(KSPGetPC(s.ksp, &pc));
  PetscCall(PCSetType(pc, PCKSP));
  PetscCall(PCKSPGetKSP(pc, &inner));
  PetscCall(KSPSetType(inner, method));
  PetscCall(KSPSetTolerances(inner, 1e-3, PETSC_DEFAULT, PETSC_DEFAULT, 15));
  PetscCall(KSPRPipeSetFail(inner, "1@4/2"));
  PetscCall(ExpectSolved(&s, 0));

  PetscCall(MatCreateNest(PETSC_COMM_WORLD, 2, NULL, 2, NULL, (Mat[]){s.A, NULL, NULL, s.A}, &nested.A));
  PetscCall(MatNestSetVecType(nested.A, VECNEST));
  PetscCall(MatCreateVecs(nested.A, &nested.x, &nested.b));
  PetscCall(VecSet(nested.b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &nested.ksp));
  PetscCall(KSPSetType(nested.ksp, method));
  PetscCall(KSPSetOperators(nested.ksp, nested.A, nested.A));
  PetscCall(KSPSetTolerances(nested.ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPRPipeSetReplaceEvery(nested.ksp, 10));
  PetscCall(KSPRPipeSetFail(nested.ksp, "1@25"));
  PetscCall(ExpectSolved(&nested, 1));
  PetscCall(Close(&nested));
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* u' = -Au by backward Euler, through TS and its SNES. */
static PetscErrorCode Integrate(KSPType type, Vec *u)
{
  System s;
  TS     ts;
  KSP    ksp;
  PC     pc;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
  PetscCall(MatScale(s.A, -1));
  PetscCall(VecDuplicate(s.b, u));
  PetscCall(VecSet(*u, 1));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetProblemType(ts, TS_LINEAR));
  PetscCall(TSSetRHSFunction(ts, NULL, TSComputeRHSFunctionLinear, NULL));
  PetscCall(TSSetRHSJacobian(ts, s.A, s.A, TSComputeRHSJacobianConstant, NULL));
  PetscCall(TSSetTimeStep(ts, 5) || TSSetMaxSteps(ts, 4) || TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSGetKSP(ts, &ksp));
  PetscCall(KSPSetType(ksp, type ? type : method));
  PetscCall(KSPSetTolerances(ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(KSPRPipeSetFail(ksp, "0@6/1,2@7/4"));
  PetscCall(TSSolve(ts, *u));
  PetscInt recoveries;

  PetscCall(KSPRPipeGetRecoveryCount(ksp, &recoveries));
  EXPECT(recoveries == !type);
  PetscCall(TSDestroy(&ts));
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestTimeStepper(void)
{
  Vec       ours, plain;
  PetscReal distance;

  PetscFunctionBegin;
  PetscCall(Integrate(NULL, &ours));
  PetscCall(Integrate(KSPCG, &plain));
  PetscCall(TestDistance(ours, plain, &distance));
  EXPECT(distance < 1e-8);
  PetscCall(VecDestroy(&ours) || VecDestroy(&plain));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Each eigenvalue estimate is that of KSPCG, in a monitor and after a solve that lived through a failure. */
static PetscErrorCode Estimate(KSPType type, PetscReal values[ITERATES], PetscReal extremes[2])
{
  PetscReal imaginary[ITERATES];
  PetscInt  count;
  System    s;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, type, &s));
  PetscCall(KSPSetTolerances(s.ksp, 1e-9, PETSC_DEFAULT, PETSC_DEFAULT, ITERATES));
  PetscCall(KSPSetComputeEigenvalues(s.ksp, PETSC_TRUE));
  PetscCall(KSPRPipeSetReplaceEvery(s.ksp, 8));
  PetscCall(KSPRPipeSetFail(s.ksp, "0@5,1@13"));
  PetscCall(KSPSolve(s.ksp, s.b, s.x));
  PetscCall(KSPComputeEigenvalues(s.ksp, ITERATES, values, imaginary, &count));
  PetscCall(KSPComputeExtremeSingularValues(s.ksp, &extremes[1], &extremes[0]));
  EXPECT(count == ITERATES && imaginary[count - 1] == 0);
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode TestEigenvalues(void)
{
  PetscReal ours[ITERATES + 2], plain[ITERATES + 2];

  PetscFunctionBegin;
  PetscCall(Estimate(NULL, ours, ours + ITERATES));
  PetscCall(Estimate(KSPCG, plain, plain + ITERATES));
  for (int i = 0; i < ITERATES + 2; i++) EXPECT(PetscAbsReal(ours[i] - plain[i]) <= 1e-6 * plain[i]);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Two right-hand sides at once, with KSPCG's own setters in force. */
static PetscErrorCode TestSeveralSides(void)
{
  PetscReal residual;
  System    s;
  Mat       B, X;
  Vec       b, x;

  PetscFunctionBegin;
  PetscCall(Open(PETSC_COMM_WORLD, NULL, &s));
  PetscCall(KSPCGSetType(s.ksp, KSP_CG_HERMITIAN));
  PetscCall(KSPCGUseSingleReduction(s.ksp, PETSC_TRUE));
  PetscCall(KSPRPipeSetFail(s.ksp, "1@9/2"));
  PetscCall(MatCreateDense(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, GRID * GRID, 2, NULL, &B));
  PetscCall(MatSetRandom(B, NULL));
  PetscCall(MatDuplicate(B, MAT_DO_NOT_COPY_VALUES, &X));
  PetscCall(KSPMatSolve(s.ksp, B, X));
  for (PetscInt column = 0; column < 2; column++) {
    PetscCall(MatDenseGetColumnVecRead(B, column, &b) || MatDenseGetColumnVecRead(X, column, &x));
    PetscCall(TestResidual(s.A, b, x, &residual));
    PetscCall(MatDenseRestoreColumnVecRead(B, column, &b) || MatDenseRestoreColumnVecRead(X, column, &x));
    EXPECT(residual < 1e-8);
  }
  PetscCall(MatDestroy(&B) || MatDestroy(&X));
  PetscCall(Close(&s));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  return TestMain(argc, argv,
                  (const Test[]){{"iterates", TestIterates},
                                 {"limits", TestLimits},
                                 {"own test", TestOwnTest},
                                 {"reuse", TestReuse},
                                 {"options", TestOptions},
                                 {"subcommunicators", TestSubcommunicators},
                                 {"inner and nested", TestInnerAndNested},
                                 {"time stepper", TestTimeStepper},
                                 {"eigenvalues", TestEigenvalues},
                                 {"several sides", TestSeveralSides},
                                 {NULL, NULL}});
}
