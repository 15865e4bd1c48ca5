"""Keeps a thing of each kind from Python. The last rank dies in the step that -die names."""
import dataclasses
import os
import signal
import sys
import types

import numpy
import petsc4py
import rpipe

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402


@dataclasses.dataclass
class Clock:
    step: int = 0
    time: float = 0.0


def refused(thing, error):
    try:
        rpipe.keep("refused", thing)
    except error as raised:
        return '"refused"' in str(raised)
    return False


assert all(refused(thing, TypeError) for thing in (3, b"bytes", numpy.zeros(6)[::2], numpy.array([None])))
assert all(refused(thing, TypeError) for thing in ({"u": numpy.zeros(2)}, [(1, [])], Clock(time={})))
assert refused(list(range(10 ** 5)), ValueError)

comm, size = PETSc.COMM_WORLD, 24
count = size // comm.size
start = comm.rank * count
u = PETSc.Vec().createGhost([(start + count) % size], (count, size), comm=comm)
u.array = numpy.arange(start, start + count) ** 0.5
u.ghostUpdate()
clock, norms, table = Clock(), [], numpy.zeros((2, 3), order="F")
notes = types.SimpleNamespace(name=("a", None), third=numpy.float32(1 / 3))
for name, thing in (("u", u), ("clock", clock), ("norms", norms), ("table", table), ("notes", notes), ("gone", {})):
    rpipe.keep(name, thing)
rpipe.keep("gone", None)

restored = []
while clock.step < 10:
    if rpipe.restart_point(comm):
        restored.append(clock.step)
    if clock.step in (0, 2, 6) and comm.rank == comm.size - 1:
        diary = open("steps", "a")
    if comm.rank == comm.size - 1:
        print(clock.step, file=diary)
    with u.localForm() as local:
        local.array[:count] = 0.5 * local.array[:count] + 0.25 * local.array[1:] + clock.time
    u.ghostUpdate()
    norms.append(u.norm(PETSc.NormType.INFINITY))
    table[clock.step % 2, clock.step % 3] += norms[-1]
    notes.name += (clock.step, float("inf"))
    if clock.step == PETSc.Options().getInt("die", -1) and comm.rank == comm.size - 1:
        os.kill(os.getpid(), signal.SIGKILL)
    clock.step, clock.time = clock.step + 1, clock.time + 0.1
PETSc.Sys.Print(f"restored {restored}\nstate {clock} {norms} {table.tolist()} {notes}")
