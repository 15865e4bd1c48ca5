"""Whatever works with cg works with ours. PETSc's own solver gives the right value in each test."""
import re
import statistics
from concurrent.futures import ThreadPoolExecutor
from harness import (COMPLEX, LIBRARY, METHODS, PETSC_CONF, SOLVE, Case, build_tutorial, matrix, mpiexec,
                     needs_in_place, launch, thorough)

SMALL = ("494_bus", "nos1", "nos3", "nos7", "bcsstk03", "gr_30_30", "Trefethen_2000")
LARGE = ("bcsstk14", "bcsstk16", "s1rmt3m1", "s1rmq4m1", "bcsstk18", "bcsstk17", "apache1")
YARDSTICK = {"rpipecg": "cg", "r2pipecg": "cg", "rpipecr": "cr"}


def converged(result):
    return result["reason"].startswith("CONVERGED")


class Comparison(Case):
    def beside(self, reference, problems, ranks=2, methods=METHODS):
        """Pairs of our result and the reference's, for each problem and method."""
        kinds = (reference, *methods)
        results = self.cases(ranks, [f"{problem} -ksp_type {kind}" for problem in problems for kind in kinds])
        return [(ours, results[start]) for start in range(0, len(results), len(kinds))
                for ours in results[start + 1:start + len(kinds)]]

    def tutorial(self, ranks, program, *options):
        return self.succeeds(*mpiexec(ranks), program, "-dll_append", LIBRARY, *options).out


