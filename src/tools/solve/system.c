/* The solver and the linear system. */
#include "tools/matrixio/matrixio.h"
#include "tools/solve/solve.h"

enum {
  MAX_HISTORY       = 10000000,
  MAX_SAFE_EXPONENT = 100 /* of b's largest entry: the squares in a norm stay far from overflow and underflow */
};

/* The residual of CG on an ill-conditioned matrix can rise by many orders before it falls, so only a runaway is divergence. */
static const char *const DEFAULTS[][2] = {{"-ksp_type", KSPRPIPECG}, {"-pc_type", PCJACOBI},    {"-ksp_rtol", "1e-8"},
                                          {"-ksp_atol", "0"},        {"-ksp_max_it", "100000"}, {"-ksp_divtol", "1e30"}};

static PetscErrorCode SetDefaultOptions(void)
{
  PetscBool given;

  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(DEFAULTS); i++) {
    PetscCall(PetscOptionsHasName(NULL, NULL, DEFAULTS[i][0], &given));
    if (!given) PetscCall(PetscOptionsSetValue(NULL, DEFAULTS[i][0], DEFAULTS[i][1]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Some of PETSc's methods lack this norm, and the only way to ask is to try. */
static PetscErrorCode PreferUnpreconditionedNorm(KSP ksp)
{
  KSPNormType    norm;
  PetscBool      given;
  PetscErrorCode unsupported;

  PetscFunctionBegin;
  PetscCall(PetscOptionsHasName(NULL, NULL, "-ksp_norm_type", &given));
  if (given) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(PetscPushErrorHandler(PetscReturnErrorHandler, NULL));
  unsupported = KSPGetNormType(ksp, &norm);
  PetscCall(PetscPopErrorHandler());
  if (unsupported) PetscCall(KSPSetNormType(ksp, KSP_NORM_DEFAULT));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode SystemCreateSolver(const Options *options, KSP *ksp)
{
  PetscInt  maxIterations;
  PetscBool strict = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCall(SetDefaultOptions());
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetFromOptions(*ksp));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-ksp_rpipe_strict", &strict, NULL));
  PetscCall(KSPRPipeSetStrict(*ksp, strict)); /* so that status 0 means that the tolerance was met */
  PetscCall(PreferUnpreconditionedNorm(*ksp));
  PetscCall(ProgressWatchSolver(*ksp, NULL));
  PetscCall(KSPGetTolerances(*ksp, NULL, NULL, NULL, &maxIterations));
  if (options->plot[0]) PetscCall(KSPSetResidualHistory(*ksp, NULL, PetscMin(maxIterations, MAX_HISTORY) + 1, PETSC_TRUE));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Exact, and unlike VecScale() it takes factors that a double cannot hold. */
static PetscErrorCode ScaleByPowerOfTwo(Vec v, int exponent)
{
  PetscScalar *values;
  PetscInt     size;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(v, &size));
  PetscCall(VecGetArray(v, &values));
  PetscReal *parts = (PetscReal *)values;
  for (size_t i = 0; exponent && i < (size_t)size * (PetscDefined(USE_COMPLEX) ? 2 : 1); i++) parts[i] = ldexp(parts[i], exponent);
  PetscCall(VecRestoreArray(v, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ScaleIfExtreme(KSP ksp, Vec b, int *exponent)
{
  PetscReal largest, rtol, atol, divtol;
  PetscInt  maxIterations;
  char      text[32];

  PetscFunctionBegin;
  PetscCall(VecNorm(b, NORM_INFINITY, &largest));
  (void)frexp(largest, exponent);
  if (abs(*exponent) <= MAX_SAFE_EXPONENT) {
    *exponent = 0;
    PetscFunctionReturn(PETSC_SUCCESS);
  }
  PetscCall(ScaleByPowerOfTwo(b, -*exponent));
  PetscCall(KSPGetTolerances(ksp, &rtol, &atol, &divtol, &maxIterations));
  atol = PetscMin(ldexp(atol, -*exponent), PETSC_MAX_REAL);
  PetscCall(KSPSetTolerances(ksp, rtol, atol, divtol, maxIterations));
  snprintf(text, sizeof text, "%.17g", (double)atol);
  PetscCall(PetscOptionsSetValue(NULL, "-ksp_atol", text)); /* the KSP that a recovery builds reads it */
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode SystemLoad(const Options *options, KSP ksp, Mat *A, Vec *b, Vec *x, int *exponent)
{
  PetscBool needsSymmetry;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompareAny((PetscObject)ksp, &needsSymmetry, KSPRPIPECG, KSPRPIPECR, KSPR2PIPECG, KSPCG, KSPGROPPCG, KSPPIPECG,
                                      KSPPIPECGRR, KSPPIPELCG, KSPPIPEPRCG, KSPPIPECG2, KSPFCG, KSPPIPEFCG, KSPCR, KSPPIPECR, KSPMINRES,
                                      KSPSYMMLQ, KSPNASH, KSPSTCG, KSPGLTR, KSPQCG, ""));
  MatrixIOSetProgress(ProgressOfRead);
  if (options->matrix[0]) PetscCall(MatrixIOReadMatrix(PETSC_COMM_WORLD, options->matrix, needsSymmetry, A));
  else PetscCall(MatrixIOPoisson(PETSC_COMM_WORLD, options->gridSize, A));
  PetscCall(MatCreateVecs(*A, x, b));
  if (!strcmp(options->rightHandSide, "ones")) PetscCall(VecSet(*b, 1));
  else if (!strcmp(options->rightHandSide, "random")) PetscCall(MatrixIORandomVector(*b));
  else PetscCall(MatrixIOReadVector(options->rightHandSide, *b));
  ProgressClear();
  PetscCall(ScaleIfExtreme(ksp, *b, exponent));
  PetscCall(KSPSetOperators(ksp, *A, *A));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Makes x the solution for the user's b, and finds |b - A x| / |b|, or |A x| where b = 0. b stays scaled. */
PetscErrorCode SystemUnscale(Mat A, Vec b, Vec x, int exponent, double *trueResidual)
{
  Vec       r;
  PetscReal residualNorm, bNorm;

  PetscFunctionBegin;
  /* There and back, so that the residual shows what overflow or underflow does to x. */
  PetscCall(ScaleByPowerOfTwo(x, exponent));
  PetscCall(ScaleByPowerOfTwo(x, -exponent));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(r, NORM_2, &residualNorm));
  PetscCall(VecNorm(b, NORM_2, &bNorm));
  PetscCall(VecDestroy(&r));
  PetscCall(ScaleByPowerOfTwo(x, exponent));
  *trueResidual = bNorm > 0 ? residualNorm / bNorm : residualNorm;
  PetscFunctionReturn(PETSC_SUCCESS);
}
