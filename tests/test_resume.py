"""Relaunching, and resuming a solve from its checkpoints."""
import re
import shutil
import signal
from gate import Gate
from harness import (HYDRA, KILL, METHODS, SOLVE, build_tutorial, launch, matrix, needs_in_place, program, send,
                     solve_command)
from relaunching import STORED, ResumeCase, resumed_at

RESTARTS = ("--restarts", 2, "--state-dir", "state")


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

    def test_a_solve_that_puts_off_its_replacements(self):
        options = ("-local", "-n", 224, "-steps", 1, "-mass", 200, "-ksp_rtol", 1e-5)
        undisturbed = self.step(*options, tolerance=1.1e-5)
        self.die(1, 290, *options)
        result = self.step(*options, tolerance=1.1e-5)
        self.assertRegex(result["said"][0], r"a solve at iteration 2\d\d;")
        self.assert_same_run(result, undisturbed)

    def test_a_solve_that_has_stepped_down_to_a_safer_method(self):
        options = ("-ksp_type", "r2pipecg", "-ksp_rpipe_monitor")
        undisturbed = self.solve(launch(2, *RESTARTS), matrix("nos1"), *options)
        iteration = int(re.findall(r"drift: going on by .* from iteration (\d+)", undisturbed["out"])[-1]) + 60
        report = self.solve(launch(2, *RESTARTS), matrix("nos1"), *options, *KILL, f"1@{iteration}")
        self.assertGreater(resumed_at(report)[0], iteration - 60)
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
        gate = Gate(self)
        job = self.start(*launch(6, "--restarts", 1, *hosts), "sh", "host", *solve_command(matrix("s1rmt3m1")),
                         *gate.options, env={"UCX_TLS": "self,tcp", "UCX_NET_DEVICES": "lo"})
        gate.let_pass(220, job)
        processes = job.processes()
        proxy = int(processes[job.ranks()[2]]["RPIPE_NODE"])
        victims = [proxy] + [pid for pid, env in processes.items() if env.get("PMI_RANK") in ("2", "3")]
        for pid in victims:
            send(pid, signal.SIGSTOP)
        shutil.rmtree(self.dir / "state1")
        (self.dir / "gone").touch()
        for pid in victims:
            send(pid, signal.SIGKILL)
        gate.open()
        iteration, = resumed_at(self.checked_report(job.finish(), matrix("s1rmt3m1")))
        self.assertGreaterEqual(iteration, 150)
        self.assertEqual(self.files(), [])
