"""A TS program that knows nothing of RPipe, with a monitor that writes files. The first launch dies in step 7."""
import os
import signal
import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

text, binary, unread, closed = open("text", "a"), open("binary", "ab"), open(__file__), open("closed", "w")
closed.close()


def decay(ts, time, u, rate):
    u.copy(rate)
    rate.scale(-1)


def note(ts, step, time, u):
    if step == 7 and os.environ["RPIPE_RESTART"] == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    print(step, file=text)
    binary.write(bytes([step]))


u = PETSc.Vec().createMPI(4)
u.set(1)
ts = PETSc.TS().create()
ts.setType("euler")
ts.setRHSFunction(decay, u.duplicate())
ts.setMonitor(note)
ts.setMaxSteps(10)
ts.setFromOptions()
ts.solve(u)
assert unread.read(3) == '"""'
