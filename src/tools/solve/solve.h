/* rpipe-solve: an ordinary client of rpipe.h. What can fail raises a PETSc error, which main() reports in one line. */
#ifndef RPIPE_SOLVE_H
#define RPIPE_SOLVE_H

#include <stdbool.h>
#include "compat.h"
#include "rpipe.h"

#define PROGRAM "rpipe-solve"

/* options.c: the program's own options. A path that was not given is empty. */
typedef struct {
  char     matrix[PETSC_MAX_PATH_LEN], rightHandSide[PETSC_MAX_PATH_LEN];
  char     solution[PETSC_MAX_PATH_LEN], json[PETSC_MAX_PATH_LEN], plot[PETSC_MAX_PATH_LEN];
  PetscInt gridSize;
  bool     hasProblem;
} Options;

extern const char USAGE[];
bool              OptionsAnswerQuery(int argc, char **argv);
PetscErrorCode    OptionsRead(Options *options);

/* unused.c: options that nothing has asked for. */
PetscErrorCode UnusedRefuseArguments(int argc, char **argv);
PetscErrorCode UnusedWarn(bool solveIsOver);

/* system.c: the solver, A and b. The system solved is A x = b / 2^exponent. */
PetscErrorCode SystemCreateSolver(const Options *options, KSP *ksp);
PetscErrorCode SystemLoad(const Options *options, KSP ksp, Mat *A, Vec *b, Vec *x, int *exponent);
PetscErrorCode SystemUnscale(Mat A, Vec b, Vec x, int exponent, double *trueResidual);

/* progress.c: one line on a terminal, which the next overwrites. */
double         WallClock(void);
void           ProgressOfRead(const char path[], double fraction);
PetscErrorCode ProgressWatchSolver(KSP ksp, void *unused);
void           ProgressClear(void);

/* result.c: what the summary, the JSON and the plot say. The same on every rank. */
typedef struct {
  PetscInt         iteration, ranks; /* no ranks: a resumption from files */
  KSPRPipeRecovery strategy;
  PetscLogDouble   seconds;
} Recovery;

typedef struct {
  char             problem[PETSC_MAX_PATH_LEN];
  const char      *solver, *preconditioner, *reason;
  PetscMPIInt      ranks;
  PetscInt         rows, iterations, failures, recoveryCount;
  double           nonzeros, trueResidual, solveSeconds, recoverySeconds;
  bool             converged;
  Recovery        *recoveries;
  const PetscReal *history; /* the KSP's */
  PetscInt         historyLength;
  PetscReal        historyUnit, tolerance; /* the norm that counts as 1, and rtol */
} Result;

PetscErrorCode ResultGather(const Options *options, KSP ksp, Vec b, double trueResidual, double solveSeconds, Result *result);
void           ResultWriteSummary(const Result *result, FILE *file);
void           ResultWriteJSON(const Result *result, FILE *file);

/* plot.c */
void PlotWrite(const Result *result, FILE *file);

/* escape.c: any bytes as the inside of a JSON string, or as XML text. */
void EscapeJSON(FILE *file, const char text[]);
void EscapeXML(FILE *file, const char text[]);

/* output.c: files that rank 0 replaces whole or not at all. Collective, but for OutputIsStdout(). */
typedef struct {
  FILE       *file; /* on rank 0 */
  const char *path;
  char        target[PETSC_MAX_PATH_LEN], temporary[PETSC_MAX_PATH_LEN + 32];
} Output;

PetscErrorCode OutputCheck(const Options *options);
PetscErrorCode OutputOpen(const char path[], Output *output);
PetscErrorCode OutputClose(Output *output);
bool           OutputIsStdout(const char path[]);

#endif
