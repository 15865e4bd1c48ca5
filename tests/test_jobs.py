"""Whose state is whose, and what a job is told about its protection."""
from harness import KILL, LIBRARY, build_tutorial, launch, mpiexec, program, thorough
from relaunching import BEFORE_THE_SOLVE, ResumeCase

SMALL = ("-local", "-n", 16, "-steps", 4, "-ksp_rpipe_replace_every", 10)


class JobCase(ResumeCase):
    def sweep(self, ranks, at_once):
        """Twenty jobs that share their first solve, and differ by as little as 1e-9 after it. Every other one dies."""
        def run(jobs, *more):
            ended = []
            for first in range(0, len(jobs), at_once):
                started = [self.start(*self.stepper(*job, *more, ranks=ranks)) for job in jobs[first:first + at_once]]
                ended += [job.finish() for job in started]
            return ended

        jobs = [(*SMALL, "-power", repr(1 + k * (1e-9 if k < 10 else 1e-5))) for k in range(20)]
        alone = [self.outcome(job) for job in run(jobs, "-ksp_rpipe_state_dir", "")]
        self.assertEqual(len({result["bits"] for result in alone}), 20)
        first = run([job + ("-die", "0,4,25") * (k % 2 == 0) for k, job in enumerate(jobs)])
        self.assertEqual([job.status != 0 for job in first], [True, False] * 10)
        self.assertIn("other jobs had done the same", first[-1].err)
        for job, undisturbed in zip(first[1::2], alone[1::2]):
            self.assert_same_run(self.outcome(job), undisturbed)
        for job, undisturbed in zip(run(jobs[::2]), alone[::2]):
            result = self.outcome(job)
            self.assert_same_run(result, undisturbed)
            self.assertRegex(result["said"][0], "3 finished solves .*, a solve at iteration .*repeated: none")
            self.assertLess(result["work"], undisturbed["work"] / 4)
        self.assertEqual(self.files(), [])


@thorough
class Sweeps(JobCase):
    def test_twenty_jobs_of_two_ranks(self):
        self.sweep(2, 1)


class Jobs(JobCase):
    def test_twenty_jobs_share_a_directory(self):
        self.sweep(1, 4)

    def test_a_name_makes_one_job_of_other_commands(self):
        name = "a long name " * 8
        self.die(4, 5, *SMALL, "-rpipe_job", name + "1")
        before = self.files()
        result = self.step(*SMALL, env={"RPIPE_JOB_NAME": name + "2"})
        self.assertRegex("\n".join(result["said"]), "^took up .*3 finished solves .*their files stay$")
        self.assertEqual(self.files(), before)
        result = self.step(*SMALL, "-steps", 5, "-rpipe_job", name + "1", env={"RPIPE_JOB_NAME": "ignored"})
        self.assertRegex(result["said"][0], "3 finished solves .*repeated: none")
        self.assertEqual(self.files(), [])
        self.fails(*self.stepper(*SMALL, "-rpipe_job"), saying="-rpipe_job needs a name")

    def test_what_else_tells_jobs_apart(self):
        self.die(4, 5, *SMALL, ranks=1)
        before = self.files()
        (self.dir / "elsewhere").mkdir()
        for prefix in (("env", "SLURM_ARRAY_TASK_ID=2"), ("env", "PETSC_OPTIONS=-mass 20"), ("env", "-C", "elsewhere")):
            with self.subTest(prefix):
                job = self.succeeds(*prefix, *self.stepper(*SMALL, "-ksp_rpipe_state_dir", self.dir / "state", ranks=1))
                self.assertIn("their files stay", job.err)
                self.assertEqual(self.files(), before)

    def test_a_requeued_job_says_that_it_found_nothing(self):
        self.die(2, BEFORE_THE_SOLVE, *SMALL, "-mass", 1, ranks=1)
        result = self.step(*SMALL, ranks=1, env={"SLURM_RESTART_COUNT": 1})
        self.assertEqual(result["said"][0], "found nothing to take up in state; solving from the start")

    def test_a_job_that_was_not_protected_is_told_once(self):
        option, program_alone = ("-ksp_rpipe_state_dir", "state"), build_tutorial("ex2.c")
        (self.dir / "options").write_text(" ".join(option))
        launcher = launch(2, "--restarts", 1, "--state-dir", "state")
        for warnings, *command in (
            (1, *launcher, program_alone),
            (0, *launcher, program_alone, "-ksp_type", "rpipecg"),
            (1, *launcher, program("stepper"), *SMALL, "-ksp_type", "cg"),
            (1, *mpiexec(2), program_alone, "-dll_append", LIBRARY, "-options_file", "options"),
            (0, *mpiexec(2), program_alone, "-dll_append", LIBRARY),
            (1, *mpiexec(2), "env", f"LD_PRELOAD={LIBRARY}", "sh", "-c", '"$@"; true', "-", program_alone, *option),
        ):
            with self.subTest(command):
                job = self.succeeds(*command)
                self.assertEqual(job.err.count("this job was not protected: no RPipe solver ran"), warnings, job)


class SolvesAndPoints(ResumeCase):
    OPTIONS = ("-local", "-n", 16, "-mass", 1, "-steps", 40, "-projection", "-points", "-rpipe_restart_every", 4,
               "-ksp_rpipe_replace_every", 10)

    def test_the_set_up_and_the_solves_since_the_point_are_taken_up(self):
        options = (*self.OPTIONS, "-rpipe_job", "heat")
        undisturbed = self.step(*options)
        self.die(36, 25, *options)
        stored = sum(path.read_bytes().count(b"RPIPEST") for path in self.dir.glob("state/rank-0/*.solutions")) // 2
        self.assertEqual(stored, 1 + 7)  # the set-up, and the steps since the older point
        result = self.step(*options, *KILL, "1@5")  # no drill kills a job that has been restored
        self.assertEqual((result["bits"], self.files()), (undisturbed["bits"], []))
        self.assertRegex(result["said"][-1], "^took up .* 4 finished solves .*iteration 20; solves repeated: none$")

    def test_a_rerun_that_passes_over_a_point_removes_nothing(self):
        undisturbed = self.step(*self.OPTIONS)
        self.die(36, 25, *self.OPTIONS)
        before = self.files()
        result = self.step(*self.OPTIONS)
        self.assertEqual((result["bits"], self.files()), (undisturbed["bits"], before))
        self.assertRegex(result["said"][-1], "^took up .* 8 finished solves .*iteration 20; solves repeated: 28")

    def test_the_simulations_of_a_relaunched_script_stay_apart(self):
        script = {"RPIPE_JOB": "one launcher", "RPIPE_JOB_NAME": "cases"}
        first, second = (*self.OPTIONS, "-power", 1), (*self.OPTIONS, "-power", 1.00001)
        alone = self.step(*first, env=script)
        self.die(36, 25, *second, env=script)
        before = self.files()
        result = self.step(*first, env={**script, "RPIPE_RESTART": 1})
        self.assertEqual((result["bits"], self.files()), (alone["bits"], before))
        result = self.step(*second, env={**script, "RPIPE_RESTART": 1})
        self.assertRegex(result["said"][-1], " 4 finished solves .*repeated: none$")
        self.assertEqual(self.files(), [])
