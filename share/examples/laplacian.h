/* The matrix of the examples. Nothing here is particular to RPipe. */
#ifndef LAPLACIAN_H
#define LAPLACIAN_H

#include <petscmat.h>

/* The 5-point Laplacian on an n by n grid: 4 on the diagonal, -1 for each neighbour. */
static PetscErrorCode CreateLaplacian(PetscInt n, Mat *A)
{
  PetscInt first, end;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n * n, n * n, 5, NULL, 4, NULL, A));
  PetscCall(MatGetOwnershipRange(*A, &first, &end));
  for (PetscInt row = first; row < end; row++) {
    /* PETSc ignores a negative column. */
    const PetscInt    columns[] = {row - n, row % n ? row - 1 : -1, row, (row + 1) % n ? row + 1 : -1, row + n < n * n ? row + n : -1};
    const PetscScalar values[]  = {-1, -1, 4, -1, -1};

    PetscCall(MatSetValues(*A, 1, &row, 5, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(*A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

#endif
