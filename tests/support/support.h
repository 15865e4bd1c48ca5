/* What the test programs share. */
#ifndef RPIPE_TEST_SUPPORT_H
#define RPIPE_TEST_SUPPORT_H

#include <rpipe.h>
#include "compat.h"

/* Ends the job unless the condition holds on this rank. */
#define EXPECT(condition) ((condition) ? (void)0 : TestFail(#condition, __FILE__, __LINE__))
_Noreturn void TestFail(const char condition[], const char file[], int line);

/*
  The 5-point Laplacian on an n by n grid, with diagonal entries that vary by the given amount, and rows rows on this rank.
  It honours -mat_type and -mat_block_size. With a negative variation it is the singular Neumann matrix.
*/
PetscErrorCode TestLaplacian(MPI_Comm comm, PetscInt n, PetscReal variation, PetscInt rows, Mat *A);

/* A shell that only multiplies with the matrix. */
PetscErrorCode TestShell(Mat matrix, Mat *shell);

/* Makes pc a shell that applies two damped Jacobi sweeps with the matrix. */
PetscErrorCode TestShellPC(PC pc, Mat matrix);

/* |b - Ax| / |b|, without the solver. */
PetscErrorCode TestResidual(Mat A, Vec b, Vec x, PetscReal *residual);

/* Whether the option is given. */
PetscBool TestHas(const char name[]);

/* |x - y| / |y| */
PetscErrorCode TestDistance(Vec x, Vec y, PetscReal *distance);

/* Runs the test that -test names, between RPipeInitialize() and RPipeFinalize(). The list ends with a NULL name. */
typedef struct {
  const char *name;
  PetscErrorCode (*run)(void);
} Test;
int TestMain(int argc, char **argv, const Test tests[]);

#endif
