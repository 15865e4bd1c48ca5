"""The heat equation in FEniCSx. After a death the relaunch goes on from the latest restart point.

    export PYTHONPATH=$(pkg-config --variable=pythondir rpipe)
    export SCOTCH_PTHREAD_NUMBER=1    # or the mesh is partitioned differently in each launch
    rpipe-run -n 4 --restarts 1 --state-dir state /usr/bin/python3 fenicsx_heat.py -ksp_type rpipecg \\
        -ksp_rpipe_fail 1@20/90 -ksp_rpipe_fail_mode kill

It is written for DOLFINx 0.5. Its options are -cells N, for an N by N mesh, and -steps K.
"""
import sys

import petsc4py
import rpipe


def main() -> int:
    petsc4py.init(sys.argv)
    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from mpi4py import MPI
    from petsc4py import PETSc

    cells, steps = PETSc.Options().getInt("cells", 64), PETSc.Options().getInt("steps", 100)
    plate = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.FunctionSpace(plate, ("Lagrange", 1))
    trial, test, point = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(plate)
    temperature, dt = fem.Function(space), 0.01

    # Backward Euler, for a plate with an insulated rim that is heated at one spot and cools through its faces.
    heating = ufl.exp(-40 * ((point[0] - 0.3) ** 2 + (point[1] - 0.6) ** 2))
    conduction = (1 + point[0] * point[1]) * ufl.inner(ufl.grad(trial), ufl.grad(test))
    matrix = petsc.assemble_matrix(fem.form(((1 / dt + 1) * trial * test + conduction) * ufl.dx))
    matrix.assemble()
    load = fem.form((temperature / dt + heating) * test * ufl.dx)
    content = fem.form(temperature * ufl.dx)

    ksp = PETSc.KSP().create(plate.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    clock = {"step": 0}
    rpipe.keep("clock", clock)
    rpipe.keep("temperature", temperature.vector)
    while clock["step"] < steps:
        rpipe.restart_point(plate.comm)
        b = petsc.assemble_vector(load)
        b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        ksp.solve(b, temperature.vector)
        temperature.x.scatter_forward()
        if ksp.getConvergedReason() < 0:
            return 1
        clock["step"] += 1

    heat = plate.comm.allreduce(fem.assemble_scalar(content))
    PETSc.Sys.Print(f"heat in the plate after {steps} steps: {heat:.17g}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