class Sweep(Comparison):
    def in_two_jobs(self, lines):
        results = [None] * len(lines)
        with ThreadPoolExecutor() as pool:
            results[::2], results[1::2] = pool.map(lambda half: self.cases(1, half, limit=1800),
                                                   (lines[::2], lines[1::2]))
        return results

    def sweep(self, names):
        # PETSc's cr has only the preconditioned norm.
        problems = [(f"-f {matrix(name)} -pc_type {pc} -ksp_norm_type {norm} -ksp_rtol {rtol}", rtol, kind)
                    for name in names for pc in ("jacobi", "icc") for rtol in (1e-8, 1e-12)
                    for norm, kind in (("unpreconditioned", "cg"), ("preconditioned", "cg"), ("preconditioned", "cr"))]
        plain = self.in_two_jobs([f"{line} -ksp_type {kind}" for line, _, kind in problems])
        wanted = [(line, rtol, theirs, method) for (line, rtol, kind), theirs in zip(problems, plain)
                  if converged(theirs) for method in METHODS if YARDSTICK[method] == kind]
        results = self.in_two_jobs([f"{line} -ksp_type {method} -ksp_max_it 100000" for line, _, _, method in wanted])
        ratios = {method: [] for method in METHODS}
        for ours, (_, rtol, theirs, method) in zip(results, wanted):
            with self.subTest(ours["case"]):
                confirmed = rtol == 1e-8 and ours["reason"] == "CONVERGED_RTOL"
                self.assertTrue(converged(ours), (ours, theirs))
                self.assertLessEqual(ours["residual"], max(rtol, 10 * theirs["residual"]), (ours, theirs))
                self.assertLessEqual(ours["iterations"], 1.3 * theirs["iterations"] + 5 if confirmed else
                                     2 * theirs["iterations"], (ours, theirs))
            ratios[method].append(ours["iterations"] / theirs["iterations"])
        return ratios

    def test_small_hard_matrices(self):
        self.sweep(SMALL)

    @thorough
    def test_the_sweep_of_every_definite_matrix(self):
        for method, ratios in self.sweep(SMALL + LARGE).items():
            print(f"{method}: {len(ratios)} solves, median {statistics.median(ratios):.3f}, worst {max(ratios):.2f}")
            self.assertLessEqual(statistics.median(ratios), 1.02, method)

    def test_easy_systems_stay_pipelined_and_replace_on_schedule(self):
        problems = ["-n 120 -random", "-n 120 -pc_type bjacobi -sub_pc_type icc", "-n 120 -pc_type gamg",
                    f"-f {matrix('s1rmt3m1')}"]
        for ours, cg in self.beside("cg", problems, methods=("rpipecg", "rpipecr")):
            self.assertIn("pipelined", ours["method"], ours)
            self.assertLessEqual(ours["replacements"], ours["iterations"] // 50 + 1, ours)


class Floor(Comparison):
    def test_the_attainable_accuracy_is_convergence_with_the_true_norm(self):
        problems = ["-n 60 -ksp_rtol 1e-15", "-n 60 -ksp_rtol 1e-30", f"-f {matrix('nos7')}"]
        for (ours, cg), rows in zip(self.beside("cg", problems), [3600] * 6 + [729] * 3):
            self.assertEqual(ours["reason"], "CONVERGED_HAPPY_BREAKDOWN", ours)
            self.assertIn("accuracy that can be attained", ours["remark"])
            self.assertAlmostEqual(ours["norm"] / rows ** 0.5 / ours["residual"], 1, delta=0.2, msg=ours)
            self.assertLessEqual(ours["residual"], 2 * cg["residual"], (ours, cg))

    def test_a_time_stepper_at_its_steady_state(self):
        steady = "-solves 6 -ksp_rtol 1e-5 -ksp_initial_guess_nonzero -ksp_converged_use_initial_residual_norm"
        for ours, cg in self.beside("cg", [f"{steady} -ksp_error_if_not_converged"]):
            self.assertEqual((cg["reason"], ours["reason"]), ("CONVERGED_RTOL", "CONVERGED_HAPPY_BREAKDOWN"), ours)
            self.assertLessEqual(ours["iterations"], 1.5 * cg["iterations"], (ours, cg))
            self.assertLessEqual(ours["residual"], 2 * cg["residual"], (ours, cg))

    def test_a_system_with_no_solution_is_neither_converged_nor_nonsymmetric(self):
        problems = [f"-neumann -random -inconsistent {share} {hidden} -ksp_max_it 1500 {strict}"
                    for share in (1, 1e-2) for hidden in ("", "-hide_null_space")
                    for strict in ("", "-ksp_rpipe_strict")]
        for ours, _ in self.beside("cg", problems):
            self.assertRegex(ours["reason"], "DIVERGED_(?!NONSYMMETRIC)", ours)
            self.assertNotIn("symmetric", ours["remark"], ours)

    def test_rpipe_solve_is_strict_unless_told_otherwise(self):
        command = [*mpiexec(2), SOLVE, "-poisson", 12, "-b", "random", "-ksp_rtol", 1e-17]
        self.fails(*command, saying="DIVERGED_BREAKDOWN")
        out = self.succeeds(*command, "-ksp_rpipe_strict", 0, "-ksp_view", "-ksp_rpipe_monitor").out
        for expected in ("CONVERGED_HAPPY_BREAKDOWN", "RPipe stop: the tolerance is below", "stopped because the tol"):
            self.assertIn(expected, out)


class Inexact(Comparison):
    def assert_like_cg(self, pairs):
        for ours, cg in pairs:
            self.assertTrue(converged(cg) and converged(ours), (ours, cg))
            self.assertIn("plain", ours["method"], ours)
            self.assertLessEqual(ours["iterations"], 1.5 * cg["iterations"], (ours, cg))
            self.assertLessEqual(ours["residual"], max(1e-8, 10 * cg["residual"]), (ours, cg))

    def test_a_slight_asymmetry(self):
        self.assert_like_cg(self.beside("cg", ["-n 80 -random -skew 1e-4", "-n 80 -skew 1e-3"]))

    def test_multigrid_with_cg_as_its_smoother(self):
        system = "-n 80 -random -pc_type gamg -mg_levels_ksp_type cg -ksp_max_it 99"
        self.assert_like_cg(self.beside("cg", [system, f"{system} -ksp_norm_type natural"]))

    def test_zeroed_rows_under_hypre(self):
        if "PETSC_HAVE_HYPRE " not in PETSC_CONF:
            self.skipTest("this PETSc has no hypre")
        self.assert_like_cg(self.beside("cg", ["-n 80 -zero_rows -pc_type hypre -ksp_norm_type preconditioned"]))

    def test_an_asymmetry_explains_a_failure(self):
        for ours, cg in self.beside("cg", [f"-f {matrix('orsirr_1')} -ksp_max_it 1000",
                                           "-n 80 -pc_type sor -pc_sor_local_forward -ksp_max_it 500"]):
            self.assertFalse(converged(cg) or converged(ours), (ours, cg))
            self.assertRegex(ours["reason"], "DIVERGED_(NONSYMMETRIC|ITS)", ours)
            self.assertIn("is not symmetric", ours["remark"], ours)

    def test_newton_with_a_product_by_differences(self):
        def newton(kind):
            out = self.tutorial(2, build_tutorial("ex5.c", "snes"), "-da_refine", 6, "-snes_mf_operator", "-ksp_type",
                                kind, "-snes_converged_reason", "-ksp_converged_reason")
            self.assertIn("Nonlinear solve converged due to CONVERGED_FNORM_RELATIVE", out)
            *linear, steps = map(int, re.findall(r"iterations (\d+)", out))
            return steps, sum(linear)

        steps, iterations = newton("cg")
        for method in METHODS:
            ours = newton(method)
            self.assertEqual(ours[0], steps, method)
            self.assertLessEqual(ours[1], 1.5 * iterations, method)

    def test_safer_steps_are_protected_and_roll_back_to_the_same_bits(self):
        problems = [f"-f {matrix('bcsstk03')} -pc_type bjacobi -sub_pc_type icc -ksp_rtol 1e-10", "-n 80 -skew 1e-4"]
        lines = [f"{problem} -ksp_type {method} -ksp_rpipe_recovery rollback"
                 for problem in problems for method in METHODS]
        clean = self.cases(2, lines)
        pairs = [(twin, at) for twin in clean for at in (twin["since"], twin["since"] + 1, twin["iterations"] - 1)]
        for ours, (twin, _) in zip(self.cases(2, [f"{twin['case']} -ksp_rpipe_fail 1@{at}" for twin, at in pairs]),
                                   pairs):
            self.assertIn("plain", ours["method"], ours)
            self.assertLessEqual(ours["residual"], 1.1e-8, ours)
            self.assertEqual((len(ours["recoveries"]), ours["bits"]), (1, twin["bits"]), (ours, twin))

    @needs_in_place
    def test_safer_steps_outlive_a_kill_and_show_in_the_view(self):
        for method in METHODS:
            report = self.solve(launch(3, "--spares", 1), matrix("nos1"), "-ksp_type", method, "-ksp_view",
                                "-ksp_rpipe_fail", "1@20,0@320", "-ksp_rpipe_fail_mode", "kill")
            self.assertEqual(report["failures"], 2)
            self.assertIn("(plain steps send no copies)", report["out"])
            self.assertRegex(report["out"], r"took the safer steps of plain C. from iteration \d+")


class Spectrum(Comparison):
    def test_condition_estimates_with_and_without_a_failure(self):
        systems = ["-n 60 -random", "-n 60 -random -negate", "-n 60 -random -pc_type gamg", "-n 60 -ksp_rtol 1e-15",
                   *(f"-f {matrix(name)}" for name in ("494_bus", "nos1", "nos3", "bcsstk03", "bcsstk14"))]
        failures = ("", "-ksp_rpipe_fail 0@4,1@70", "-ksp_rpipe_fail 0@4,1@70 -ksp_rpipe_recovery rollback")
        for ours, cg in self.beside("cg", [f"{system} -condition {fail}" for system in systems for fail in failures]):
            self.assertAlmostEqual(ours["largest"] / cg["largest"], 1, delta=0.01, msg=(ours, cg))
            self.assertAlmostEqual(ours["smallest"] / cg["smallest"], 1, delta=0.04, msg=(ours, cg))

    def test_as_chebyshevs_estimator(self):
        def outcome(kind):
            out = self.tutorial(2, build_tutorial("ex2.c"), "-m", 80, "-n", 80, "-pc_type", "gamg",
                                "-pc_gamg_use_sa_esteig", 0, "-mg_levels_esteig_ksp_type", kind)
            error, iterations = re.search(r"Norm of error (\S+) iterations (\d+)", out).groups()
            return f"{float(error):.2e}", iterations

        self.assertEqual([outcome(method) for method in METHODS], [outcome("cg")] * 3)

    @needs_in_place
    def test_the_monitor_across_a_kill(self):
        def last(kind, *options):
            out = self.solve(launch(3, "--spares", 1), 16, "-ksp_type", kind, "-ksp_monitor_singular_value",
                             *options)["out"]
            return float(re.findall(r"max/min (\S+)", out)[-1])

        cg = last("cg")
        for method in METHODS:
            ours = last(method, "-ksp_rpipe_fail", "0@9,1@19", "-ksp_rpipe_fail_mode", "kill")
            self.assertAlmostEqual(ours / cg, 1, delta=0.01)


class Offers(Comparison):
    def test_a_trust_region(self):
        if COMPLEX:
            self.skipTest("stcg is for real scalars")
        problems = [f"-pc_type none -random {options}" for options in
                    ("-radius 1", "-radius 8", "-radius 1e6", "-radius 8 -ksp_rpipe_fail 1@3")]
        for ours, stcg in self.beside("stcg", problems):
            self.assertRegex(ours["reason"], "RTOL" if "RTOL" in stcg["reason"] else "STEP_LENGTH", (ours, stcg))
            for measure in ("length", "objective", "iterations"):
                self.assertAlmostEqual(ours[measure] / stcg[measure], 1, delta=1e-6, msg=(ours, stcg))

    def test_options_of_cg_are_taken_or_refused_by_name(self):
        command = [*mpiexec(2), SOLVE, "-poisson", 6, "-ksp_cg_single_reduction", "-ksp_cg_type"]
        self.assertNotIn("ksp_cg", self.succeeds(*command, "hermitian").err)
        if COMPLEX:
            self.fails(*command, "symmetric", saying="-ksp_cg_type symmetric: rpipecg solves Hermitian systems only")
        else:
            self.succeeds(*command, "symmetric")

    def test_around_bddc(self):
        def iterations(kind):
            out = self.tutorial(2, build_tutorial("ex71.c"), "-pde_type", "Elasticity", "-dim", 2, "-cells", "12,12",
                                "-pc_type", "bddc", "-ksp_type", kind, "-ksp_rtol", 1e-8, "-ksp_converged_reason")
            return int(re.search(r"CONVERGED_RTOL iterations (\d+)", out).group(1))

        cg = iterations("cg")
        self.assertGreater(cg, 3)
        for method in METHODS:
            self.assertLessEqual(iterations(method), cg + 2, method)
