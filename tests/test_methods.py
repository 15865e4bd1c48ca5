"""The three methods as PETSc solvers, with no real death."""
import re
import unittest
from harness import (COMPLEX, DEBUG, IN_PLACE, LIBRARY, METHODS, SOLVE, Case, build_tutorial, launch, matrix, mpiexec,
                     program)


class Internals(Case):
    def passes(self, ranks, name, *options, count=1):
        job = self.succeeds(*mpiexec(ranks), program(name), "-malloc_dump", *options)
        self.assertEqual(job.out.count("passed "), count, job)
        self.assert_no_leak(job)

    def test_each_element_has_its_copies_and_no_more(self):
        for test in ("copies", "order"):
            self.passes(1, "plan", "-test", test)
        self.passes(5, "plan", "-test", "scatter")

    def test_lost_rows_find_owners(self):
        self.passes(1, "plan", "-test", "owners")

    def test_the_tables_of_endings(self):
        self.passes(1, "endings", count=2)

    def test_rebuilt_state_matches_the_lost_one(self):
        self.passes(4, "rebuilt")

    @unittest.skipIf(DEBUG, "a debug PETSc checks its arguments by reductions of its own")
    def test_an_iteration_has_one_reduction_and_no_blocking_collective(self):
        self.passes(2, "counting")

    def test_petsc_conventions(self):
        for method in METHODS:
            with self.subTest(method):
                self.passes(3, "conventions", "-method", method, count=10)


class Endings(Case):
    """The strict endings. test_like_cg.py has the others."""

    def reasons(self, ranks, cases):
        """Runs each method on each case, which maps options to the reason expected."""
        lines = [(f"-ksp_type {method} -ksp_rpipe_strict {options}", reason)
                 for options, reason in cases.items() for method in METHODS]
        results = self.cases(ranks, [line for line, _ in lines])
        for result, (_, reason) in zip(results, lines):
            self.assertRegex(result["reason"], reason, result)
            if result["reason"].startswith("CONVERGED") and "norm_type" not in result["case"]:
                self.assertLessEqual(result["residual"], 1.1e-8, result)
        return results

    def test_easy_cases_just_work(self):
        for ranks in (1, 3):
            results = self.reasons(ranks, {
                "-scale 0": "CONVERGED", "-ksp_initial_guess_nonzero -exact_guess": "CONVERGED",
                "-scale 1e-30": "CONVERGED_RTOL", "-scale 1e-100 -ksp_atol 0": "CONVERGED_RTOL",
                "-scale 1e100": "CONVERGED_RTOL", "-n 1": "CONVERGED", "-n 2": "CONVERGED", "-negate": "CONVERGED",
                "-pc_type redundant": "CONVERGED", "-ksp_rpipe_replace_every 0": "CONVERGED",
                "-ksp_rpipe_replace_every 1": "CONVERGED", "-ksp_rpipe_copies 0": "CONVERGED",
                "-n 3 -ksp_norm_type none -ksp_max_it 500": "CONVERGED"})
            self.assertEqual([result["iterations"] for result in results[:6]], [0] * 6)
            self.assertLess(max(result["residual"] for result in results[-3:]), 1e-13)

    def test_each_failure_has_its_reason(self):
        self.reasons(3, {
            "-shift -0.5 -random": "DIVERGED_INDEFINITE_MAT", "-poison": "DIVERGED_NANORINF",
            "-variation 4 -pmat_shift -6 -random": "DIVERGED_INDEFINITE_PC",
            "-pmat_shift -4 -pc_type bjacobi -sub_pc_type ilu": "DIVERGED_PC_FAILED",
            "-n 80 -pc_type sor -pc_sor_local_forward": "DIVERGED_NONSYMMETRIC",
            "-scale 1e-200 -ksp_atol 0": "DIVERGED_BREAKDOWN", "-scale 1e200": "DIVERGED_NANORINF"})

    def test_real_matrices_that_are_not_definite_or_not_symmetric(self):
        results = self.reasons(2, {f"-f {matrix('hangGlider_2')}": "DIVERGED_INDEFINITE",
                                   f"-f {matrix('orsirr_1')}": "DIVERGED_NONSYMMETRIC"})
        self.assertLess(max(result["iterations"] for result in results), 400)

    def test_zeroed_rows_converge_or_are_named(self):
        results = self.reasons(3, {"-zero_rows -zero_boundary": "CONVERGED",
                                   "-zero_rows -random": "CONVERGED|DIVERGED_NONSYMMETRIC",
                                   "-zero_rows -n 90": "CONVERGED|DIVERGED_NONSYMMETRIC"})
        for result in results:
            self.assertLess(result["iterations"], 600, result)
            self.assertEqual("matrix is not symmetric" in result["remark"], "DIVERGED" in result["reason"], result)

    def test_an_unattainable_tolerance_stops_like_cg(self):
        problems = ["-n 60 -ksp_rtol 1e-15", f"-f {matrix('nos7')} -ksp_rtol 1e-8"] + [
            f"-f {matrix(name)} -ksp_rtol 1e-13" for name in ("nos7", "nos3", "494_bus", "bcsstk14", "s1rmt3m1")]
        results = self.cases(1, [f"{problem} -ksp_rpipe_strict -ksp_type {kind}"
                                 for problem in problems for kind in ("cg", *METHODS)])
        for start in range(0, len(results), 4):
            cg = results[start]
            for ours in results[start + 1:start + 4]:
                self.assertEqual(ours["reason"], "DIVERGED_BREAKDOWN", ours)
                self.assertIn("accuracy that can be attained", ours["remark"])
                self.assertLessEqual(ours["iterations"], 1.5 * cg["iterations"], (ours, cg))
                self.assertLessEqual(ours["residual"], 2 * cg["residual"], (ours, cg))


