"""Recovery in place from SIGKILL."""
import re
import signal
import time
import unittest
from gate import Gate
from harness import (BUILD, HYDRA, IN_PLACE, KILL, METHODS, MONITORED, PAPER_MATRICES, SOLVE, Case, launch, matrix,
                     mpiexec, needs_in_place, program, send, solve_command, thorough)

needs_ulfm = unittest.skipIf(HYDRA, "needs native ULFM")


def status(pid):
    """The fields of /proc/PID/stat that follow the name."""
    with open(f"/proc/{pid}/stat") as stat:
        return stat.read().rsplit(")", 1)[1].split()


def assert_few_more_iterations(test, iterations, undisturbed):
    test.assertLessEqual(iterations - undisturbed, max(5, 0.03 * undisturbed))


@needs_in_place
class Solves(Case):
    def kill_and_compare(self, problem, failures, launcher=launch(4, "--spares", 1), options=()):
        undisturbed = self.solve(launch(4), problem, *options)["iterations"]
        reports = [self.solve(launcher, problem, *options, *KILL, fail) for fail in failures(undisturbed)]
        for report in reports:
            self.assertEqual(report["failures"], 1)
            self.assertIn("died of signal 9", report["err"])
            assert_few_more_iterations(self, report["iterations"], undisturbed)
        return reports

    def test_bcsstk18_loses_rank_0(self):
        self.kill_and_compare(matrix("bcsstk18"), lambda _: ["0@1000"])

    @thorough
    def test_each_rank_halfway_through_the_paper_matrices(self):
        for name in PAPER_MATRICES:
            self.kill_and_compare(matrix(name), lambda n: [f"{rank}@{n // 2}" for rank in range(4)])

    def test_each_method_and_strategy(self):
        for rank, method in enumerate(METHODS, 1):
            for strategy in ("reconstruct", "rollback"):
                report, = self.kill_and_compare(16, lambda _: [f"{rank}@14"],
                                                options=("-ksp_type", method, "-ksp_rpipe_recovery", strategy))
                self.assertEqual(report["recoveries"][0]["strategy"], strategy)

    def test_the_spare_does_not_read_the_input(self):
        path = self.dir / "a.mtx.gz"
        path.write_bytes(matrix("s1rmt3m1").read_bytes())
        gate = Gate(self)
        job = self.start(*launch(4, "--spares", 1), *solve_command(path), *gate.options)
        gate.let_pass(100, job)
        path.unlink()
        send(job.ranks()[2], signal.SIGKILL)
        gate.open()
        self.assertEqual(self.checked_report(job.finish(), matrix("s1rmt3m1"))["failures"], 1)

    def test_five_kills_leave_three_ranks(self):
        report = self.solve(launch(6, "--spares", 2), 24, *KILL, "0@5,3@15,5@25,1@35,0@45")
        self.assertEqual((report["failures"], report["ranks"]), (5, 3))

    def test_down_to_one_rank(self):
        report = self.solve(launch(4), 16, "-ksp_rpipe_copies", 2, *KILL, "0+2@8,1@20")
        self.assertEqual((report["failures"], report["ranks"]), (3, 1))

    def test_views_work_after_rank_0_has_died(self):
        report = self.solve(launch(3, "--spares", 1), 16, *KILL, "0@20", "-ksp_monitor", "-ksp_view",
                            "-ksp_converged_reason", "-ksp_view_final_residual", "-log_view")
        for once in (f"{report['iterations']}{MONITORED}", "KSP Object: 3", "Linear solve converged due to",
                     "KSP final norm of residual", "recovery 1: 1 rank lost at iteration 20", "\nRPipeRecover "):
            self.assertEqual(report["out"].count(once), 1, once + report["out"])
        self.assertGreater(int(re.search(r"\nMatMult +(\d+)", report["out"])[1]), report["iterations"])

    def test_too_many_deaths_end_the_job(self):
        job = self.fails(*launch(4, "--spares", 2), SOLVE, "-poisson", 12, *KILL, "1+2@9",
                         saying="more ranks were lost than the copies cover", limit=15)
        self.assertNotIn("CONVERGED", job.out)
        self.fails(*launch(2, "--spares", 1), SOLVE, "-poisson", 12, *KILL, "0+1@9", saying="every worker", limit=15)
        self.fails(*launch(2), SOLVE, "-poisson", 12, *KILL, "0+1@9", saying="every rank died", limit=15)
        self.fails(*launch(2), SOLVE, "-poisson", 12, "-ksp_rpipe_copies", 0, *KILL, "1@9", saying="outside", limit=15)


