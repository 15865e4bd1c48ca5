"""A real Slurm: the manual's batch script with a node that crashes or falls silent, and signals, shapes and srun."""
import os
import re
import signal
import sys
import unittest
from cluster import Cluster, eventually
from harness import BUILD, CONFIG, HYDRA, IN_PLACE as CAN_RECOVER, ROOT, RUN, Case, needs_in_place, program, thorough
from ordinary_days import habits, preload

RESUME, IN_PLACE = range(2)
SRUN_MPI = "--mpi=pmi2" if HYDRA else "--mpi=pmix"
WITH_CPUS = "--ntasks-per-node=2 --cpus-per-task=1"


def script(mode, extra_node=True, node_timeout=None, shape=None):
    """As in the manual, it asks for four nodes, and has workers on three."""
    text = re.findall(r"^```bash\n(#!.*?)^```", (ROOT / "share/doc/rpipe-run.md").read_text(), re.M | re.S)[0]
    changes = [] if extra_node else [("--nodes=4", "--nodes=3"), (r"(?m)^extra=\S+", "extra=0")]
    changes += [("--restarts", "--spares $extra --restarts")] * (mode == IN_PLACE)
    changes += [("--ntasks-per-node=2", shape)] * bool(shape)
    for old, new in changes + [("rpipe-run ", f"rpipe-run --node-timeout {node_timeout} ")] * bool(node_timeout):
        text, count = re.subn(old, new, text)
        assert count == 1, old
    return text


def under_srun():
    """The words before a program that keep its MPI from faults of its own there. PMIx can crash in its shared store."""
    return [] if HYDRA else [*preload("lagging"), "PMIX_MCA_gds=hash"]


def build_launcher_for_srun(case):
    """Only two files know PETSc's launcher."""
    run, folder = case.dir / "bin/rpipe-run", ROOT / "src/tools/run"
    knowing = [folder / "start/command.c", folder / "start/srun.c"]
    objects = [BUILD / "obj" / path.relative_to(ROOT).with_suffix(".o") for path in folder.rglob("*.c")
               if path not in knowing] + [BUILD / "obj/src/redundancy/checksum.o"]
    run.parent.mkdir()
    (case.dir / "lib").symlink_to(BUILD / "lib")
    case.succeeds(CONFIG["MPICC"], "-D_GNU_SOURCE", f"-I{ROOT}/src", '-DRPIPE_MPIEXEC="/usr/bin/srun"',
                  f'-DRPIPE_MPIEXEC_FLAGS="{SRUN_MPI}"', *knowing, *objects, "-Wl,--as-needed", "-o", run)
    return run