class Interface(Case):
    def test_bad_options_name_the_cause_and_the_value(self):
        for options, message in {
            "-ksp_rpipe_fail 1@x": "1@x is malformed at character 3", "-ksp_rpipe_fail 2@5": "rank 2 is out of range",
            "-ksp_rpipe_copies 2": "copies 2 is out of range", "-ksp_rpipe_recovery undo": "undo",
            "-ksp_rpipe_fail": "needs a value", "-rpipe_local_pc_type cholesy": "cholesy",
        }.items():
            self.fails(*mpiexec(2), SOLVE, "-poisson", 4, *options.split(), saying=message)

    def test_view_monitor_log_and_citation(self):
        out = self.solve(mpiexec(2), 12, "-ksp_rpipe_fail", "1@9", "-ksp_rpipe_monitor", "-ksp_view", "-log_view",
                         "-citations")["out"]
        for expected in (r"RPipe failure: wiping rank 1 at iteration 9", r"copies 1, recovery reconstruct",
                         r"recovery 1: 1 rank lost at iteration 9; reconstruct", r"RPipeUpdate +\d\d",
                         r"RPipeRecover +1 ", r"144 halo and 720 extra elements", "Levonyak"):
            self.assertRegex(out, expected)

    def test_logs_that_synchronize_the_ranks(self):
        modes = ("--restarts", 1, "--state-dir", "state", *("--spares", 0) * IN_PLACE)
        for launcher in (mpiexec(2), launch(3, *modes)):
            self.solve(launcher, 12, "-log_view", "-log_sync", "-ksp_rpipe_fail", "1@9")

    def test_an_unchanged_tutorial_loads_the_plugin(self):
        command = [*mpiexec(2), build_tutorial("ex2.c"), "-m", 40, "-n", 40, "-ksp_rtol", 1e-12, "-ksp_view_solution"]

        def solution(*options):
            out = self.succeeds(*command, *options).out
            return out, [float(line.split()[0]) for line in out.splitlines() if re.match(r"[-\d]", line)]

        _, plain = solution("-ksp_type", "cg")
        out, ours = solution("-dll_append", LIBRARY, "-ksp_type", "rpipecg", "-ksp_rpipe_fail", "1@20",
                             "-ksp_rpipe_monitor")
        self.assertIn("1 rank lost at iteration 20; reconstruct", out)
        self.assertEqual(len(ours), 1600)
        self.assertLess(max(abs(a - b) for a, b in zip(ours, plain)), 1e-9)

    def test_a_complex_hermitian_matrix(self):
        if not COMPLEX:
            self.skipTest("PETSc's scalars are real")
        for method in METHODS:
            report = self.solve(mpiexec(3), matrix("mhd1280b"), "-ksp_type", method, "-ksp_rpipe_fail", "1@15")
            self.assertEqual(report["failures"], 1)
