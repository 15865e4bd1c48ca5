"""Solves a Laplacian from petsc4py with rpipecg. rpipe-run loads the plugin, and after a death the solve resumes.

    rpipe-run -n 4 --restarts 1 --state-dir state python3 resume.py -ksp_rpipe_fail 1@120 -ksp_rpipe_fail_mode kill
"""
import sys

import petsc4py


def main() -> int:
    petsc4py.init(sys.argv)
    from petsc4py import PETSc

    n = PETSc.Options().getInt("n", 100)
    A = PETSc.Mat().createAIJ([n * n, n * n], nnz=(5, 4))
    for row in range(*A.getOwnershipRange()):
        A[row, row] = 4
        for column, inside in ((row - n, row >= n), (row - 1, row % n), (row + 1, (row + 1) % n),
                               (row + n, row + n < n * n)):
            if inside:
                A[row, column] = -1
    A.assemble()
    x, b = A.createVecs()
    b.set(1)

    ksp = PETSc.KSP().create()
    ksp.setType("rpipecg")
    ksp.getPC().setType("jacobi")
    ksp.setOperators(A)
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    ksp.solve(b, x)

    PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, residual {(b - A * x).norm() / b.norm():.3e}")
    return 0 if ksp.getConvergedReason() > 0 else 1


if __name__ == "__main__":
    sys.exit(main())
