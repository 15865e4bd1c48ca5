"""Relaunching, and resuming from the state files."""
import re
import shutil
import signal
import stat
from harness import (COMPLEX, HYDRA, METHODS, ROOT, SOLVE, Case, build_tutorial, launch, matrix, mpiexec,
                     needs_in_place, program, send, solve_command)

KILL = ("-ksp_rpipe_fail_mode", "kill", "-ksp_rpipe_monitor", "-ksp_rpipe_fail")
RESTARTS = ("--restarts", 2, "--state-dir", "state")
STORED = ("-ksp_rpipe_state_dir", "state", "-ksp_rpipe_replace_every", 10)


def resumed_at(report):
    return [recovery["iteration"] for recovery in report["recoveries"] if recovery["ranks"] == 0]


class ResumeCase(Case):
    def files(self):
        return sorted(path for path in self.dir.glob("state*/rank-*/*"))


class Relaunch(ResumeCase):
    def test_an_unchanged_tutorial(self):
        for method in METHODS:
            job = self.succeeds(*launch(4, *RESTARTS), build_tutorial("ex2.c"), "-m", 70, "-n", 70, "-pc_type",
                                "jacobi",
                                "-ksp_rtol", 1e-9, "-ksp_type", method, *KILL, "1@120", limit=120)
            self.assertGreaterEqual(int(re.search(r"resumed .* iteration (\d+)", job.out)[1]), 100, job)
            self.assertLess(float(re.search(r"Norm of error (\S+)", job.out)[1]), 1e-6, job)
            self.assertEqual(self.files(), [])

    def test_iterations_and_the_reference_norm_carry_on(self):
        self.solve(launch(3, "--restarts", 1), 24, "-o", "x.mtx")
        undisturbed = self.report()
        report = self.solve(launch(3, *RESTARTS), 24, *KILL, "2@55", "-ksp_monitor")
        self.assertEqual(resumed_at(report), [50])
        self.assertEqual(report["out"].count(" 0 KSP Residual"), 1)
        for key in ("iterations", "true_residual"):
            self.assertEqual(report[key], undisturbed[key])

    def test_the_seventh_of_ten_solves(self):
        job = self.succeeds(*launch(2, *RESTARTS), program("tensolves"), "-seventh_ksp_rpipe_fail", "1@70",
                            "-seventh_ksp_rpipe_fail_mode", "kill")
        expected = [f"solve {solve} from {50 if solve == 7 else 0}" for solve in (*range(1, 7), *range(1, 11))]
        self.assertEqual(re.findall(r"solve \d+ from \d+", job.out), expected)
        self.assertEqual(self.files(), [])

    def test_resubmitting_by_hand(self):
        command = (*launch(3, "--restarts", 0, "--spares", 0), SOLVE, "-poisson", 16, *STORED, *KILL, "0+1@25")
        self.fails(*command, saying="died of signal 9")
        self.assertIn("resumed from the state files at iteration 20", self.succeeds(*command).out)

    @needs_in_place
    def test_the_second_line_of_defence(self):
        report = self.solve(launch(4, "--spares", 0, *RESTARTS), 20, *STORED, *KILL, "3@15,0+1@35")
        self.assertIn("more ranks were lost than the copies cover", report["err"])
        self.assertEqual((resumed_at(report), report["ranks"], self.files()), ([30], 4, []))

    def test_a_whole_host_is_lost(self):
        if not HYDRA:
            self.skipTest("the hosts are Hydra's proxies")
        # Each host has its own directory. The hosts swap ranks in the relaunch, and one comes back empty.
        (self.dir / "host").write_text('#!/bin/sh\nhost=$(((PMI_RANK / 2 + RPIPE_RESTART) % 3))\n'
                                       '[ "$RPIPE_RESTART$host" != 11 ] || [ -e gone ] || exit 9\n'
                                       'exec "$@" -ksp_rpipe_state_dir state$host\n')
        hosts = ["--hosts", "a:2,b:2,c:2"] + [f"--mpiexec-arg={word}" for word in ("-launcher", "fork", "-iface", "lo")]
        job = self.start(*launch(6, "--restarts", 1, *hosts), "sh", "host", *solve_command(matrix("s1rmt3m1")),
                         "-ksp_monitor", env={"UCX_TLS": "self,tcp", "UCX_NET_DEVICES": "lo"})
        self.assertTrue(job.wait_for(" KSP Residual", 220), job)
        processes = job.processes()
        proxy = int(processes[job.ranks()[2]]["RPIPE_NODE"])
        victims = [proxy] + [pid for pid, env in processes.items() if env.get("PMI_RANK") in ("2", "3")]
        for pid in victims:
            send(pid, signal.SIGSTOP)
        shutil.rmtree(self.dir / "state1")
        (self.dir / "gone").touch()
        for pid in victims:
            send(pid, signal.SIGKILL)
        iteration, = resumed_at(self.checked_report(job.finish(), matrix("s1rmt3m1")))
        self.assertGreaterEqual(iteration, 150)
        self.assertEqual(self.files(), [])


