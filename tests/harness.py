"""What the tests share: where things are, how to run a job within a time limit, and an independent residual."""
import gzip
import json
import math
import os
import re
import signal
import subprocess
import tempfile
import time
import unittest
import uuid
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("RPIPE_BUILD", ROOT / "build/default"))
DATA = Path(os.environ.get("RPIPE_DATA", ROOT.parent / "shared")).resolve()
CONFIG = {name.strip(): value.strip() for name, value in
          (line.split("=", 1) for line in (BUILD / "config.mk").read_text().splitlines())}
PETSC_CONF = Path(CONFIG["PETSC_ROOT"], "include/petscconf.h").read_text()

RUN, SOLVE, LIBRARY = BUILD / "bin/rpipe-run", BUILD / "bin/rpipe-solve", BUILD / "lib/librpipe.so"
METHODS = ("rpipecg", "rpipecr", "r2pipecg")
PAPER_MATRICES = ("bcsstk18", "s1rmt3m1", "s1rmq4m1", "bcsstk17")
KILL = ("-ksp_rpipe_fail_mode", "kill", "-ksp_rpipe_monitor", "-ksp_rpipe_fail")
ENDLESS = (SOLVE, "-poisson", 20, "-ksp_norm_type", "none", "-ksp_type", "richardson", "-ksp_monitor", "-ksp_max_it",
           10**8)
MONITORED = " KSP Residual norm"
COMPLEX = "#define PETSC_USE_COMPLEX " in PETSC_CONF
HYPRE = "#define PETSC_HAVE_HYPRE " in PETSC_CONF
DEBUG = "#define PETSC_USE_DEBUG " in PETSC_CONF
THOROUGH = bool(os.environ.get("RPIPE_TEST_THOROUGH"))

_launcher = subprocess.run([CONFIG["MPIEXEC"], "--version"], capture_output=True, text=True).stdout
HYDRA = "HYDRA" in _launcher
IN_PLACE = HYDRA or any(f"(Open MPI) {major}" in _launcher for major in (5, 6))
needs_in_place = unittest.skipUnless(IN_PLACE, "this MPI cannot recover in place")
thorough = unittest.skipUnless(THOROUGH, "runs in make test-all")

ENVIRONMENT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", "OMP_NUM_THREADS": "1",
               "ASAN_OPTIONS": "detect_leaks=0:verify_asan_link_order=0"}
if not HYDRA:
    ENVIRONMENT.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl_tcp_if_include="lo")
if not IN_PLACE:
    # On busy cores, ranks that spin take a time slice for each message.
    ENVIRONMENT.update(OMPI_MCA_btl="self,vader", OMPI_MCA_mpi_yield_when_idle="1")

# Background jobs and nohup start with these ignored. A test's commands would inherit that, but not a handler.
signal.signal(signal.SIGINT, signal.default_int_handler)
for _number in (signal.SIGHUP, signal.SIGQUIT):
    if signal.getsignal(_number) == signal.SIG_IGN:
        signal.signal(_number, lambda *_: None)


def data(path):
    """A file of the test data. Its absence is a skip, except in CI."""
    if not (DATA / path).exists():
        raise (FileNotFoundError if os.environ.get("CI") else unittest.SkipTest)(f"{DATA / path} is absent")
    return DATA / path


def matrix(name):
    return data(f"matrices/{name}.mtx.gz")


def program(name):
    return BUILD / "tests" / name


def compile_to(binary, *command):
    """It appears whole, since tests that run at the same time may use it."""
    draft = binary.with_name(f"{binary.name}.{os.getpid()}")
    subprocess.run([*command, "-o", draft], check=True, cwd=binary.parent)
    draft.rename(binary)


def build_tutorial(name, folder="ksp/ksp"):
    """One of PETSc's tutorials, unchanged and not linked to RPipe."""
    source = Path(CONFIG["PETSC_HOME"], "share/petsc/examples/src", folder, "tutorials", name)
    if not source.exists():
        source = Path(CONFIG["PETSC_HOME"], "src", folder, "tutorials", name)
    compiler = CONFIG["MPICC" if name.endswith(".c") else "MPIFC"]
    if not source.exists() or not compiler:
        raise unittest.SkipTest(f"this PETSc has no {name}, or no compiler for it")
    binary = program(f"tutorial-{Path(folder).name}-{source.stem}")
    if not binary.exists():
        flags = ["-O1"] if name.endswith(".c") else ["-ffree-line-length-none"]
        compile_to(binary, compiler, *flags, *CONFIG["PETSC_CFLAGS"].split(), source, *CONFIG["PETSC_LIBS"].split(),
                   "-lm")
    return binary


