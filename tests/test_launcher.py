"""rpipe-run's status, its restarts and its tidiness."""
import os
import signal
import time
from harness import RUN, SOLVE, Case, build_tutorial, launch, needs_in_place, program, send

RESTARTS = ("--restarts", 2)
ENDLESS = (SOLVE, "-poisson", 30, "-ksp_norm_type", "none", "-ksp_type", "richardson", "-ksp_monitor", "-ksp_max_it",
           10**8)


class Launcher(Case):
    def test_usage(self):
        self.assertIn("--spares", self.succeeds(RUN, "--help").out)
        self.assertRegex(self.succeeds(RUN, "--version").out, r"rpipe-run \d+\.\d+")
        for arguments, message in ((["true"], "-n, the number of ranks, is missing"), (["-n", "2"], "program to run"),
                                   (["-n", "two", "true"], "not 'two'"), (["-n", "1", "--spars=1", "true"], "spars"),
                                   (["-n", "1", "--restarts", "-1", "true"], "not '-1'")):
            self.assertEqual(self.fails(RUN, *arguments, saying=message).status, 2)

    def test_arguments_and_output_pass_unchanged(self):
        words = ["a b", "it's", '"<x>"', ":", "", "$HOME", "-n", "YOUR APPLICATION"]
        job = self.succeeds(*launch(1, *RESTARTS), "sh", "-c", 'IFS="|"; echo "$*"; echo to stderr >&2', "-", *words)
        self.assertEqual((job.out, job.err), ("|".join(words) + "\n", "to stderr\n"))

    def test_a_program_that_fails_by_itself_is_not_restarted(self):
        for command, status, message in (
            (["sh", "-c", "echo mine; exit 7"], 7, "mine"), (["no-such-program"], 127, "no-such-program"),
            ([SOLVE, "-f", "absent.mtx"], 1, "absent.mtx"),
            ([SOLVE, "-poisson", 9, "-ksp_max_it", 2], 1, "DIVERGED_ITS"),
            ([build_tutorial("ex2.c"), "-ksp_type", "nonsense"], None, "nonsense"),
        ):
            job = self.fails(*launch(2, *RESTARTS), *command, saying=message)
            self.assertNotIn("launching again", job.err)
            self.assertEqual(job.status, status or job.status, job)

    def test_a_rank_that_exits_early_ends_the_job_and_is_not_restarted(self):
        for flags, code, expected in (([], 0, 1), (["--spares", 1, *RESTARTS], 3, 3)):
            job = self.start(*launch(2, *flags), program("victim"), "-exit", code).finish(20)
            self.assertEqual((job.status, "launching again" in job.err), (expected, False), job)

    def test_restarts_run_out(self):
        job = self.fails(*launch(2, *RESTARTS), "sh", "-c", "kill -9 $$", saying="no restart is left")
        self.assertEqual((job.status, job.err.count("launching again")), (137, 2))

    @needs_in_place
    def test_spares_need_a_program_that_knows_them(self):
        self.fails(*launch(2, "--spares", 1), build_tutorial("ex2.c"),
                   saying="needs a program that calls RPipeInitialize")

    def test_an_interrupt_ends_the_job_for_good(self):
        for interrupt, number in ((os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)):
            job = self.start(*launch(2, "--spares", 1, *RESTARTS), *ENDLESS)
            self.assertTrue(job.wait_for(" KSP "), job)
            interrupt(job.process.pid, number)
            self.assertEqual(job.finish(10).status, -number)
            self.assertNotIn("launching again", job.err)

    def test_nothing_outlives_a_killed_launcher(self):
        job = self.start(*launch(2), *ENDLESS)
        self.assertTrue(job.wait_for(" KSP "), job)
        send(job.process.pid, signal.SIGKILL)
        deadline = time.monotonic() + 10
        while job.processes() and time.monotonic() < deadline:
            time.sleep(0.05)
        self.assertEqual(job.processes(), {})
