"""Keeps a short solve from ending before a test has struck it."""
import fcntl
import os
import select
import threading


class Gate:
    """A pipe of one page for the solve's monitor, so that the solve is at most 110 iterations ahead of the reader."""

    def __init__(self, case):
        path = case.dir / "gate"
        os.mkfifo(path)
        self.case = case
        self.options = ("-ksp_monitor", f"ascii:{path}")
        self.pipe = os.open(path, os.O_RDWR)
        case.addCleanup(os.close, self.pipe)
        fcntl.fcntl(self.pipe, fcntl.F_SETPIPE_SZ, 4096)

    def _read(self, size, limit):
        return os.read(self.pipe, size) if select.select([self.pipe], [], [], limit)[0] else b""

    def let_pass(self, iterations, job):
        while iterations > 0:
            text = self._read(32, 60)
            self.case.assertTrue(text, job)
            iterations -= text.count(b"\n")

    def open(self):
        """For the rest of the test."""
        def drain():
            while not over.is_set():
                self._read(4096, 0.05)

        over, reader = threading.Event(), threading.Thread(target=drain)
        reader.start()
        self.case.addCleanup(reader.join)
        self.case.addCleanup(over.set)
