"""The manual's batch scripts under a real Slurm, with a node that crashes or falls silent."""
import re
import signal
import sys
from cluster import Cluster, eventually
from harness import BUILD, CONFIG, HYDRA, ROOT, RUN, Case, needs_in_place, program, thorough

RESUME, IN_PLACE = range(2)


def script(mode, extra_node=True, node_timeout=None):
    """As in the manual, it asks for four nodes, and has workers on three."""
    text = re.findall(r"^```bash\n(#!.*?)^```", (ROOT / "share/doc/rpipe-run.md").read_text(), re.M | re.S)[mode]
    changes = [] if extra_node else [("--nodes=4", "--nodes=3"), (r"(?m)^extra=\S+", "extra=0")]
    for old, new in changes + [("rpipe-run ", f"rpipe-run --node-timeout {node_timeout} ")] * bool(node_timeout):
        text, count = re.subn(old, new, text)
        assert count == 1, old
    return text


@thorough
class Slurm(Case):
    def submit(self, text, application, options, run=RUN):
        """Returns once process 2, on the node b, has stopped in the middle of its solve."""
        self.cluster = Cluster()
        self.addCleanup(self.cluster.close)
        self.cluster.start_slurm(cores=2)
        (self.dir / "script").write_text(text)
        (self.dir / "application").unlink(missing_ok=True)
        (self.dir / "application").symlink_to(program(application))
        self.job = self.cluster.start(
            "env", f"PATH={run.parent}:{self.cluster.environment['PATH']}", "sbatch", "--output=log", "script",
            directory=self.dir, env={"PETSC_OPTIONS": f"-ksp_rpipe_monitor {options}", "DIE": "step:2:20=stop"})
        self.assertTrue(self.cluster.await_stop("b"), self.log())

    def log(self):
        return (self.dir / "log").read_text()

    def await_end(self):
        """The batch script's exit code."""
        def ended():
            return re.search(r"(?s)JobState=(?!RUNNING|PENDING).* ExitCode=(\S+)",
                             self.cluster.run("login", "scontrol", "show", "job"))

        code = eventually(lambda: not self.cluster.processes("a") and ended(), 90)
        self.assertTrue(code, self.log())
        self.cluster.finish(self.job)
        return code[1]

    def lose(self, fault, relaunches):
        getattr(self.cluster, fault)("b")
        code, log = self.await_end(), self.log()
        cause = "its connection closed" if fault == "crash" else "it was silent"
        losses = re.findall(r"host (\w+) is lost: (.*?)(?: for .*)?\n", log)
        self.assertEqual((code, losses, log.count("launching again")), ("0:0", [("b", cause)], relaunches), log)
        return log

    def submit_unchanged(self, text, run=RUN):
        self.submit(text, "ordinary", f"-signal {signal.SIGSTOP:d} -victim 2 -ksp_rpipe_replace_every 10", run)

    def resumes(self, fault, text, hosts, run=RUN):
        self.submit_unchanged(text, run)
        log = self.lose(fault, 1)
        self.assertRegex(log, f"resumed .* iteration 10;.*\nsolved for b = 1 on {hosts} ")
        self.assertEqual("no spare host" in log, "d" not in hosts, log)

    def recovers(self, fault, text, ranks):
        self.submit(text, "victim", "")
        self.assertEqual(self.lose(fault, 0).count(f"iterations on {ranks} ranks"), 2, self.log())

    def test_resume_after_a_crash(self):
        self.resumes("crash", script(RESUME), "aaccdd")

    def test_resume_after_a_silence(self):
        self.resumes("silence", script(RESUME), "aaccdd")

    def test_resume_with_no_extra_node_after_a_crash(self):
        self.resumes("crash", script(RESUME, False), "aaaccc")

    def test_resume_with_no_extra_node_after_a_silence(self):
        self.resumes("silence", script(RESUME, False, 3), "aaaccc")

    @needs_in_place
    def test_in_place_after_a_crash(self):
        self.recovers("crash", script(IN_PLACE), 6)

    @needs_in_place
    def test_in_place_after_a_silence(self):
        self.recovers("silence", script(IN_PLACE), 6)

    @needs_in_place
    def test_in_place_with_no_extra_node_after_a_crash(self):
        self.recovers("crash", script(IN_PLACE, False), 4)

    @needs_in_place
    def test_in_place_with_no_extra_node_after_a_silence(self):
        self.recovers("silence", script(IN_PLACE, False, 3), 4)

    def build_launcher_for_srun(self):
        """Only two files know PETSc's launcher."""
        run, folder = self.dir / "bin/rpipe-run", ROOT / "src/tools/run"
        knowing = [folder / "start/command.c", folder / "start/srun.c"]
        objects = [BUILD / "obj" / path.relative_to(ROOT).with_suffix(".o") for path in folder.rglob("*.c")
                   if path not in knowing]
        run.parent.mkdir()
        (self.dir / "lib").symlink_to(BUILD / "lib")
        self.succeeds(CONFIG["MPICC"], "-D_GNU_SOURCE", f"-I{ROOT}/src", '-DRPIPE_MPIEXEC="/usr/bin/srun"',
                      '-DRPIPE_MPIEXEC_FLAGS="--mpi=pmi2"', *knowing, *objects, "-Wl,--as-needed", "-o", run)
        return run

    def test_resume_where_petsc_starts_its_programs_with_srun(self):
        if not HYDRA:
            self.skipTest("srun --mpi=pmi2 starts only MPICH's programs")
        run = self.build_launcher_for_srun()
        self.resumes("crash", script(RESUME), "aaccdd", run)
        self.resumes("silence", script(RESUME, False, 3), "aaaccc", run)

    def call_the_monitor_without_the_secret(self):
        """As another user, in the name of each host. Were a call taken for an agent's, its end would be a crash."""
        port, = re.findall(r':(\d+) .*"rpipe-run"', self.cluster.run("a", "ss", "-Hltnp"))
        self.cluster.run("c", sys.executable, "-c", f"""
import os, socket, struct
os.setuid(65534)
for host in range(-1, 5):
    with socket.socket() as call:
        call.settimeout(10)
        call.connect(("{self.cluster.address('a')}", {port}))
        call.send(struct.pack("Hi16s", {port}, host, bytes(16)))
        assert call.recv(1) == b""
""")

    def test_only_scancel_ends_the_job_and_with_no_relaunch(self):
        self.submit_unchanged(script(RESUME))
        self.call_the_monitor_without_the_secret()
        self.assertNotIn("is lost", self.log())
        self.cluster.run("login", "scancel", "--user=root")
        self.await_end()
        self.assertNotIn("launching again", self.log())