@thorough
class Slurm(Case):
    def submit(self, text, application, options, run=RUN):
        """Returns once process 2, on the node b, has stopped in the middle of its solve."""
        self.cluster = Cluster()
        self.addCleanup(self.cluster.close)
        self.cluster.start_slurm(cores=2)
        (self.dir / "script").write_text(text)
        for name in ("application", "log"):
            (self.dir / name).unlink(missing_ok=True)
        (self.dir / "application").symlink_to(program(application))
        self.job = self.cluster.start(
            *(under_srun() if run != RUN else []), "env", f"PATH={run.parent}:{self.cluster.environment['PATH']}",
            "sbatch", "--output=log", "script",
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
        self.assertRegex(log, f"resumed .* iteration 10;.*\n(RPipe: took up.*\n)?solved for b = 1 on {hosts} ")
        self.assertEqual("no spare host" in log, "d" not in hosts, log)

    def recovers(self, fault, text, ranks):
        self.submit(text, "victim", "")
        self.assertEqual(self.lose(fault, 0).count(f"iterations on {ranks} ranks"), 2, self.log())

    def test_resume_after_a_crash(self):
        self.resumes("crash", script(RESUME), "aaccdd")

    def test_resume_after_a_silence(self):
        self.resumes("silence", script(RESUME, True, 3, WITH_CPUS), "aaccdd")

    def test_resume_with_no_extra_node_after_a_crash(self):
        self.resumes("crash", script(RESUME, False), "aaaccc")

    def test_resume_with_no_extra_node_after_a_silence(self):
        self.resumes("silence", script(RESUME, False, 3), "aaaccc")

    @needs_in_place
    def test_in_place_after_a_crash(self):
        self.recovers("crash", script(IN_PLACE), 6)

    @needs_in_place
    def test_in_place_after_a_silence(self):
        self.recovers("silence", script(IN_PLACE, True, 3, WITH_CPUS), 6)

    @needs_in_place
    def test_in_place_with_no_extra_node_after_a_crash(self):
        self.recovers("crash", script(IN_PLACE, False), 4)

    @needs_in_place
    def test_in_place_with_no_extra_node_after_a_silence(self):
        self.recovers("silence", script(IN_PLACE, False, 3), 4)

    def test_resume_where_petsc_starts_its_programs_with_srun(self):
        run = build_launcher_for_srun(self)
        self.resumes("crash", script(RESUME), "aaccdd", run)
        self.resumes("silence", script(RESUME, False, 3), "aaaccc", run)

    def call_the_monitor_without_the_secret(self):
        """As another user, in the name of each host. A call that is taken gets an answer."""
        port, = re.findall(r':(\d+) .*"rpipe-run"', self.cluster.run("a", "ss", "-Hltnp"))
        self.cluster.run("c", sys.executable, "-c", f"""
import os, socket, struct
os.setuid(65534)
for host in (b"", b"a", b"b", b"d"):
    with socket.socket() as call:
        call.settimeout(10)
        call.connect(("{self.cluster.address('a')}", {port}))
        call.send(struct.pack("16s256s", bytes(16), host))
        assert call.recv(1) == b""
""")

    def test_only_scancel_ends_the_job_and_with_no_relaunch(self):
        self.submit_unchanged(script(RESUME))
        self.call_the_monitor_without_the_secret()
        self.assertNotIn("is lost", self.log())
        self.cluster.run("login", "scancel", "--user=root")
        self.await_end()
        self.assertNotIn("launching again", self.log())


@thorough
class OrdinaryJobs(Case):
    """Nothing is lost here, so all share one cluster."""
    MODES = ["--restarts 1"] + ["--spares 1 --restarts 1"] * CAN_RECOVER

    @classmethod
    def setUpClass(cls):
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)
        cls.cluster.start_slurm(cores=2)

    def run_job(self, text, *flags, signals=(), env=None):
        """Returns the exit code, the log and the program's files. The signals are arguments for scancel."""
        log, files = self.dir / "log", [self.dir / name for name in ("saved", "result")]
        (self.dir / "script").write_text(text if text.startswith("#!") else f"#!/bin/bash\n{text}\n")
        for file in (log, *files):
            file.unlink(missing_ok=True)
        job = self.cluster.start("env", f"PATH={RUN.parent}:{self.cluster.environment['PATH']}", "sbatch", "--parsable",
                                 "--output=log", *flags, "script", directory=self.dir, env=env)
        self.assertEqual(job.process.wait(60), 0, job)
        number = job.output().strip()
        self.addCleanup(self.cluster.run, "login", "sh", "-c", f"scancel --quiet {number} || true")
        if signals:
            self.assertTrue(eventually(lambda: log.exists() and "ready" in log.read_text(), 60), log.read_text())
            self.cluster.run("login", "scancel", *signals, number)
        code = eventually(lambda: re.search(r"(?s)JobState=(?!RUNNING|PENDING|COMPLETING|SIGNALING).* ExitCode=(\S+)",
                                            self.cluster.run("login", "scontrol", "show", "job", number)), 90)
        self.assertTrue(code, log.read_text())
        self.cluster.finish(job)
        self.assertNotRegex(log.read_text(), "launching again|is lost")
        return code[1], log.read_text(), {file.name: file.read_text() for file in files if file.exists()}

    def test_the_manuals_scripts_with_any_shape_and_a_sites_variables(self):
        site = {"SLURM_EXACT": 1, "SLURM_LABELIO": 1, "SLURM_HINT": "nomultithread", "SLURM_KILL_BAD_EXIT": 1}
        for mode in [RESUME] + [IN_PLACE] * CAN_RECOVER:
            (self.dir / "application").unlink(missing_ok=True)
            (self.dir / "application").symlink_to(habits(mode == IN_PLACE))
            for shape, env in (("--ntasks=7", {}), ("--ntasks-per-node=1 --cpus-per-task=2", {}),
                               (WITH_CPUS, {**site, **({"SLURM_NTASKS_PER_GPU": 1} if mode == IN_PLACE else {})})):
                with self.subTest(mode=mode, shape=shape):
                    code, log, files = self.run_job(script(mode, shape=shape),
                                                    env={"PETSC_OPTIONS": "-ksp_type rpipecg", **env})
                    log = re.sub("(?s)-+\nThe Slurm process starter.*?-{20,}\n\0?", "", log)  # Open MPI's own
                    if mode == RESUME and env:  # mpiexec's own srun remarks on these, as it does with no rpipe-run
                        log = re.sub("(?m)^srun: (Warning|warning|cluster configuration).*\n", "", log)
                    self.assertEqual((code, log, files), ("0:0", "solved\n", {"result": "1\n"}))

    @needs_in_place
    def test_in_place_each_rank_is_a_task_with_its_share(self):
        report = "echo $SLURM_{PROCID,LOCALID,NTASKS} $SLURMD_NODENAME $SLURM_CPUS_ON_NODE $(taskset -pc $$)"
        code, log, _ = self.run_job(f"rpipe-run -n 4 --spares 0 bash -c '{report}'", "--nodes=2",
                                    *WITH_CPUS.split())
        tasks = sorted(line.split() for line in log.splitlines())
        self.assertEqual((code, [" ".join(task[:5]) for task in tasks]),
                         ("0:0", ["0 0 4 a 2", "1 1 4 a 2", "2 0 4 b 2", "3 1 4 b 2"]), log)
        self.assertEqual(len({task[-1] for task in tasks}), min(2, len(os.sched_getaffinity(0))), log)

    def test_scancels_signals_reach_the_program(self):
        for flags in self.MODES[not HYDRA:]:  # Open MPI's daemons die of them, but in place they are not in a step
            for name in ("USR1", "USR2", "TERM"):
                with self.subTest(flags=flags, signal=name):
                    code, log, files = self.run_job(f"rpipe-run -n 2 {flags} {habits('spares' in flags)} -await",
                                                    "--nodes=3", signals=[f"--signal={name}"])
                    self.assertEqual((code, files.get("saved")), ("0:0", f"{getattr(signal, 'SIG' + name):d}\n"), log)

    def test_a_signal_that_kills_the_program_is_no_relaunch(self):
        for flags in self.MODES:
            for name in ("TERM", "USR2"):
                code, log, _ = self.run_job(f"rpipe-run -n 2 {flags} {habits('spares' in flags)} -endless", "--nodes=3",
                                            signals=[f"--signal={name}"])
                self.assertNotEqual(code, "0:0", log)

    @unittest.skipIf(HYDRA, "is about Open MPI")
    def test_nor_is_one_that_kills_mpis_daemons(self):
        self.run_job(f"rpipe-run -n 2 --restarts 1 {habits(False)} -await -flush 20000", "--nodes=3",
                     signals=["--signal=USR1"])
        self.assertFalse((self.dir / "result").exists())

    def test_the_srun_starter_does_as_srun(self):
        own = f"{build_launcher_for_srun(self)} -n 3 --restarts 1"
        for options, signals, in_place in (("-lines 300", [], False), ("-status 3", [], False), ("", [], True),
                                           ("-await", ["--signal=TERM"], False), ("-await", ["--signal=USR2"], False)):
            seen = []
            for launcher in (f"srun {SRUN_MPI} -n 3 {' '.join(preload('parting') * HYDRA)}", own):
                code, log, files = self.run_job(f"{launcher} {' '.join(under_srun())} {habits(in_place)} {options} "
                                                "2>>errors", "--nodes=2", *WITH_CPUS.split(), signals=signals)
                seen.append((code, log, files))
            self.assertEqual(seen[0], seen[1], (self.dir / "errors").read_text())
            self.assertEqual((code, files["result"]), ("3:0" if "status" in options else "0:0", "1\n"))
