"""A relaunch of a whole simulation takes up its finished solves."""
import random
import shutil
import struct
from harness import METHODS, build_tutorial, launch, mpiexec, needs_in_place, program, thorough
from relaunching import BEFORE_THE_SOLVE, IN_THE_ASSEMBLY, IN_THE_SET_UP, PERIOD, ResumeCase

STEADY = ("-n", 24, "-mass", 1, "-steps", 40)  # from step 20 on, the systems differ only by rounding


class FastForward(ResumeCase):
    def assert_repeats_little(self, result, undisturbed, steps_left, steps):
        self.assertLessEqual(result["work"], steps_left * undisturbed["iterations"] / steps * 1.05 + 2 * PERIOD)

    def test_the_tables_of_decisions(self):
        self.succeeds(*mpiexec(1), program("decisions"))

    def test_a_death_anywhere(self):
        options = ("-local", "-changes", "-n", 30, "-steps", 10)
        undisturbed = self.step(*options)
        self.assertEqual((undisturbed["said"], self.files()), ([], []))
        for when in (BEFORE_THE_SOLVE, IN_THE_ASSEMBLY, IN_THE_SET_UP, 10, 70):
            with self.subTest(when):
                job = self.succeeds(*launch(2, "--restarts", 1, "--state-dir", "state"), program("stepper"), *options,
                                    "-die", f"0,10,{when}", "-malloc_dump")
                result = self.outcome(job)
                self.assert_same_run(result, undisturbed)
                self.assert_repeats_little(result, undisturbed, 1, 10)
                self.assert_no_leak(job)
                self.assertRegex("\n".join(result["said"]), r"^took up from state: [89] finished solves .*$")
                self.assertEqual(list((self.dir / "state").iterdir()), [])

    def test_each_method_norm_and_guess(self):
        for method, options in zip(METHODS, (
            ("-ksp_norm_type", "preconditioned", "-ksp_initial_guess_nonzero", "-pc_type", "gamg"),
            ("-ksp_norm_type", "natural", "-ksp_initial_guess_nonzero", "-ksp_converged_use_initial_residual_norm"),
            ("-ksp_norm_type", "none", "-ksp_max_it", 120, "-ksp_convergence_test", "skip"),
        )):
            with self.subTest(method):
                options = ("-local", "-n", 30, "-steps", 6, "-ksp_type", method, *options)
                undisturbed = self.step(*options, tolerance=1e-5)
                self.die(6, 3, *options)
                result = self.step(*options, tolerance=1e-5)
                self.assert_same_run(result, undisturbed)
                self.assertIn("5 finished solves", result["said"][0])

    def test_estimates_and_the_attainable_accuracy(self):
        for options in (("-ksp_compute_singularvalues", "ascii:/dev/null"), ("-ksp_rtol", 1e-17)):
            with self.subTest(options):
                options = ("-local", "-n", 30, "-steps", 3, *options)
                undisturbed = self.step(*options)
                plain = self.step(*options, "-ksp_type", "cg")
                self.assertAlmostEqual(undisturbed["conditions"], plain["conditions"], delta=plain["conditions"] / 20)
                self.assertTrue(plain["conditions"] or undisturbed["reasons"] != plain["reasons"], undisturbed)
                self.die(3, 110, *options)
                result = self.step(*options)
                self.assert_same_run(result, undisturbed)
                self.assertRegex(result["said"][0], "2 finished solves .*a solve at iteration 1")

    def test_a_new_preconditioner_gets_only_x(self):
        options = ("-local", "-n", 30, "-steps", 1, "-pc_type", "bjacobi")
        weak, strong = ("-sub_pc_type", "jacobi"), ("-sub_pc_type", "icc", "-sub_pc_factor_levels", 3)
        alone = self.step(*options, *strong)
        with self.subTest("after too many iterations"):
            self.fails(*self.stepper(*options, *weak, "-ksp_max_it", 100, "-ksp_error_if_not_converged"), saying="ITS")
            result = self.step(*options, *strong, "-ksp_max_it", 100)
            self.assertRegex(result["said"][0], "a starting point for 1 solve")
            self.assertTrue(0 < result["iterations"] < alone["iterations"], result)
        with self.subTest("a solution that passes"):
            self.fails(*self.stepper(*options, *weak, "-status", 1), saying="bits")
            result = self.step(*options, *strong)
            self.assertEqual((result["iterations"], result["work"], result["unconverged"]), (0, 0, 0))
        for needs in (("-ksp_norm_type", "none", "-ksp_max_it", 60, "-ksp_convergence_test", "skip"),
                      ("-ksp_compute_singularvalues", "ascii:/dev/null")):
            with self.subTest(needs):
                alone = self.step(*options, *needs, *strong)
                self.die(1, 55, *options, *needs, *weak)
                self.assert_same_run(self.step(*options, *needs, *strong), alone)
        self.assertEqual(self.files(), [])

    def test_a_singular_system_keeps_the_mean_of_todays_guess(self):
        line = "-ksp_rpipe_state_dir state -ksp_type rpipecg -singular -ksp_initial_guess_nonzero -guess"
        self.perturbed([f"{line} 3"])
        result, = self.perturbed([f"{line} 7"])
        self.assertEqual((result["work"], round(result["mean"], 9)), (0, 7))
        self.assertLessEqual(float(result["tolerances"]), 1)

    def test_one_host_after_another_is_lost_with_a_second_kill_between(self):
        options = ("-local", "-n", 20, "-steps", 4, "-ksp_rpipe_replace_every", 20, "-ksp_rtol", 1e-9)
        undisturbed = self.step(*options)
        self.die(4, 25, *options)
        self.lose_host_of(0)
        self.die(2, BEFORE_THE_SOLVE, *options, number=1)
        self.die(4, 25, *options, number=2)
        self.lose_host_of(1)
        result = self.step(*options)
        self.assert_same_run(result, undisturbed)
        self.assertRegex(result["said"][0], "3 finished solves .*, a solve at iteration 20; solves repeated: none")
        self.assertEqual(self.files(), [])

    def test_another_number_of_ranks(self):
        self.die(3, 60, "-n", 24, "-steps", 3)
        self.assertRegex(self.step("-n", 24, "-steps", 3, ranks=1)["said"][0], "2 finished solves .*iteration 50")
        self.assertEqual(self.files(), [])

    def test_each_rank_has_a_simulation_of_its_own(self):
        options = ("-self", "-n", 20, "-steps", 5)
        undisturbed = self.step(*options)
        self.die(5, BEFORE_THE_SOLVE, *options)
        result = self.step(*options)
        self.assert_same_run(result, undisturbed)
        self.assertEqual((len(result["said"]), self.files()), (1, []))

    def test_an_assembly_that_does_not_repeat_its_bits(self):
        for noise, taken in ((1e-15, "35 finished solves .*, a solve at iteration 50;"), (1e-9, "a starting point")):
            with self.subTest(noise):
                undisturbed = self.step(*STEADY, "-noise", noise)
                self.die(36, 70, *STEADY, "-noise", noise)
                self.die(36, 75, *STEADY, "-noise", noise, number=2)
                result = self.step(*STEADY, "-noise", noise, "-launch", 1)
                self.assertRegex(result["said"][0], f"{taken}.*repeated: none")
                self.assertLess(result["work"], undisturbed["work"] / 4)
                self.assertAlmostEqual(result["norm"] / undisturbed["norm"], 1, 7)

    def test_a_program_with_restart_files_of_its_own(self):
        for options in (("-local",), ("-local", "-projection"), ("-noise", 1e-15, "-projection")):
            with self.subTest(options):
                options = (*STEADY, "-save", 10, *options)
                undisturbed = self.step(*options)
                (self.dir / "restart").unlink()
                self.die(37, 70, *options)
                result = self.step(*options, "-launch", 1)
                (self.dir / "restart").unlink()
                self.assert_repeats_little(result, undisturbed, 4, 40)
                if "-local" in options:
                    self.assertEqual(result["bits"], undisturbed["bits"])
                self.assertEqual((len(result["said"]), self.files()), (1, []))

    def test_the_oldest_solves_make_way(self):
        undisturbed = self.step(*STEADY, "-local")
        for limit, taken in ((0.06, r"\d+ finished solves .*repeated: 2\d"), (0, "^[^(]*repeated: 3[3-5]")):
            with self.subTest(limit):
                options = (*STEADY, "-local", "-ksp_rpipe_state_limit", limit)
                self.die(36, 70, *options)
                self.die(10, 5, *options, number=1)  # the repeated solves must not push out the later ones
                for rank in (0, 1):
                    self.assertTrue(0.8e6 * limit <= self.stored_bytes(rank) <= 1e6 * limit, self.stored_bytes(rank))
                result = self.step(*options)
                self.assert_same_run(result, undisturbed)
                *full, summary = result["said"]
                self.assertEqual([line.split(",")[0] for line in full],
                                 ["the store in state is full at 0.06 MB a rank"] if limit else [])
                self.assertRegex(summary, taken)
                self.assertEqual(self.files(), [])
        self.fails(*self.stepper("-ksp_rpipe_state_limit", -5), saying="state_limit must be 0 or more .*not -5")

    def test_a_new_numbering_is_named(self):
        job = self.succeeds(*launch(2, "--restarts", 1, "--state-dir", "state"), program("stepper"), "-n", 20,
                            "-renumber", "-die", "0,9,5")
        result = self.outcome(job)
        self.assertLessEqual(result["worst"], 1.1e-8)
        self.assertRegex("\n".join(result["said"]), "^cannot use .*numbered differently.*SCOTCH_PTHREAD_NUMBER=1.*$")
        self.assertEqual(self.files(), [])

    def test_another_number_of_ranks_is_named_if_it_renumbers(self):
        self.die(3, 5, "-n", 12, "-steps", 3, "-renumber")
        result = self.step("-n", 12, "-steps", 3, "-renumber", "-launch", 1, ranks=1)
        self.assertRegex(result["said"][0], "numbered differently with 1 rank than with the 2 that stored them$")

    def test_solves_of_no_iteration_are_not_called_repeated(self):
        options = (*STEADY, "-local", "-ksp_initial_guess_nonzero")
        undisturbed = self.step(*options, "-ksp_converged_reason", ":reasons")
        self.assertIn("iterations 0", (self.dir / "reasons").read_text())
        self.die(40, BEFORE_THE_SOLVE, *options)
        result = self.step(*options, env={"RPIPE_RESTART": 1})
        self.assert_same_run(result, undisturbed)
        self.assertRegex("\n".join(result["said"]), "^took up .*repeated: none$")

    def test_slow_iterations_are_checkpointed_by_the_clock(self):
        for method, pc in (("rpipecg", "gamg"), ("r2pipecg", "jacobi")):
            with self.subTest(method):
                options = ("-local", "-n", 30, "-steps", 1, "-ksp_type", method, "-pc_type", pc, "-ksp_rtol", 1e-10)
                undisturbed = self.step(*options)
                self.die(1, 9, *options, "-nap", 0.2)
                self.lose_host_of(1)
                result = self.step(*options)
                self.assertRegex(result["said"][0], "a solve at iteration ([2-9]|10);")
                self.assert_same_run(result, undisturbed)

    @needs_in_place
    def test_a_recovery_in_place_leaves_nothing_behind(self):
        job = self.succeeds(*launch(2, "--spares", 1, "--restarts", 1, "--state-dir", "state"),
                            program("../examples/timestep"), "-ksp_rpipe_fail", "0@10/3",
                            "-ksp_rpipe_fail_mode", "kill", "-ksp_rpipe_monitor")
        self.assertIn("RPipe repair: rank 0 died", job.out)
        self.assertNotIn("RPipe:", job.err)
        self.assertEqual(self.files(), [])


