"""The archive on shared storage, and the removal of a job's state after its success."""
import os
import re
import shutil
import signal
import struct
import time
import unittest
from cluster import Cluster, eventually
from harness import COMPLEX, HYDRA, PETSC_CONF, ROOT, RUN, Case, launch, program, send, thorough
from ordinary_days import preload
from test_hosts import HostCase
from test_points import reports
from test_slurm import RESUME, script

LOOP = (program("looping"), "-grid", "-steps", 400, "-nap", 0.05, "-gate", "gate", "-rpipe_restart_every", 3)
ARCHIVING = ("--archive-dir", "archive", "--job", "one")
GOES_ON = r"going on from the restart point after step (\d+)"


def last_step(text):
    return int(([-1] + re.findall(r"^step (\d+)\n", text, re.M))[-1])


def archived_steps(directory):
    """Of the whole points, by the documented names. Entries come and go meanwhile."""
    steps = []
    for entry in directory.glob("archive/*.rpipe/v1-*.point"):
        step, _, parts = map(int, entry.stem.split("-")[4:])
        steps += [step - 1] * all((entry / str(part)).exists() for part in range(parts))
    return sorted(steps)


class ArchiveCase(Case):
    bits = None

    def setUp(self):
        super().setUp()
        if not ArchiveCase.bits:
            ArchiveCase.bits = reports(self.succeeds(*launch(1), *LOOP))[0]["bits"]
        (self.dir / "gate").touch()

    def await_archive(self, job, beyond=0):
        self.assertTrue(eventually(lambda: max(archived_steps(self.dir), default=0) > beyond, 60), job)

    def assert_went_on(self, text, least):
        self.assertIn(f'"bits": "{self.bits}"', text)
        self.assertGreaterEqual(int(re.findall(GOES_ON, text)[-1]), least, text)
        self.assertEqual(list(self.dir.glob("archive/*")), [], text)


