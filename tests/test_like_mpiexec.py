"""The same command lines under a plain mpiexec and under rpipe-run give the same output, files and status."""
import os
import re
import shutil
import unittest
from cluster import Cluster, eventually
from harness import CONFIG, HYDRA, IN_PLACE, RUN, THOROUGH, Case, Job, send, thorough
from ordinary_days import DAYS, NONZERO, habits, preload

MODES = {"resume": ("--restarts", 1), **({"in place": ("--spares", 1, "--restarts", 1)} if IN_PLACE else {})}
# What the launchers themselves add to the output when a job fails.
NOISE = re.compile(r"(?m)^(=.*|\[(mpiexec|proxy).*|YOUR APPL.*|This typically.*|Please see.*|-{20,}|)\n")


class OneHost(Case):
    plain_hosts, own_hosts = ["--oversubscribe"] * (not HYDRA), []

    def begin(self, command, directory):
        return Job(command, cwd=directory)

    def processes(self, job):
        return sorted(job.processes())

    def launcher(self, job):
        return job.process.pid

    def end(self, job, ours):
        return job.finish()

    def strike(self, job, day):
        self.assertTrue(job.wait_for("ready"), job)
        if day.to == "group":
            os.killpg(job.process.pid, day.signal)
        for pid in {"launcher": [self.launcher(job)], "all": self.processes(job), "group": []}[day.to]:
            send(pid, day.signal)

    def live(self, day, launch, in_place):
        """Returns the job, and what a user would see of it."""
        directory = self.dir / "day"
        directory.mkdir()
        command = [*launch, *(["bash", "-c", day.wrapper, "-"] if day.wrapper else []), habits(in_place),
                   *day.options.split()]
        job = self.begin([*(["bash", "-c", day.around, "-"] if day.around else []), *command], directory)
        try:
            if day.signal:
                self.strike(job, day)
            self.end(job, launch[0] == RUN)
            files = {path.name: path.read_text() for path in directory.iterdir()}
        finally:
            for pid in self.processes(job):
                send(pid, 9)
            shutil.rmtree(directory)
        status = NONZERO if job.status and day.status == NONZERO else job.status
        cut_short = status == NONZERO
        return job, {"status": status, "files": files, "output": NOISE.sub("", job.out) if status else job.out,
                     "errors": [] if cut_short else sorted(re.findall("own: .*", job.err))}

    def compare(self, day):
        mpiexec = [CONFIG["MPIEXEC"], *dict.fromkeys([*self.plain_hosts, *day.flags]), "-n", 2, *preload("parting")]
        plain = None if day.worse else self.live(day, mpiexec, False)
        for mode, flags in MODES.items():
            job, seen = self.live(day, [RUN, "-n", 2, *flags, *self.own_hosts,
                                        *(f"--mpiexec-arg={flag}" for flag in day.flags)], mode == "in place")
            self.assertEqual((seen["status"], seen["files"], seen["output"].count("\n")),
                             (day.status, day.files, day.lines), job)
            self.assertNotRegex(job.err, "launching again|is lost|unwatched", job)
            if plain:
                self.assertEqual(seen, plain[1], f"{job}{plain[0]}")


@thorough
class SeveralHosts(OneHost):
    plain_hosts, own_hosts = ["-hosts" if HYDRA else "--host", "a,b"], ["--hosts", "a,b,c"]

    @classmethod
    def setUpClass(cls):
        cls.cluster = Cluster("abc")
        cls.addClassCleanup(cls.cluster.close)

    def begin(self, command, directory):
        self.cluster.restore()
        return self.cluster.start(*command, directory=directory)

    def processes(self, job):
        return sorted(pid for host in self.cluster.names for pid in self.cluster.processes(host))

    def launcher(self, job):
        with open(f"/proc/{job.process.pid}/task/{job.process.pid}/children") as children:
            return int(children.read())

    def strike(self, job, day):
        if day.to == "group":  # nsenter is in it too
            self.assertTrue(job.wait_for("ready"), job)
            for pid in self.cluster.processes("login"):
                if os.getpgid(pid) == job.process.pid:
                    send(pid, day.signal)
        else:
            super().strike(job, day)

    def end(self, job, ours):
        if not ours and eventually(lambda: job.process.poll() is not None, 60) and job.process.returncode:
            for pid in self.processes(job) if self.cluster.leftovers(2) else []:
                send(pid, 9)  # Hydra can leave a rank behind when its mpiexec fails
        return self.cluster.finish(job)

    @unittest.skipUnless(HYDRA, "Open MPI's ssh dies of it, and the job with that, as under a plain mpiexec")
    def test_USR1_to_every_process(self):
        super().test_USR1_to_every_process()


for name, day in DAYS.items():
    def test(self, day=day):
        self.compare(day)

    setattr(OneHost, "test_" + re.sub(r"\W+", "_", name), test if day.quick or THOROUGH else thorough(test))
