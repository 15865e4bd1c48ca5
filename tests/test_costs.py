"""What a solve does not pay for. These count operations; the benchmarks have the times."""
import re
import unittest
from harness import DEBUG, IN_PLACE, METHODS, SOLVE, Case, launch, mpiexec, needs_in_place, program


class Costs(Case):
    def test_a_short_solve_applies_the_preconditioner_about_as_often_as_cg(self):
        lines = [f"-ksp_type {method} -n 60 -random -shift {shift} -pc_type {pc} -ksp_norm_type preconditioned "
                 f"-ksp_rtol {rtol} -solves {solves}" for method in ("rpipecg", "rpipecr") for shift in (0, 1)
                 for pc in ("gamg", "bjacobi", "redundant") for rtol in (1e-3, 1e-5) for solves in (1, 2)]
        short = [result for result in self.cases(2, lines) if result["iterations"] < 50]
        extra = [result["applications"] - result["iterations"] for result in short]
        self.assertGreater(len(short), 40)
        self.assertLessEqual(max(extra), 2, short[extra.index(max(extra))])
        self.assertGreater(extra.count(1), 0.6 * len(extra), extra)

    def test_copies_are_sent_only_where_they_may_be_used(self):
        drill = "-ksp_rpipe_fail 1@999"
        cases = {"-n 30": 0, f"-n 30 {drill}": 1, "-n 30 -ksp_rpipe_recovery reconstruct": 1,
                 f"-cube 44 {drill}": 0, f"-cube 44 {drill} -rpipe_local_pc_type sor": 1,
                 f"-n 150 {drill}": 1, f"-n 150 {drill} -pc_type gamg": 0}
        results = self.cases(2, [f"-ksp_type rpipecg -ksp_max_it 3 {options}" for options in cases])
        self.assertEqual({options: result["copying"] for options, result in zip(cases, results)}, cases)

    def test_one_checkpoint_is_held_if_any_could_be_used_and_jacobi_saves_two_vectors(self):
        solvers = ("cg", "rpipecg", "rpipecr", "rpipecg -ksp_rpipe_recovery rollback",
                   "rpipecg -ksp_rpipe_state_dir state")
        lines = [f"-ksp_type {solver} -cube 40 -ksp_rpipe_replace_every 10 -ksp_rtol 1e-2 -pc_type {pc}"
                 for pc in ("none", "jacobi") for solver in solvers]
        held = [result["vectors"] for result in self.cases(2, lines)]
        # Beyond cg's three: 8 of the method's, and x and p twice. With Jacobi its diagonal takes the place of u and q.
        self.assertEqual([round(count - held[k // 5 * 5]) for k, count in enumerate(held)],
                         [0, 8, 8, 12, 12, 0, 7, 7, 11, 11])

    @unittest.skipIf(DEBUG, "a debug PETSc checks its arguments by reductions of its own")
    def test_a_solve_waits_at_most_twice_more_than_pipecg(self):
        modes = [("--restarts", 1, "--state-dir", "state")] + [("--spares", 0)] * IN_PLACE
        for mode in modes:
            job = self.succeeds(*launch(2, *mode), program("waiting"))
            self.assertIn("passed", job.out)

    def test_replacements_are_put_off_only_in_large_systems_that_drift_little(self):
        cases = {"-cube 37 -ksp_rtol 1e-5": False, "-cube 37 -ksp_rtol 1e-5 -ksp_rpipe_replace_every 50": True,
                 "-cube 36 -ksp_rtol 1e-5": True, "-cube 37 -ksp_rtol 1e-14 -ksp_max_it 60": True}
        results = self.cases(2, [f"-ksp_type rpipecg {options}" for options in cases])
        self.assertEqual({options: result["replacements"] > 0 for options, result in zip(cases, results)}, cases)
        self.assertEqual(results[0]["iterations"], results[1]["iterations"])
        self.assertLessEqual(results[0]["residual"], 1e-5)

    def test_the_vectors_follow_a_change_of_the_preconditioner(self):
        results = self.cases(2, [f"-ksp_type {method} -variation 1 {options}" for method in METHODS for options in
                                 ("-pc_type sor", "-sor_in_turns -solves 2", "", "-sor_in_turns -solves 3")])
        for alone, changed in zip(results[::2], results[1::2]):
            self.assertEqual((changed["bits"], changed["reason"]), (alone["bits"], "CONVERGED_RTOL"), changed)

    @needs_in_place
    def test_the_view_says_which_strategy_ran_and_why(self):
        for launcher, size, expected in (
                (mpiexec(2), 8, "ran as rollback, since only a drill or a recovery in place could use copies"),
                (launch(2, "--spares", 0), 8, "extra elements in a product"),
                (launch(2, "--spares", 0), 44, "ran as rollback, since solving for the lost rows would cost more")):
            self.assertIn(expected, self.succeeds(*launcher, SOLVE, "-poisson", size, "-ksp_view").out)

    @needs_in_place
    def test_only_what_has_changed_of_the_matrix_is_copied(self):
        job = self.succeeds(*launch(2), program("changing"), "-changes", "none,values,none,raw,pattern")
        copied = [int(size) for size in re.findall(r"copied (\d+) buffers", job.out)]
        self.assertEqual(copied, [2, 0, 1, 0, 1, 2])
        job = self.succeeds(*launch(2), program("changing"), "-changes", "none,values,none", "-mat_type", "sell",
                            "-pc_type", "jacobi")
        self.assertEqual(re.findall(r"copied (\d+) buffers", job.out), ["2", "0", "2", "0"])

    @needs_in_place
    def test_short_solves_send_no_copies(self):
        for size, short in ((8, 2), (48, 0)):
            job = self.succeeds(*launch(2), program("changing"), "-changes", "none,none", "-ksp_view", "-n", size)
            self.assertEqual(job.out.count("ran as rollback, since the solve before was so short"), short, job)

    def test_reconstruction_by_name_runs_at_any_size(self):
        lines = [f"-ksp_type {method} -cube 32 -random -ksp_rpipe_recovery reconstruct {options}" for method in METHODS
                 for options in ("", "-pc_type bjacobi -ksp_rpipe_copies 2")]
        clean = self.cases(3, lines, limit=600)
        failed = self.cases(3, [f"{twin['case']} -ksp_rpipe_fail {'0+2' if 'copies' in twin['case'] else 1}@18"
                                for twin in clean], limit=600)
        for result, twin in zip(failed, clean):
            self.assertEqual([recovery["strategy"] for recovery in result["recoveries"]], ["reconstruct"], result)
            self.assertLessEqual(result["residual"], 1.1e-8, result)
            self.assertLessEqual(result["iterations"], twin["iterations"] + 5, (result, twin))