class OneHost(ArchiveCase):
    def submit(self, *flags, ranks=2):
        return self.start(*preload("balky"), *launch(ranks, "--state-dir", "state", *ARCHIVING, *flags), *LOOP)

    def stop(self, job):
        """Then the node's storage is cleared. Returns the least step that must have been archived."""
        step = last_step(job.output())
        job.process.terminate()
        job.finish()
        shutil.rmtree(self.dir / "state")
        return step - 3

    def finishes_from(self, step, ranks=2):
        (self.dir / "gate").unlink()
        job = self.submit(ranks=ranks).finish()
        self.assertEqual((job.status, list(self.dir.glob("state/*"))), (0, []), job)
        self.assert_went_on(job.out + job.err, step)

    def test_a_stopped_job_goes_on_from_the_archive_on_other_ranks(self):
        job = self.submit()
        self.assertTrue(job.wait_for("step 7\n"), job)
        step = self.stop(job)
        self.assertIn("archived the state in", job.err)
        self.finishes_from(step, ranks=3)

    @thorough
    def test_a_killed_launcher_still_archives(self):
        job = self.submit()
        self.assertTrue(job.wait_for("step 7\n"), job)
        job.process.kill()
        self.assertTrue(eventually(lambda: not job.processes(), 30), job)
        shutil.rmtree(self.dir / "state")
        self.finishes_from(6)

    @thorough
    def test_a_slow_archive_gets_whole_points_and_keeps_few(self):
        (self.dir / "slow").touch()
        job = self.submit("--archive-every", 1)
        self.await_archive(job)
        first = archived_steps(self.dir)[-1]
        while (steps := archived_steps(self.dir)) == [first]:
            self.assertIsNone(job.process.poll(), job)
            time.sleep(0.01)
        self.assertTrue(eventually(lambda: first not in archived_steps(self.dir), 30), job)
        self.finishes_from(max(self.stop(job), *steps, first))

    @thorough
    def test_a_full_or_hung_archive_stops_nothing_and_keeps_its_state(self):
        for fault, saying in (("full", "No space left"), ("hung", "has not answered for 2 s")):
            (self.dir / "gate").touch()
            job = self.submit("--archive-every", 1, "--node-timeout", 2)
            self.await_archive(job)
            (self.dir / fault).touch()
            self.assertTrue(job.wait_until(lambda _: saying in job.errors()), job)
            held, step = archived_steps(self.dir)[-1], last_step(job.output())
            self.assertTrue(job.wait_for(f"step {step + 40}\n"), job)
            self.stop(job)
            self.assertEqual(job.err.count("warning: cannot archive the state"), 1, job)
            self.assertNotIn("archived the state", job.err)
            (self.dir / fault).unlink()
            self.finishes_from(held)

    @thorough
    def test_a_start_without_the_archive_does_not_displace_its_work(self):
        job = self.submit()
        self.assertTrue(job.wait_for("step 90\n"), job)
        step = self.stop(job)
        (self.dir / "hung").touch()
        job = self.submit("--node-timeout", 1)
        self.assertTrue(job.wait_for("step 4\n"), job)
        (self.dir / "hung").unlink()
        self.stop(job)
        self.assertIn("going on without the archived state", job.err)
        self.finishes_from(step)

    @thorough
    def test_a_damaged_point_does_not_keep_out_an_earlier_one(self):
        job = self.submit()
        self.assertTrue(job.wait_for("step 90\n"), job)
        self.stop(job)
        os.truncate(next(self.dir.glob("archive/*/*.point/1")), 500)
        job = self.submit()
        self.assertTrue(job.wait_for("step 7\n"), job)
        step = self.stop(job)
        self.assertRegex(job.err, "(?s)it is truncated.*archived the state in")
        self.finishes_from(step)

    def test_the_success_of_another_kind_of_program_removes_nothing(self):
        job = self.submit()
        self.assertTrue(job.wait_for("step 7\n"), job)
        step = self.stop(job)
        self.succeeds(*launch(2, "--state-dir", "state", *ARCHIVING), "hostname")
        shutil.rmtree(self.dir / "state")
        self.finishes_from(step)

    def test_state_that_is_stored_elsewhere_is_missed(self):
        job = self.start(*launch(2, "--state-dir", "state", *ARCHIVING, "--archive-every", 1), *LOOP,
                         "-ksp_rpipe_state_dir", "elsewhere")
        self.assertTrue(job.wait_until(lambda _: "hold no point or checkpoint of this job in" in job.errors()), job)
        job.process.terminate()
        self.assertNotIn("archived the state", job.finish().err)

    @thorough
    def test_a_checkpoint_is_archived(self):
        command = (*launch(2, "--state-dir", "state", *ARCHIVING), program("ordinary"), "-ksp_rpipe_monitor",
                   "-ksp_rpipe_replace_every", 10)
        self.fails(*command, "-signal", int(signal.SIGKILL), saying="archived the state in")
        shutil.rmtree(self.dir / "state")
        self.assertRegex(self.succeeds(*command).out, "resumed .* iteration 10;")

    @unittest.skipIf(COMPLEX or "USE_64BIT_INDICES 1" in PETSC_CONF, "the files hold other numbers")
    def test_the_documented_format_opens(self):
        for path in (ROOT / "tests/data/points-v3-grid").glob("*/*.point"):
            part, _, name, command, _, stamp, call, parts = struct.unpack_from("2q64s2Q3q", path.read_bytes(), 40)
            name = name.split(b"\0")[0].decode()
            entry = self.dir / f"archive/{name}.rpipe/v1-{path.name[:25]}-{command:016x}-{call}-{stamp}-{parts}.point"
            entry.mkdir(0o700, parents=True, exist_ok=True)
            entry.parent.chmod(0o700)
            shutil.copy(path, entry / str(part))
        job = self.succeeds(*launch(2, "--state-dir", "state", "--archive-dir", "archive", "--job", name),
                            program("looping"), "-grid", "-local")
        self.assertEqual([report["from"] for report in reports(job)], [10], job)

    def test_what_it_needs_is_named(self):
        self.fails(*launch(1, *ARCHIVING), "true", saying="needs --state-dir")
        self.fails(*launch(1, "--state-dir", "state", *ARCHIVING[:2]), "true", saying="needs --job outside Slurm")