class Files(ResumeCase):
    def interrupt(self, size=14):
        """Leaves the checkpoints of iterations 20 and 30."""
        self.fails(*mpiexec(2), SOLVE, "-poisson", size, *STORED, "-ksp_max_it", 32, saying="DIVERGED_ITS")

    def resume(self, *options):
        return self.solve(mpiexec(2), 14, *STORED, *options)

    def test_only_the_owner_can_read_them(self):
        self.interrupt()
        self.assertEqual([path.parent.name for path in self.files()], ["rank-0"] * 4 + ["rank-1"] * 4)
        self.assertEqual({stat.S_IMODE(path.stat().st_mode) for path in self.files()}, {0o600})
        self.assertEqual(stat.S_IMODE(self.files()[0].parent.stat().st_mode), 0o700)

    def test_a_lost_directory_is_made_up_from_copies(self):
        self.interrupt()
        shutil.rmtree(self.dir / "state/rank-0")
        self.assertEqual(resumed_at(self.resume()), [30])

    def test_bad_files_are_named_and_passed_over(self):
        for spoil, message, stays in (
            (lambda data: data[:len(data) // 2], "truncated", False), (lambda data: b"", "truncated", False),
            (lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:], "corrupt", False),
            (lambda data: data[:8] + b"\2" + data[9:], "format version 2, newer", True),
            (lambda data: b"something else" * 20, "not an RPipe state file", True),
        ):
            with self.subTest(message):
                self.interrupt()
                newest_of_part_1 = [path for path in self.files() if path.name.endswith("-1-0.state")]
                self.assertEqual(len(newest_of_part_1), 2)
                for path in newest_of_part_1:
                    path.write_bytes(spoil(path.read_bytes()))
                report = self.resume()
                for path in newest_of_part_1:
                    self.assertRegex(report["err"], f"passing over .*{path.parent.name}/{path.name}: .*{message}")
                self.assertEqual((resumed_at(report), self.files()), ([20], newest_of_part_1 if stays else []))
                shutil.rmtree(self.dir / "state")

    def test_a_write_that_was_cut_off_loses_nothing(self):
        self.interrupt()
        for path in self.files():
            if path.name.endswith("-1.state"):  # the older slot, which the next write takes
                path.rename(f"{path}.tmp").write_bytes(b"RPIPEST\n\1")
        self.assertEqual((resumed_at(self.resume()), self.files()), ([30], []))

    def test_another_system_neither_uses_nor_destroys_them(self):
        self.interrupt(size=15)
        before = self.files()
        report = self.resume()
        self.assertIn(f"{before[0].name}: it belongs to another system", report["err"])
        self.assertEqual((resumed_at(report), self.files()), ([], before))

    def test_a_directory_that_takes_nothing_gives_a_warning(self):
        (self.dir / "state").write_text("a file")
        self.assertIn("cannot store the state in state/rank-0: Not a directory", self.resume()["err"])
        (self.dir / "state").unlink()
        job = self.succeeds("sh", "-c", 'ulimit -f 8; exec "$@" >/dev/null', "-", SOLVE, "-poisson", 14, *STORED,
                            env={"UCX_TLS": "self", "OMPI_MCA_btl": "self", "PMIX_MCA_gds": "hash"})
        self.assertIn("File too large; the solve goes on", job.err)
        self.assertEqual(self.files(), [])

    def test_two_jobs_share_a_directory(self):
        command = (*launch(2, *RESTARTS), *solve_command(matrix("bcsstk17")))
        first = self.start(*command, "-ksp_monitor")
        self.assertTrue(first.wait_for(" KSP Residual", 120), first)
        ranks = first.ranks().values()
        for pid in ranks:
            send(pid, signal.SIGSTOP)
        self.assertEqual(resumed_at(self.checked_report(self.start(*command).finish(), matrix("bcsstk17"))), [])
        for pid in ranks:
            send(pid, signal.SIGKILL)
        self.assertGreaterEqual(resumed_at(self.checked_report(first.finish(), matrix("bcsstk17")))[0], 100)

    def test_files_of_format_version_1_still_open(self):
        if COMPLEX:
            self.skipTest("the files hold real scalars")
        shutil.copytree(ROOT / "tests/data/state-v1", self.dir / "state")
        report = self.solve(mpiexec(2), 5, "-ksp_rpipe_state_dir", "state")
        self.assertEqual((resumed_at(report), self.files()), ([4], []))