class Tutorials(ResumeCase):
    """Unchanged programs, killed at 90% of their solves."""

    def check(self, binary, *options):
        solves, iterations, _ = self.unchanged(2, binary, *options)
        undisturbed, fatal = (self.dir / "result").read_bytes(), -(-9 * solves // 10)
        for iteration, loses_a_host in ((-1, False), (20, True)):
            with self.subTest(iteration):
                (self.dir / "result").unlink()
                self.unchanged(2, binary, *options, kill_at=(fatal, iteration))
                if loses_a_host:
                    self.lose_host_of(1)
                    self.unchanged(2, binary, *options, kill_at=(fatal // 2, -1))
                _, work, job = self.unchanged(2, binary, *options)
                self.assertRegex(job.err, rf"RPipe: took up from state: ({fatal - 2}|{fatal - 1}) finished solves")
                self.assertLessEqual(work, 1.2 * (solves - fatal + 1) * iterations / solves + 2 * PERIOD)
                self.assertEqual((self.dir / "result").read_bytes(), undisturbed)
                self.assertEqual(self.files(), [])

    def test_ts(self):
        self.check(build_tutorial("ex13.c", "ts"), "-da_grid_x", 40, "-da_grid_y", 40, "-ts_max_steps", 20,
                   "-pc_type", "jacobi", "-ksp_rtol", 1e-9, "-ts_view_solution", "binary:result")

    def test_snes(self):
        self.check(build_tutorial("ex5.c", "snes"), "-da_grid_x", 40, "-da_grid_y", 40, "-par", 6.8, "-pc_type",
                   "jacobi", "-snes_view_solution", "binary:result")


def checksum(data):
    """As share/doc/state-files.md defines it."""
    def mix(total, word):
        total = (total ^ word) * 0x9e3779b97f4a7c15 % 2 ** 64
        return (total << 29 | total >> 35) % 2 ** 64

    words = struct.unpack(f"={len(data) // 8}Q", data)
    whole, lanes, total = len(words) // 8 * 8, [0] * 8, mix(0, len(data))
    for k, word in enumerate(words[:whole]):
        lanes[k % 8] = mix(lanes[k % 8], word)
    for lane, word in zip(lanes, words[whole:] + (0,) * 8):
        total = mix(mix(total, lane), word)
    return total


def forge(data, change):
    """Changes the numbers in each record of a state file, and makes its checksums fit."""
    data, offset = bytearray(data), 0
    while data[offset:offset + 7] == b"RPIPEST":
        start = offset + 448
        at, end = start, start + struct.unpack_from("=q", data, offset + 32)[0]
        while at < end:
            length = struct.unpack_from("=q", data, at)[0]
            for place in range(at + 32, at + 80, 8) if at == start else range(at + 8, at + 8 + length, 8):
                struct.pack_into("=d", data, place, change(struct.unpack_from("=d", data, place)[0], at == start))
            at += 8 + -(-length // 8) * 8
        struct.pack_into("=Q", data, offset + 24, checksum(data[start:end]))
        struct.pack_into("=Q", data, offset + 16, checksum(data[offset + 24:start]))
        offset = end
    return data


class Properties(ResumeCase):
    COUNT, SEED = 120, 1

    def spoil(self, pick, directory, how, amount):
        for path in directory.glob("*/*"):
            data = bytearray(path.read_bytes())
            if how == "bytes":
                for _ in range(max(1, int(amount * len(data)))):
                    data[pick.randrange(len(data))] ^= 1 << pick.randrange(8)
            elif how == "forged vectors":
                data = forge(data, lambda x, scalar: x if scalar else x * (1 + amount * pick.uniform(-1, 1)))
            elif how == "forged norms":
                data = forge(data, lambda x, scalar: x / amount if scalar else x)
            path.write_bytes(data)

    def test_the_answer_always_meets_todays_tolerance(self):
        pick, cases = random.Random(self.SEED), []
        for number in range(self.COUNT):
            rtol, amount = 10 ** pick.uniform(-11, -4), pick.choice([2.3e-16, 1] + [10 ** pick.uniform(-15, 0)] * 8)
            how = pick.choice(["a", "b", "tolerance", "bytes", "forged vectors", "forged norms"])
            line = (f"-ksp_rpipe_state_dir state{number} -ksp_type {pick.choice(METHODS)} -ksp_rpipe_replace_every 10"
                    f" -ksp_norm_type {pick.choice(['preconditioned', 'unpreconditioned', 'natural'])}"
                    f" -ksp_initial_guess_nonzero {pick.randrange(2)}")
            stored = pick.choice(["", "", f"-ksp_max_it {pick.randrange(12, 70)}"])
            today = rtol * pick.choice([1 + amount, max(1 - amount, 0.01)]) if how == "tolerance" else rtol
            cases.append((how, amount, f"{line} -ksp_rtol {rtol!r} {stored}",
                          f"{line} -ksp_rtol {today!r}" + (f" -change_{how} {amount!r}" if how in "ab" else "")))
        self.perturbed([case[2] for case in cases])
        for number, (how, amount, *_) in enumerate(cases):
            self.spoil(pick, self.dir / f"state{number}", how, amount)
        results = self.perturbed([case[3] for case in cases])
        for case, result in zip(cases, results):
            self.assertEqual(result["reason"], "CONVERGED_RTOL", (case, result))
            self.assertLessEqual(float(result["tolerances"]), 1.01, (case, result))
        # Each way of changing must have led both to stored data being used and to iterations being done.
        for how in ("a", "b", "tolerance", "forged vectors", "forged norms"):
            of_kind = [result for case, result in zip(cases, results) if case[0] == how]
            self.assertTrue(any(result["work"] == 0 for result in of_kind), how)
            self.assertTrue(any(0 < result["work"] < result["iterations"] for result in of_kind), how)


@thorough
class Campaigns(Properties):
    COUNT, SEED = 600, 2

    def twenty_times(self, ranks, *command, kill_at):
        for _ in range(20):
            self.unchanged(ranks, *command, kill_at=kill_at)
            self.assertRegex(self.unchanged(ranks, *command)[2].err, "RPipe: took up from state: .*repeated: none")
            self.assertEqual(self.files(), [])
            shutil.rmtree(self.dir / "state")

    def test_a_parallel_assembly(self):
        self.twenty_times(4, program("stepper"), "-n", 12, "-steps", 2, "-ksp_rpipe_replace_every", 10, kill_at=(2, 15))
