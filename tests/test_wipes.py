"""Recovery from wiped ranks. Each solve is checked by its own b - Ax, and against the same solve with no failure."""
from harness import METHODS, PAPER_MATRICES, Case, matrix, thorough

PRECONDITIONERS = (
    "-pc_type none", "-pc_type jacobi", "-pc_type jacobi -pc_jacobi_type rowmax", "-pc_type pbjacobi",
    "-pc_type vpbjacobi -variable_blocks", "-pc_type bjacobi -sub_pc_type icc", "-pc_type bjacobi -sub_pc_type ilu",
    "-pc_type bjacobi -sub_pc_type cholesky", "-pc_type sor", "-pc_type asm -pc_asm_type basic -sub_pc_type icc",
    "-pc_type gamg", "-shell_pc", "-pc_type bjacobi -sub_pc_type icc -pmat_shift 0.5")


class Wipes(Case):
    def survive(self, problems, failures, ranks=4, methods=METHODS):
        """failures(iterations) lists values of -ksp_rpipe_fail. Returns each result, with its undisturbed twin."""
        clean = self.cases(ranks, [f"-ksp_type {method} {problem}" for problem in problems for method in methods])
        pairs = [(twin, fail) for twin in clean for fail in failures(twin["iterations"])]
        results = self.cases(ranks, [f"{twin['case']} -ksp_rpipe_fail {fail}" for twin, fail in pairs], limit=900)
        for result, (twin, fail) in zip(results, pairs):
            result["twin"] = twin
            self.assertEqual(result["reason"], "CONVERGED_RTOL", result)
            self.assertLessEqual(result["residual"], 1.1e-8, result)
            self.assertLessEqual(result["iterations"] - twin["iterations"], max(5, 0.03 * twin["iterations"]), result)
            self.assertEqual([recovery["ranks"] for recovery in result["recoveries"]],
                             [event.count("+") + 1 for event in fail.split(",")], result)
        return results

    def assert_strategy(self, results, strategy, why=""):
        for result in results:
            for recovery in result["recoveries"]:
                self.assertEqual(recovery["strategy"], strategy, result)
                self.assertIn(why, recovery["why"], result)

    @staticmethod
    def all_stages(iterations):
        stages = [0, 1, 49, 50, 51] + [iterations * percent // 100 for percent in (10, 50, 90, 99)]
        return [f"{index % 4}@{stage}" for index, stage in enumerate(stages) if stage < iterations]

    def test_every_stage_of_a_solve(self):
        self.survive(["-n 40 -random -variation 0.02", f"-f {matrix('494_bus')}"], self.all_stages)

    def test_halfway_through_a_paper_matrix(self):
        results = self.survive([f"-f {matrix('s1rmq4m1')}"], lambda iterations: [f"0@{iterations // 2}"])
        self.assert_strategy(results, "reconstruct")

    @thorough
    def test_every_stage_of_the_paper_matrices(self):
        self.survive([f"-f {matrix(name)}" for name in PAPER_MATRICES], self.all_stages)

    def test_any_preconditioner_is_inverted(self):
        results = self.survive([f"-n 32 -random -mat_block_size 2 {pc}" for pc in PRECONDITIONERS], lambda _: ["2@4"])
        self.assert_strategy(results, "reconstruct")

    @thorough
    def test_every_stage_with_every_preconditioner(self):
        self.survive([f"-f {matrix('nos3')} {pc}" for pc in PRECONDITIONERS], self.all_stages)

    def test_other_kinds_of_system(self):
        results = self.survive(["-mat_type baij -mat_block_size 3", "-mat_type sbaij",
                                "-mat_type sbaij -mat_block_size 2",
                                "-mat_type sell -n 20", "-mat_type sell -n 21 -empty_rank 2",
                                "-mat_type sell -n 20 -mat_block_size 2", "-mat_type aijsell -n 20",
                                "-empty_rank 0", "-empty_rank 1", "-ksp_initial_guess_nonzero",
                                "-rpipe_local_pc_factor_mat_solver_type petsc -rpipe_local_pc_type lu",
                                "-rpipe_local_pc_type sor", "-ksp_rpipe_replace_every 0"], lambda _: ["1@14"])
        self.assert_strategy(results, "reconstruct")
        self.survive(["-neumann -random", "-negate", "-zero_rows -zero_boundary"], lambda _: ["0@14", "3@30"])

    def test_several_ranks_together_and_again(self):
        results = self.survive(["-n 40 -ksp_rpipe_copies 3"], lambda _: ["1+2@12", "0+2+4@12", "3+4+0@12"], ranks=5)
        results += self.survive(["-ksp_rpipe_copies 4"], lambda _: ["0+1+3+4@12"], ranks=5)
        self.assert_strategy(results, "reconstruct")
        self.survive(["-n 40"], lambda _: [",".join(f"{i % 5}@{i // 2 * 3}" for i in range(40)), "0+2@12"], ranks=5)

    def test_rollback_ends_with_the_same_bits(self):
        problems = [f"-ksp_rpipe_recovery rollback -n 50 -random {pc}" for pc in ("", "-pc_type sor")]
        problems.append(f"-ksp_rpipe_recovery rollback -f {matrix('bcsstk14')} -ksp_rtol 1e-11")
        results = self.survive(problems, lambda n: ["0@0", "1@49", "2@50,3@51", f"1@{n // 2}", f"3@{n}"])
        self.assert_strategy(results, "rollback")
        for result in results:
            self.assertEqual(result["bits"], result["twin"]["bits"], result)

    def test_rollback_is_the_fallback_and_says_why(self):
        for problem, why in {
            "-shell_matrix": "does not store its entries",
            "-rpipe_local_pc_type none -rpipe_local_ksp_max_it 2": "block of A did not converge",
            "-rpipe_local_pc_type none -rpipe_local_ksp_rtol 1e-3": "failed its check",
        }.items():
            self.assert_strategy(self.survive([problem], lambda _: ["1@14"], ranks=2), "rollback", why)
        large = self.survive(["-n 1000 -variation 40"], lambda _: ["1@4"], ranks=2, methods=["rpipecg"])
        self.assert_strategy(large, "rollback", "cost more")

    def test_a_loss_beyond_the_copies_is_never_convergence(self):
        cases = [(4, "-ksp_rpipe_fail 1+2@9"), (4, "-ksp_rpipe_fail 1+2@9 -ksp_rpipe_recovery rollback"),
                 (4, "-ksp_rpipe_fail 0+1+2+3@9 -ksp_rpipe_copies 3"), (4, "-ksp_rpipe_fail 1@9 -ksp_rpipe_copies 0"),
                 (1, "-ksp_rpipe_fail 0@9")]
        for ranks, options in cases:
            for result in self.cases(ranks, [f"-ksp_type {method} {options}" for method in METHODS]):
                self.assertEqual((result["reason"], result["remark"]),
                                 ("DIVERGED_BREAKDOWN", "more ranks were lost than the copies cover"), result)
