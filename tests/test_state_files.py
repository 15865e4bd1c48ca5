"""The state directory: what it holds, what is refused, and what is left in it."""
import os
import shutil
import signal
import stat
import subprocess
from gate import Gate
from harness import COMPLEX, ROOT, SOLVE, launch, matrix, mpiexec, send, solve_command
from relaunching import BEFORE_THE_SOLVE, STORED, ResumeCase, resumed_at

SMALL = ("-local", "-n", 20, "-steps", 4)
FIXTURE = ("-local", "-n", 8, "-steps", 3, "-ksp_rpipe_replace_every", 10)


class Files(ResumeCase):
    def interrupt(self, size=14):
        """Leaves the checkpoints of iterations 20 and 30."""
        self.fails(*mpiexec(2), *solve_command(size), *STORED, "-ksp_max_it", 32, saying="DIVERGED_ITS")

    def resume(self, *options):
        return self.solve(mpiexec(2), 14, *STORED, *options)

    def newest(self):
        return [path for path in self.files() if int.from_bytes(path.read_bytes()[104:112], "little") == 30]

    def use_fixture(self, name):
        if COMPLEX:
            self.skipTest("the files hold real scalars")
        shutil.copytree(ROOT / "tests/data" / name, self.dir / "state")
        for path in (self.dir / "state", *self.dir.glob("state/**/*")):
            path.chmod(0o700)

    def test_only_the_owner_can_read_them(self):
        self.interrupt()
        self.assertEqual([path.parent.name for path in self.files()], ["rank-0"] * 2 + ["rank-1"] * 2)
        self.assertEqual({path.stat().st_mode & 0o777 for path in self.files()}, {0o600})
        self.assertEqual(stat.S_IMODE(self.files()[0].parent.stat().st_mode), 0o700)

    def test_a_lost_directory_is_made_up_from_copies(self):
        self.interrupt()
        self.lose_host_of(0)
        self.assertEqual(resumed_at(self.resume()), [30])

    def test_bad_files_are_named_and_passed_over(self):
        for spoil, message, stays in (
            (lambda data: data[:len(data) // 3], "truncated", False),
            (lambda data: data[:99] + b"?" + data[100:], "corrupt", False),
            (lambda data: bytes(byte ^ (at % 999 == 998) for at, byte in enumerate(data)), "corrupt", False),
            (lambda data: data[:8] + b"\4" + data[9:], "format version 4, newer", True),
            (lambda data: b"something else" * 20, "not an RPipe state file", True),
        ):
            with self.subTest(message):
                self.interrupt()
                newest = self.newest()
                self.assertEqual(len(newest), 2)
                for path in newest:
                    path.write_bytes(spoil(path.read_bytes()))
                report = self.resume()
                for path in newest:
                    self.assertRegex(report["err"], f"passing over .*{path.parent.name}/{path.name}: .*{message}")
                self.assertEqual((resumed_at(report), self.files()), ([20], newest if stays else []))
                shutil.rmtree(self.dir / "state")

    def test_a_write_that_was_cut_off_loses_nothing(self):
        self.interrupt()
        for path in set(self.files()) - set(self.newest()):  # the older one, which the next write takes
            path.write_bytes(bytes(8) + path.read_bytes()[8:2000])
        report = self.resume()
        self.assertEqual((resumed_at(report), self.files()), ([30], []))
        self.assertNotIn("passing over", report["err"])

    def test_another_system_neither_uses_nor_destroys_them(self):
        self.interrupt(size=15)
        before = self.files()
        report = self.resume()
        self.assertIn("state holds files of 1 other job", report["err"])
        self.assertEqual((resumed_at(report), self.files()), ([], before))

    def test_only_the_latest_solve_that_ran_out_of_iterations_stays(self):
        options = ("-local", "-n", 20, "-steps", 100, "-ksp_max_it", 25, "-ksp_rpipe_replace_every", 10)
        undisturbed = self.step(*options, tolerance=10)
        self.assertEqual((undisturbed["unconverged"], len(self.files())), (100, 4))
        self.die(90, BEFORE_THE_SOLVE, *options)
        result = self.step(*options, tolerance=10)
        self.assert_same_run(result, undisturbed)
        self.assertLessEqual(result["work"], 12 * 25)
        self.assertLessEqual(len(self.files()), 4)

    def test_a_program_that_fails_leaves_its_solves_for_a_rerun(self):
        self.fails(*self.stepper(*SMALL, "-status", 4), saying="bits")
        self.assertEqual((self.step(*SMALL)["work"], self.files()), (0, []))

    def test_what_others_can_write_is_not_used(self):
        cases = [(lambda path: path.chmod(0o770), "other users can write"),
                 (lambda path: path.chmod(0o1703), "other users can write")]
        if not os.geteuid():
            cases.append((lambda path: os.chown(path, 4242, -1), r"belongs to another user \(uid 4242\)"))
        self.die(4, 5, *SMALL)
        shutil.move(self.dir / "state", self.dir / "original")
        for pattern, (expose, message) in zip(("state/*", "state/*/*", "state"), cases):
            with self.subTest(pattern):
                shutil.copytree(self.dir / "original", self.dir / "state")
                for path in self.dir.glob(pattern):
                    expose(path)
                before, result = self.files(), self.step(*SMALL)
                self.assertEqual((result["work"], self.files()), (result["iterations"], before))
                self.assertRegex(result["said"][0], f"(not using|passing over) .*state.*{message}")
                self.assertEqual(len(result["said"]), len(before) if pattern == "state/*/*" else 1)
                shutil.rmtree(self.dir / "state")

    def test_a_directory_that_takes_nothing_gives_a_warning(self):
        (self.dir / "state").write_text("a file")
        self.assertIn("cannot store the state in state/rank-0: Not a directory", self.resume()["err"])
        (self.dir / "state").unlink()
        job = self.succeeds("sh", "-c", 'ulimit -f 8; exec "$@" >/dev/null', "-", SOLVE, "-poisson", 14, *STORED,
                            env={"UCX_TLS": "self", "OMPI_MCA_btl": "self", "PMIX_MCA_gds": "hash"})
        self.assertIn("File too large; the solve goes on", job.err)
        self.assertEqual(self.files(), [])

    def test_a_full_disk_gives_one_warning_and_keeps_the_newest(self):
        (self.dir / "state").mkdir()
        mount = "mount -t tmpfs -o size=300k,mode=700 none state"
        if subprocess.run(["unshare", "-m", "sh", "-c", mount], cwd=self.dir, capture_output=True).returncode:
            self.skipTest("cannot mount a small file system")
        options = ("-local", "-n", 24, "-steps", 60, "-ksp_rpipe_state_limit", 100)
        undisturbed = self.step(*options, "-ksp_rpipe_state_dir", "elsewhere")
        job = self.succeeds("unshare", "-m", "sh", "-c", f'{mount} && ! "$@" -die 0,58,5 2>first && "$@"', "-",
                            *self.stepper(*options))
        self.assertEqual((self.dir / "first").read_text().count("RPipe: "), 1)
        self.assertIn("No space left on device; the solve goes on", (self.dir / "first").read_text())
        self.assert_same_run(self.outcome(job), undisturbed)
        self.assertRegex(job.err, r"took up from state: \d+ finished solves")

    def test_two_jobs_share_a_directory(self):
        command = (*launch(2, "--restarts", 2, "--state-dir", "state"), *solve_command(matrix("bcsstk17")))
        gate = Gate(self)
        first = self.start(*command, *gate.options)
        gate.let_pass(120, first)
        ranks = first.ranks().values()
        for pid in ranks:
            send(pid, signal.SIGSTOP)
        self.assertEqual(resumed_at(self.checked_report(self.start(*command).finish(), matrix("bcsstk17"))), [])
        for pid in ranks:
            send(pid, signal.SIGKILL)
        gate.open()
        self.assertGreaterEqual(resumed_at(self.checked_report(first.finish(), matrix("bcsstk17")))[0], 100)

    def test_files_of_format_version_1_still_open(self):
        self.use_fixture("state-v1")
        report = self.solve(mpiexec(2), 5, "-ksp_rpipe_state_dir", "state")
        self.assertEqual((resumed_at(report), self.files()), ([4], []))

    def test_version_1_files_open_although_earlier_solves_give_other_bits(self):
        self.use_fixture("state-v1-third-step")
        result = self.step(*FIXTURE, "-ksp_rpipe_replace_every", 7)
        self.assertRegex(result["said"][0], "a starting point for 1 solve; solves repeated: 2")
        self.assertEqual(self.files(), [])

    def test_files_of_format_version_2_still_open(self):
        self.use_fixture("state-v2")
        self.lose_host_of(0)
        # With another tolerance the whole state, which only the release that wrote it reads, is left aside.
        result = self.step(*FIXTURE, "-ksp_rtol", 1.01e-8)
        self.assertRegex(result["said"][0], r"2 finished solves .*, a solve at iteration 1[1-9]; .*repeated: none")
        self.assertEqual(self.files(), [])

    def test_files_of_format_version_2_keep_their_estimates(self):
        options = (*FIXTURE, "-ksp_compute_singularvalues", "ascii:/dev/null")
        plain = self.step(*options, "-ksp_type", "cg")
        self.use_fixture("state-v2-estimates")
        result = self.step(*options)
        self.assertRegex(result["said"][0], r"2 finished solves .*, a solve at iteration 20; .*repeated: none")
        self.assertAlmostEqual(result["conditions"] / plain["conditions"], 1, 3)

    def test_files_of_format_version_3_still_open(self):
        self.use_fixture("state-v3")
        self.lose_host_of(0)
        before, result = self.files(), self.step(*FIXTURE, "-ksp_rtol", 1.01e-8)
        self.assertEqual((result["work"], self.files()), (result["iterations"], before))  # they are another job's
        result = self.step(*FIXTURE, "-ksp_rtol", 1.01e-8, "-rpipe_job", "fixture")
        self.assertRegex(result["said"][0], r"2 finished solves .*, a solve at iteration 1[0-9]; .*repeated: none")
        self.assertEqual(self.files(), [])