@needs_in_place
class Signals(Case):
    def stopped(self, later=""):
        """A solve whose rank 1 has stopped itself, so that it cannot end before the test has sent its signals."""
        job = self.start(*launch(2, "--spares", 1), program("victim"), "-ksp_rpipe_monitor",
                         env={"DIE": f"step:1:20=stop,{later}"})
        self.assertTrue(job.wait_until(lambda _: 1 in (ranks := job.ranks()) and status(ranks[1])[0] == "T"), job)
        return job, job.ranks()

    def assert_checked_on(self, job, ranks):
        self.assertEqual(job.finish().status, 0, job)
        self.assertEqual(re.findall(r"checked: \d+ iterations on (\d+)", job.out), [str(ranks)] * 2, job)

    @thorough
    def test_a_stopped_rank_is_not_dead(self):
        job, ranks = self.stopped()
        time.sleep(10)
        send(ranks[1], signal.SIGCONT)
        self.assert_checked_on(job, 2)
        self.assertNotIn("recovery", job.out)

    def test_a_rank_that_never_answers_ends_the_job(self):
        job = self.start(*launch(2, "--spares", 1, "--timeout", 1), program("victim"), env={"DIE": "step:1:20=stop"})
        self.assertNotEqual(job.finish(20).status, 0)
        self.assertIn("has not answered for 1 s", job.err)

    def test_an_idle_spare_dies_and_then_a_worker(self):
        job, ranks = self.stopped("step:0:60")
        send(ranks[2], signal.SIGKILL)
        self.assertTrue(job.wait_until(lambda _: "process 2 died" in job.errors()), job)
        send(ranks[1], signal.SIGCONT)
        self.assert_checked_on(job, 1)
        self.assertEqual(job.out.count("recovery: 1 rank lost"), 1, job)