class Removal(Case):
    NAMED = ("--state-dir", "state", "--job", "one")
    SHORT = (program("looping"), "-rpipe_restart_every", 5)

    def test_a_death_after_the_others_have_exited_finds_their_files(self):
        job = self.succeeds(*launch(2, *self.NAMED, "--restarts", 1), *self.SHORT, "-die_last", "-ksp_rpipe_copies", 0)
        self.assertEqual(([report["from"] for report in reports(job)], list(self.dir.glob("state/*"))), ([0, 15], []))

    @unittest.skipUnless(HYDRA, "takes a rank out of Hydra's job, which can run only one MPI program")
    def test_the_next_program_of_a_script_starts_anew(self):
        job = self.succeeds(*launch(1, *self.NAMED), "sh", "-c", 'unset PMI_FD; "$@"; "$@"', "-", *self.SHORT)
        self.assertEqual(([report["from"] for report in reports(job)], job.err), ([0, 0], ""))


@thorough
class SeveralHosts(ArchiveCase, HostCase):
    def submit(self, hosts):
        return self.launch(3, hosts, "--restarts", 2, "--state-dir", "/dev/shm/state", *ARCHIVING,
                           "--archive-every", 1, *LOOP)

    def test_more_hosts_are_lost_than_the_copies_cover(self):
        job = self.submit("a,b,c,d:2")
        self.await_archive(job)
        step = archived_steps(self.dir)[-1]
        for host in "ab":
            self.cluster.silence(host)
        for host in "ab":
            self.cluster.boot(host)
        (self.dir / "gate").unlink()
        self.assert_went_on(self.finish(job, relaunches=1).out + job.err, step)

    def test_success_clears_a_host_that_no_longer_has_ranks(self):
        job = self.submit("a,b,c,d")
        for relaunches in (1, 2):
            self.assertTrue(job.wait_for(f"step {last_step(job.output()) + 8}\n"), job)
            send(self.find("c", "-gate")[0], signal.SIGKILL)
            self.assertTrue(job.wait_until(lambda _: job.errors().count("going on from") == relaunches), job)
        self.assertEqual((self.find("c", "-gate"), bool(list(self.cluster.storage("c").glob("state/*")))), ([], True))
        (self.dir / "gate").unlink()
        self.assert_went_on(self.finish(job, relaunches=2).out + job.err, 6)
        self.assertEqual([path for host in "abcd" for path in self.cluster.storage(host).glob("state/*")], [])


@thorough
class UnderSlurm(ArchiveCase):
    """With the manual's script, and nodes whose storage is cleared between jobs."""

    def setUp(self):
        super().setUp()
        self.cluster = Cluster()
        self.addCleanup(self.cluster.close)
        (self.dir / "epilog").write_text("#!/bin/sh\nrm -rf /dev/shm/*\n")
        (self.dir / "application").write_text(f"#!/bin/sh\nexec {' '.join(map(str, LOOP))}\n")
        (self.dir / "script").write_text(script(RESUME, shape="--ntasks-per-node=1") + "echo later work\n")
        for name in ("epilog", "application"):
            (self.dir / name).chmod(0o755)
        (self.dir / "log").touch()
        self.cluster.start_slurm(2, f"Epilog={self.dir}/epilog")

    def log(self):
        return (self.dir / "log").read_text()

    def submit(self, *arguments):
        self.cluster.start("env", f"PATH={RUN.parent}:{self.cluster.environment['PATH']}", "sbatch", "--output=log",
                           "script", *arguments, directory=self.dir).process.wait(60)

    def await_step(self, step):
        self.assertTrue(eventually(lambda: last_step(self.log()) >= step, 90), self.log())

    def ends_from(self, step):
        self.assertTrue(eventually(lambda: '"bits"' in self.log() and not self.cluster.leftovers(0), 90), self.log())
        self.assert_went_on(self.log(), step)

    def test_the_warning_before_the_time_limit_requeues_the_job_and_scancel_keeps_its_work(self):
        self.submit()
        self.await_step(10)
        self.cluster.run("login", "scancel", "--batch", "--signal=USR1", "1")
        self.assertTrue(eventually(lambda: re.search(GOES_ON, self.log()), 90), self.log())
        step = int(re.search(GOES_ON, self.log())[1])
        self.assertGreaterEqual(step, 9, self.log())
        self.await_step(step + 20)
        self.cluster.run("login", "scancel", "1")
        self.assertEqual(self.cluster.leftovers(30), {}, self.log())
        (self.dir / "gate").unlink()
        self.assertNotIn("later work", self.log())
        self.submit("1")
        self.ends_from(step + 17)
        self.assertTrue(eventually(lambda: "later work" in self.log(), 30), self.log())