def mpiexec(ranks):
    return [CONFIG["MPIEXEC"], *([] if HYDRA else ["--oversubscribe"]), "-n", ranks]


def launch(ranks, *flags):
    return [RUN, "-n", ranks, *flags]


class Job:
    """A running command. Its processes carry a mark in their environment, by which they are found and ended."""

    def __init__(self, command, env=None, cwd=None, stdin=subprocess.DEVNULL):
        self.command = [str(word) for word in command]
        self.mark = uuid.uuid4().hex
        self.files = [tempfile.TemporaryFile(), tempfile.TemporaryFile()]
        self.start = time.monotonic()
        # Open MPI 5 does not start if a killed mpiexec with the same process id has left its files there.
        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True) if IN_PLACE and not HYDRA else None
        own = {"TMPDIR": self.scratch.name} if self.scratch else {}
        environment = {**os.environ, **ENVIRONMENT, **own, **(env or {}), "RPIPE_TEST_MARK": self.mark}
        self.process = subprocess.Popen(self.command, stdin=stdin, stdout=self.files[0],
                                        stderr=self.files[1], cwd=cwd, start_new_session=True,
                                        env={name: str(value) for name, value in environment.items()})

    def _read(self, index):
        descriptor = self.files[index].fileno()
        text = os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")
        return re.sub(r"(?m)^\[\S+\] plm:ssh: Warning: setpgid.*\n", "", text) if index else text  # a race in Open MPI

    def __str__(self):
        return f"\n$ {' '.join(self.command)}\n{self._read(0)[-3000:]}{self._read(1)[-3000:]}"

    def processes(self):
        """The environment of each live process of this job, by id."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            try:
                environment = (entry / "environ").read_bytes().decode(errors="replace")
            except OSError:
                continue
            if self.mark in environment:
                found[int(entry.name)] = dict(item.split("=", 1) for item in environment.split("\0") if "=" in item)
        return found

    def ranks(self):
        """The id of each process of the program, by its rank in MPI_COMM_WORLD."""
        return {int(env.get("PMI_RANK") or env["PMIX_RANK"]): pid
                for pid, env in self.processes().items() if "RPIPE_PHASE_FD" in env}

    def output(self):
        return self._read(0)

    def errors(self):
        return self._read(1)

    def wait_until(self, condition, limit=60):
        """Waits until the condition holds for the standard output. False if the job ends first."""
        deadline = time.monotonic() + limit
        while self.process.poll() is None and time.monotonic() < deadline:
            if condition(self.output()):
                return True
            time.sleep(0.002)
        return False

    def wait_for(self, text, count=1):
        return self.wait_until(lambda out: out.count(text) >= count)

    def finish(self, limit=60):
        """Waits for the end. A job that outlasts the limit or leaves a process behind fails the test."""
        try:
            self.status = self.process.wait(limit)
        except subprocess.TimeoutExpired:
            self.status = None
        self.seconds = time.monotonic() - self.start
        left = self.processes()
        for _ in range(0 if self.status is None or self.command[0] == str(RUN) else 40):
            if left:  # a plain mpiexec may return just before its last rank is gone
                time.sleep(0.05)
                left = self.processes()
        for pid in left:
            send(pid, signal.SIGKILL)
        self.process.wait()
        if self.scratch:
            self.scratch.cleanup()
        self.out, self.err = self._read(0), self._read(1)
        assert self.status is not None, f"hang: no end within {limit} s{self}"
        assert not left, f"left behind: processes {sorted(left)}{self}"
        return self


def send(pid, number):
    try:
        os.kill(pid, number)
    except ProcessLookupError:
        return False
    return True


def _rows(path):
    with (gzip.open if str(path).endswith(".gz") else open)(path, "rt") as file:
        banner = file.readline().lower().split()
        return banner, [line.split() for line in file if line.strip() and not line.startswith("%")][1:]


def _scalar(words):
    return float(words[0]) if len(words) == 1 else complex(float(words[0]), float(words[1]))


def read_vector(path):
    return [_scalar(words) for words in _rows(path)[1]]


_entries = {}


def read_entries(path):
    """The entries (row, column, value) of a clean Matrix Market coordinate file, both triangles, from 0."""
    if path not in _entries:
        banner, rows = _rows(path)
        entries = [(int(words[0]) - 1, int(words[1]) - 1, _scalar(words[2:])) for words in rows]
        if banner[4] != "general":
            entries += [(j, i, value.conjugate()) for i, j, value in entries if i != j]
        _entries[path] = entries
    return _entries[path]


def poisson_entries(n):
    """The 7-point problem on an n^3 grid: 6 on the diagonal, -1 for each neighbour."""
    for row in range(n ** 3):
        yield row, row, 6.0
        for stride in (1, n, n * n):
            if row // stride % n:
                yield from ((row, row - stride, -1.0), (row - stride, row, -1.0))


def residual(entries, x, b=None):
    """|b - Ax| / |b|, with b = ones by default. It shares no code with the product."""
    b = b or [1.0] * len(x)
    r = list(b)
    for i, j, value in entries:
        r[i] -= value * x[j]
    return math.hypot(*map(abs, r)) / math.hypot(*map(abs, b))


class Case(unittest.TestCase):
    """A test with a scratch directory, self.dir, in which its commands run."""

    def setUp(self):
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.dir = Path(scratch.name)

    def start(self, *command, env=None, stdin=subprocess.DEVNULL):
        job = Job(command, env, self.dir, stdin)
        self.addCleanup(lambda: [send(pid, signal.SIGKILL) for pid in job.processes()])
        return job

    def succeeds(self, *command, env=None, limit=60):
        job = self.start(*command, env=env).finish(limit)
        self.assertEqual(job.status, 0, job)
        return job

    def fails(self, *command, saying, env=None, limit=30):
        """The command ends with a nonzero status and a message that matches the pattern."""
        job = self.start(*command, env=env).finish(limit)
        self.assertNotEqual(job.status, 0, job)
        self.assertRegex(job.out + job.err, saying, job)
        return job

    def assert_no_leak(self, job):
        """For a job that ran with -malloc_dump."""
        self.assertNotRegex(job.out + job.err, r"\[ *\d+\] *\d+ bytes", job)

    def write_cases(self, lines, name="cases"):
        (self.dir / name).write_text("".join(f"{line}\n" for line in lines))
        return name

    def results_of(self, job, lines):
        results = [json.loads(line) for line in job.out.splitlines() if line.startswith("{")]
        self.assertEqual(len(results), len(lines), job)
        return [{**result, "case": line} for result, line in zip(results, lines)]

    def cases(self, ranks, lines, limit=240):
        """Does a solve for each line of options, in one job that must not leak, and returns what each reported."""
        file = self.write_cases(lines, f"cases-{uuid.uuid4().hex}")
        job = self.succeeds(*mpiexec(ranks), program("cases"), "-cases", file, "-malloc_dump", limit=limit)
        self.assert_no_leak(job)
        return self.results_of(job, lines)

    def report(self):
        return json.loads((self.dir / "report.json").read_text())

    def solve(self, launcher, problem, *options, env=None, limit=60):
        """Solves a matrix file, or the generated problem of that size, checks b - Ax and returns the report."""
        job = self.succeeds(*launcher, *solve_command(problem), *options, env=env, limit=limit)
        return self.checked_report(job, problem)

    def checked_report(self, job, problem):
        self.assertEqual(job.status, 0, job)
        entries = poisson_entries(problem) if isinstance(problem, int) else read_entries(problem)
        self.assertLessEqual(residual(entries, read_vector(self.dir / "x.mtx")), 1.1e-8, job)
        (self.dir / "x.mtx").unlink()
        return {**self.report(), "out": job.out, "err": job.err}


def solve_command(problem):
    return [SOLVE, "-poisson" if isinstance(problem, int) else "-f", problem, "-o", "x.mtx", "-json", "report.json"]