@needs_in_place
class Places(Case):
    def survive(self, places, *options, spares=1, ranks=4, env=None):
        """Returns the output and, for both solves, the iterations and the ranks."""
        job = self.succeeds(*launch(ranks, "--spares", spares), program("victim"), "-ksp_rpipe_monitor", *options,
                            env={"DIE": places, **(env or {})})
        self.assertEqual(job.err.count("died of signal 9"), places.count(":") // 2, job)
        solves = [tuple(map(int, found)) for found in re.findall(r"checked: (\d+) iterations on (\d+)", job.out)]
        self.assertEqual(len(solves), 2, job)
        return job.out, solves

    def test_in_each_part_of_an_iteration(self):
        places = ("step:0:1", "step:1:20", "reduction:2:20", "halo:3:20", "preconditioner:1:20", "update:0:50",
                  "spread:1:5", "replacement:2:2", "confirmation:0:1", "step:3:250")
        undisturbed = self.survive("")[1][0][0]
        for place in places:
            with self.subTest(place):
                for iterations, _ in self.survive(place)[1]:
                    assert_few_more_iterations(self, iterations, undisturbed)

    def test_while_copies_are_in_flight(self):
        """The first flight is the first solve's start; in a large system the next ones travel behind the steps."""
        slow = {"SLOW_COPIES": 1}
        for place in ("flight:1:2", "poll:2:3+200"):
            self.survive(place, "-ksp_rpipe_state_dir", "state", env=slow)
        for place, iteration in (("poll:1:5", 50), ("step:1:110", 100)):
            out, _ = self.survive(place, "-ksp_rpipe_recovery", "rollback", "-pc_type", "jacobi", ranks=2,
                                  env={**slow, "GRID": 224})
            self.assertIn(f"going on from iteration {iteration}", out)

    def test_a_death_before_a_solves_first_copies_have_landed_is_a_relaunch(self):
        job = self.succeeds(*launch(2, "--spares", 1, "--restarts", 1), program("victim"),
                            "-ksp_rpipe_replace_every", 0, env={"DIE": "flight:1:2", "SLOW_COPIES": 1})
        self.assertIn("launching again", job.err)
        self.assertEqual(job.out.count("checked"), 3, job)

    def test_faster_formats(self):
        for name in ("sell", "aijsell"):
            out, solves = self.survive("step:0:10,step:2:20", "-mat_type", name, "-pc_type", "jacobi", "-ksp_view")
            self.assertEqual((out.count("RPipe recovery"), solves[1][1]), (2, 3), out)
            self.assertIn(f"type: mpi{name}\n", out.rpartition("\nPC Object")[2])

    def test_a_new_assembly_of_a_rebuilt_sell_matrix_ends_the_launch(self):
        self.fails(*launch(2, "--spares", 1), program("changing"), "-changes", "values", "-mat_type", "sell",
                   "-pc_type", "jacobi", *KILL, "1@9", saying="needs the options of a SELL matrix")

    def test_survivors_that_ran_ahead_go_back(self):
        for method in METHODS:
            out, _ = self.survive("preconditioner:1:20", "-ksp_type", method, ranks=8)
            self.assertIn("; reconstruct,", out)

    def test_inside_multigrid(self):
        self.survive("multigrid:1:5", "-pc_type", "gamg")
        self.survive("multigrid:0:5", "-pc_type", "gamg", spares=0)

    def test_in_another_recovery(self):
        for second in ("repair:2:1", "rebuild:0:1", "rebuild:4:1", "reconstruction:4:2", "reconstruction:2:1",
                       "spread:4:4", "replacement:4:1", "rebuild:2:1+100", "reconstruction:4:1+300"):
            with self.subTest(second):
                self.survive(f"step:1:20,{second}", "-ksp_rpipe_copies", 2)

    def test_a_replacement_hands_its_rows_on(self):
        self.survive("step:3:20,spread:2:8", "-ksp_rpipe_copies", 2, ranks=5)

    @unittest.skipUnless(HYDRA, "only MPICH duplicates by polling")
    def test_while_petsc_takes_up_the_new_communicator(self):
        self.survive("step:1:20,duplicating:2:1,step:0:90", "-ksp_rpipe_copies", 2)

    @needs_ulfm
    def test_while_a_communicator_is_made(self):
        self.survive("step:1:20,forming:2:1", "-ksp_rpipe_copies", 2)
        self.survive("step:1:20,duplicating:2:3", "-recycle_comm", spares=0)

    @needs_ulfm
    def test_a_crash_in_a_repair_is_one_more_death(self):
        job = self.succeeds(*launch(4), program("victim"), "-ksp_rpipe_copies", 2,
                            env={"DIE": "step:1:20,forming:2:1=crash"})
        self.assertEqual(job.out.count("iterations on 2 ranks"), 2, job)

    @needs_ulfm
    def test_a_repair_that_is_stuck_ends_the_job(self):
        self.fails(*launch(4), program("victim"), env={"DIE": "step:1:20,forming:2:1=stop"},
                   saying="did not answer during a repair")

    def test_a_rank_that_is_late_for_a_repair_is_waited_for(self):
        job = self.start(*launch(4, "--spares", 1), program("victim"), env={"DIE": "step:1:20,repair:2:1=stop"})
        self.assertTrue(job.wait_until(lambda _: 2 in job.ranks() and status(job.ranks()[2])[0] == "T"), job)
        time.sleep(4 if HYDRA else 16)  # beyond the limit on the repair's own steps
        self.assertNotIn("checked", job.output())
        send(job.ranks()[2], signal.SIGCONT)
        self.assertEqual((job.finish().status, job.out.count("checked")), (0, 2), job)

    def test_settings_made_in_code_reach_the_replacement(self):
        for options in (["-blocks"], ["-pc_type", "asm", "-pc_asm_type", "basic", "-pc_asm_overlap", 2],
                        ["-mat_type", "baij", "-mat_block_size", 4, "-pmat"],
                        ["-mat_type", "sbaij", "-pc_type", "jacobi"], ["-empty_rank"]):
            with self.subTest(options):
                undisturbed = self.survive("", *options)[1][0][0]
                out, solves = self.survive("step:0:10,step:2:20", *options)
                self.assertEqual(out.count("; reconstruct,"), 2, out)
                self.assertEqual(solves[1], (undisturbed, 3))  # the same preconditioner, on fewer ranks

    def test_the_new_preconditioner_views_like_the_old(self):
        for options in ("-blocks", "-multigrid"):
            with self.subTest(options):
                (before, undisturbed), (after, solves) = (self.survive(places, options, "-ksp_view")
                                                          for places in ("", "step:0:8"))
                views = [re.sub(r"allocated nonzeros=\d+", "", out.rpartition("\nPC Object")[2])
                         for out in (before, after)]
                self.assertRegex(views[0], "ordering: nd|damping factor=0.8")
                self.assertEqual((views[1], solves[1]), (views[0], undisturbed[1]))

    def test_a_new_rank_0_knows_which_options_were_used(self):
        out, _ = self.survive("step:0:20", "-blocks", "-misspelt", "-options_left")
        self.assertEqual(re.findall(r"Option left: name:(\S+)", out), ["-misspelt"])

    def test_a_lost_monitor_is_reported(self):
        for options, warnings in ((["-own_monitor"], 1), (["-ksp_monitor"], 0)):
            job = self.succeeds(*launch(3), program("victim"), *options, env={"DIE": "step:0:20"})
            self.assertEqual(job.err.count("a monitor set in code is lost"), warnings, job)

    def test_a_lagged_preconditioner_does_not_ease_the_tolerance(self):
        self.survive("step:1:20", "-lagged", "-pc_type", "jacobi", "-ksp_norm_type", "preconditioned")

    def test_null_spaces_and_shells(self):
        self.survive("step:0:20,step:2:70", "-neumann")
        self.survive("step:0:20,step:2:70", env={"SHELLS": 1})

    def test_what_cannot_be_recovered_ends_the_job(self):
        cases = [("outside:1:1", [], {}, "outside a protected solve"),
                 ("step:1:20", ["-shell_pc"], {},
                  "cannot rebuild this type of preconditioner without RPipeSetConfigure"),
                 ("step:1:20", ["-blocks", "-shell_block"], {}, "cannot rebuild a shell inside the preconditioner"),
                 ("step:1:20", ["-stale_norm"], {}, "from before a failure"),
                 ("step:1:20", ["-stale_product"], {}, "from before a failure")]
        if HYDRA:
            cases.append(("step:1:20,forming:2:1", ["-ksp_rpipe_copies", 2], {}, "in the middle of a repair"))
        for places, options, env, message in cases:
            self.fails(*launch(4, "--spares", 1), program("victim"), *options, env={"DIE": places, **env},
                       saying=message, limit=15)


@needs_in_place
class Examples(Case):
    def test_each_kind_of_change_to_the_matrix_reaches_the_replacement(self):
        for options in ([], ["-mat_type", "baij"]):
            changes = "values,values,pattern,none" if options else "values,raw,pattern,values"
            job = self.succeeds(*launch(4, "--spares", 2), program("changing"), "-changes", changes, *options, *KILL,
                                "1@9/2,0@9/3,3@9/4,0@9/5")
            self.assertEqual((job.out.count("RPipe recovery"), job.out.count("copied")), (4, 5), job)

    def test_one_solve(self):
        job = self.succeeds(*launch(4, "--spares", 1), BUILD / "examples/onesolve", *KILL, "0@80")
        self.assertIn("1 rank lost at iteration 80", job.out)
        self.assertLessEqual(float(job.out.split("residual")[-1]), 1.1e-8)

    def test_time_stepping_lives_through_three_kills(self):
        def solution(*options):
            job = self.succeeds(*launch(4, "--spares", 2), BUILD / "examples/timestep", "-n", 40, "-view_solution",
                                "::ascii_matlab", *options)
            self.assertEqual(re.findall(r"step (\d+):", job.out), [str(step) for step in range(1, 11)])
            return job.out, [float(value) for value in re.findall(r"^(\d\.\d+e[-+]\d+)", job.out, re.M)]

        _, undisturbed = solution()
        out, survived = solution(*KILL, "2@10/2,0@15/5,1@5/8")
        self.assertEqual((out.count("RPipe recovery"), len(survived)), (3, 1600))
        self.assertLess(max(abs(a - b) for a, b in zip(survived, undisturbed)), 1e-8 * max(undisturbed))


class Unprotected(Case):
    def test_a_job_without_the_flags_says_so(self):
        message = "start it with rpipe-run" if IN_PLACE else "has no ULFM"
        self.assertIn(message, self.solve(mpiexec(2), 6)["err"])
