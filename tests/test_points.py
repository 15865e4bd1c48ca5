"""Restart points: what a later launch takes, what it refuses, and what it does when files are damaged."""
import json
import os
import re
import shutil
import struct
from harness import (BUILD, COMPLEX, KILL, PETSC_CONF, ROOT, Case, build_tutorial, launch, mpiexec, needs_in_place,
                     program, thorough)

RELAUNCHING = ("--restarts", 1, "--state-dir", "state")
TRAJECTORY = ("-ts_save_trajectory", "-ts_trajectory_type", "rpipe")
HEADER = 176


def reports(job):
    return sorted((json.loads(line) for line in re.findall(r"^{.*", job.out, re.M)), key=lambda report: report["rank"])


class PointCase(Case):
    """Unless told otherwise, a job has 20 steps and a point every 5, and dies in step 12."""
    answers = {}

    def command(self, ranks, options, job="one"):
        return (*mpiexec(ranks), program("looping"), "-ksp_rpipe_state_dir", "state", "-rpipe_restart_every", 5,
                *(("-rpipe_job", job) if job else ()), *options.split())

    def undisturbed(self, options="", ranks=1):
        if (options, ranks) not in self.answers:
            job = self.succeeds(*mpiexec(ranks), program("looping"), *options.split())
            self.answers[options, ranks] = [report["bits"] for report in reports(job)]
        return self.answers[options, ranks]

    def die(self, options="", ranks=2, step=12, job="one"):
        dead = self.start(*self.command(ranks, f"{options} -die {step}", job)).finish()
        self.assertNotEqual(dead.status, 0, dead)
        self.assertEqual(reports(dead), [], dead)
        return dead

    def goes_on(self, step, bits, options="", ranks=2, job="one"):
        done = self.succeeds(*self.command(ranks, f"{options} -malloc_dump", job))
        self.assertEqual([(report["from"], report["restored"], report["bits"]) for report in reports(done)],
                         [(step, step > 0, each) for each in bits], done)
        self.assert_no_leak(done)
        return done

    def is_refused(self, options, saying, ranks=2):
        before = {path: path.read_bytes() for path in self.files()}
        self.fails(*self.command(ranks, options), saying=f"cannot go on from its restart point after step 10.*{saying}")
        self.assertEqual({path: path.read_bytes() for path in self.files()}, before)

    def files(self, pattern="*.point"):
        return sorted(self.dir.glob(f"state/rank-*/{pattern}"))

    def file_of(self, after, part, writer):
        """By the documented header."""
        found = [path for path in self.files() if struct.unpack_from("2q", path.read_bytes(), 40) == (part, writer)
                 and struct.unpack_from("q", path.read_bytes(), 144) == (after + 1,)]
        self.assertEqual(len(found), 1)
        return found[0]


def flip(path, offset):
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)


class Points(PointCase):
    def test_a_relaunch_goes_on_from_the_latest_point_and_repeats_no_solve(self):
        options = "-solve -own -ghost -local"
        job = self.succeeds(*launch(2, *RELAUNCHING), program("looping"), *options.split(), "-rpipe_restart_every", 5,
                            "-die", 19)
        report, = reports(job)
        self.assertEqual((report["from"], [report["bits"]]), (15, self.undisturbed(options, 2)), job)
        self.assertRegex(job.err, r"going on from the restart point after step 15, stored in \S*state [\d.]+ s ago\n")
        self.assertRegex(job.err, r"4 finished solves .*repeated: none")
        self.assertNotIn("warning", job.err)
        self.assertEqual(self.files("*"), [])

    def test_the_buffered_output_of_skipped_steps_is_not_lost(self):
        self.die("-diary steps")
        self.goes_on(10, self.undisturbed(), "-diary steps")
        self.assertEqual((self.dir / "steps").read_text().split(), list(map(str, range(20))))

    def test_the_job_goes_on_with_other_ranks(self):
        for options, first, second, third in (("-grid -local", "-da_processors_x 2", 3, 1), ("-ghost", "", 1, 3)):
            with self.subTest(options):
                self.die(f"{options} {first}", step=7)
                self.assertIn("after step 5,", self.die(options, second).err)
                job = self.goes_on(10, self.undisturbed(options), options, third)
                self.assertIn(f"ago by {second} rank", job.err)

    def test_what_does_not_fit_is_refused_by_name_and_nothing_is_lost(self):
        self.die("-own")
        self.is_refused("-own -n 9", '"u" has 64 entries in the point and 81 in this launch')
        self.is_refused("", '"own" is kept in the point and not in this launch')
        self.is_refused("-own -backwards", 'the unknowns of "u" are numbered differently')
        self.is_refused("-own", '"own" differs from rank to rank', ranks=1)
        self.goes_on(10, self.undisturbed("-own", 2), "-own")

    def test_damage_falls_back_on_the_copy_then_the_older_point_then_the_start(self):
        self.die()
        self.assertEqual(len(self.files()), 8)
        damages = ((self.file_of(10, 1, 1), lambda path: flip(path, -9)),
                   (self.file_of(10, 1, 0), lambda path: os.truncate(path, HEADER + 100)),
                   (self.file_of(5, 0, 0), lambda path: flip(path, 144)), (self.file_of(5, 0, 1), os.remove))
        shutil.copytree(self.dir / "state", self.dir / "sound")
        for count, step, lines in (
            (1, 10, ["its values are corrupt", "using copies for 1 of the 2 parts of the restart point after step 10"]),
            (2, 5, ["it is truncated", "passing over the restart point after step 10: no sound copy is left of 1 "]),
            (4, 0, ["its header is corrupt", "passing over the restart point after step 5", "going on from the start"]),
        ):
            shutil.copytree(self.dir / "sound", self.dir / "state", dirs_exist_ok=True)
            for path, damage in damages[:count]:
                damage(path)
            job = self.goes_on(step, self.undisturbed())
            for line in lines:
                self.assertIn(line, job.err)
            self.assertEqual(self.files(), [])

    def test_only_the_same_job_takes_a_point(self):
        command = (*mpiexec(2), program("looping"), "-ksp_rpipe_state_dir", "state", "-rpipe_restart_every", 5,
                   "-die", 12)
        self.assertNotEqual(self.start(*command).finish().status, 0)
        left = self.files()
        rerun = self.succeeds(*command, env={"RPIPE_RESTART": 1, "RPIPE_JOB": "another launcher"})
        self.assertEqual(reports(rerun)[0]["from"], 0)
        name = re.search(r"not taking the restart point after step 10 .*; --job (\S+) would take it", rerun.err)[1]
        self.assertNotIn("restart point", self.goes_on(0, self.undisturbed(), job="other").err)
        self.assertEqual(self.files(), left)
        self.goes_on(10, self.undisturbed(), job=name)
        self.assertEqual(self.files(), [])

    def test_state_that_was_not_kept_gets_a_warning(self):
        self.die("-solve -unkept")
        self.assertRegex(self.succeeds(*self.command(2, "-solve -unkept")).err, "warning: .*not kept")

    def test_points_of_version_3_open(self):
        if COMPLEX or "USE_64BIT_INDICES 1" in PETSC_CONF:
            self.skipTest("they hold real numbers, and a step of 32 bits")
        for name, options, ranks in (("grid", "-grid -local", 1), ("ghost", "-ghost -own", 2)):
            shutil.copytree(ROOT / f"tests/data/points-v3-{name}", self.dir / "state", dirs_exist_ok=True)
            for path in (self.dir / "state", *(self.dir / "state").rglob("*")):
                path.chmod(0o700)
            self.goes_on(10, self.undisturbed(options, ranks), options, ranks)

    @needs_in_place
    def test_a_death_in_a_solve_is_recovered_in_place_and_a_later_one_costs_an_interval(self):
        """With one spare, the second death leaves fewer ranks, and the third is more than a copy covers."""
        command = (BUILD / "examples/timestep", "-n", 24, "-rpipe_restart_every", 2)
        undisturbed = self.succeeds(*mpiexec(1), *command)
        job = self.succeeds(*launch(3, "--spares", 1, *RELAUNCHING), *command, *KILL, "0@5/2,2@5/4,0+1@5/8", limit=120)
        self.assertEqual(len(re.findall("repair: rank", job.out)), 2, job)
        self.assertEqual(re.findall(r"going on from the restart point after step (\d+).*( by 2 ranks)", job.err),
                         [("6", " by 2 ranks")], job)
        self.assertNotIn("warning", job.err)
        norms = [float(re.search(r"step 10: \|u\| = (\S+)", run.out)[1]) for run in (undisturbed, job)]
        self.assertAlmostEqual(norms[0] / norms[1], 1, 8)
        self.assertEqual(self.files("*"), [])


@thorough
class MorePoints(PointCase):
    def test_the_clock_paces_them(self):
        dead = self.start(*mpiexec(2), program("looping"), "-ksp_rpipe_state_dir", "state", "-rpipe_job", "one",
                          "-steps", 400, "-nap", 0.01, "-die", 399).finish()
        job = self.succeeds(*self.command(2, "-steps 400"))
        self.assertGreater(reports(job)[0]["from"], 0, dead)
        self.assertEqual([reports(job)[0]["bits"]], self.undisturbed("-steps 400"))

    def test_storage_does_not_grow(self):
        sizes = []
        for steps in (100, 1000):
            self.start(*self.command(2, f"-solve -steps {steps} -status 3")).finish(240)
            sizes.append(sum(path.stat().st_size for path in self.files("*")))
            shutil.rmtree(self.dir / "state")
        self.assertTrue(0 < sizes[1] <= sizes[0], sizes)

    def test_a_host_is_lost_with_its_files_twice(self):
        for host in (1, 0):
            self.die("-own")
            shutil.rmtree(self.dir / f"state/rank-{host}")
        self.assertIn("using copies for 1 of", self.goes_on(10, self.undisturbed("-own", 2), "-own").err)

    def test_each_sub_communicator_has_its_own(self):
        self.die("-split -solve", ranks=4)
        bits = self.undisturbed("-split -solve", 4)
        self.assertNotEqual(*bits)
        self.goes_on(10, bits, "-split -solve", ranks=4)

    def test_a_sub_communicator_needs_a_job_of_the_same_size(self):
        self.die("-split")
        self.fails(*self.command(3, "-split"),
                   saying="of a sub-communicator in a job of 2 ranks, and this launch has 3")
        self.assertIn("has no restart point that this job can take", self.succeeds(*self.command(1, "-split")).err)

    def test_a_second_communicator_is_ignored(self):
        self.assertIn("does nothing on a second communicator", self.die("-stray").err)
        self.goes_on(10, self.undisturbed(), "-stray")

    def test_a_partition_that_nothing_vouches_for_is_refused(self):
        self.die("-ghost -flat -extra 8")
        self.is_refused("-ghost -flat -extra 8", '"u" has another partition', ranks=3)
        self.is_refused("-ghost -flat -extra 9", '"extra" has 8 bytes in the point and 9 in this launch')
        self.is_refused("-ghost -flat -extra 8 -local", '"local" is kept in this launch and not in the point')

    def test_a_relaunch_passes_over_what_does_not_fit(self):
        self.die()
        job = self.succeeds(*self.command(2, "-n 9"), env={"RPIPE_RESTART": 1})
        self.assertIn('passing over the restart point after step 10: "u" has 64 entries', job.err)
        self.assertEqual([reports(job)[0]["bits"]], self.undisturbed("-n 9"))

    def test_a_point_that_no_relaunch_could_take_displaces_none(self):
        dead = self.die("-extra 8 -late -rpipe_restart_every 2")
        self.assertEqual(dead.err.count('storing no restart point while "extra" is kept now and not at the first'), 1)
        self.goes_on(2, self.undisturbed(), "-extra 8 -late")

    def test_other_initial_values_get_a_warning(self):
        self.die()
        self.assertIn('warning: "u" had other initial values', self.goes_on(10, self.undisturbed(), "-flat").err)

    def test_bad_input(self):
        self.fails(*self.command(2, "-rpipe_restart_every 0"), saying="must be 1 or more, not 0")
        self.fails(*self.command(2, "-extra 8 -lopsided"), saying='"extra" is kept on rank 1 and not on rank 0')

    def test_a_directory_that_takes_nothing_costs_one_warning(self):
        (self.dir / "state").write_text("")
        self.assertEqual(self.goes_on(0, self.undisturbed()).err.count("warning: cannot store"), 1)

    def test_the_copies_cover_a_rank_that_cannot_write(self):
        (self.dir / "state").mkdir(0o700)
        (self.dir / "state/rank-1").write_text("")
        self.die()
        self.goes_on(10, self.undisturbed())


class Trajectories(Case):
    def integrate(self, lines):
        self.write_cases(lines)
        job = self.succeeds(*mpiexec(2), program("integrate"), limit=280)
        for result, said in zip(self.results_of(job, lines), job.err.split("case: ")[1:]):
            for key in ("bits", "steps", "rejections"):
                self.assertEqual(*result[key], result)
            yield {**result, "said": said}

    def same_bits(self, lines):
        for result in self.integrate(lines):
            self.assertEqual(result["from"], 7, result)

    def test_one_step_methods_end_with_the_same_bits(self):
        self.same_bits(["-ts_type beuler -tally", "-ts_type cn -ts_adapt_type basic -poststep",
                        "-explicit -ts_type rk -ts_rk_type 5dp", "-implicit -ts_type arkimex", "-ts_type rosw"])

    @thorough
    def test_every_one_step_method_ends_with_the_same_bits(self):
        self.same_bits([
            *(f"-explicit -ts_type {method}" for method in ("euler", "ssp", "rk", "rk -ts_rk_type 4", "rk -poststep")),
            *(f"-ts_type {method} -ts_adapt_type basic" for method in ("beuler", "theta", "theta -poststep")),
            "-ts_type theta", "-ts_type arkimex", "-ts_type arkimex -ts_arkimex_type l2 -poststep",
            "-implicit -ts_type arkimex -dae", "-ts_type rosw -ts_rosw_type ra3pw",
            "-explicit -ts_type rk -ts_dt 3 -ts_adapt_time_step_increase_delay 9 -ts_rtol 1e-7 -ts_atol 1e-7",
            "-ts_type cn -ts_max_time 0.52 -ts_exact_final_time interpolate", "-ts_type cn -ts_max_time 0.52"])

    @thorough
    def test_a_job_goes_on_with_another_method_or_time_step(self):
        """The last slope of the classical method is not the first of the next step, as that of 3bs is."""
        self.same_bits(["-explicit -ts_type rk -ts_adapt_type none -ts_rk_type 4 -change 3bs", "-ts_type cn -halve",
                        "-ts_type beuler -ts_monitor ascii:log::append"])

    def test_the_rest_is_declined_with_a_reason(self):
        cases = {"-ts_type bdf": (0, "may have a history"), "-ts_type cn -event": (0, "it has events"),
                 "-explicit -ts_type rk -ts_adapt_type dsp": (0, "its adaptor has a history"),
                 "-ts_type theta -ts_theta_initial_guess_extrapolate": (0, "it extrapolates"),
                 "-ts_type beuler -replace": (3, "its solution vector was replaced"),
                 "-ts_type beuler -ts_monitor_solution binary:u": (0, "would empty the file"),
                 "-ts_type beuler -twice": (4, "only the program's first TSSolve()")}
        for result in self.integrate(list(cases)):
            step, reason = cases[result["case"]]
            self.assertEqual(result["from"], step, result)
            self.assertEqual(result["said"].count(reason), 2, result)

    @thorough
    def test_unchanged_tutorials_end_with_the_same_bits_after_a_kill(self):
        for name, options in (("ex13.c", "-da_refine 2 -ts_dt 1e-3 -ts_max_time 1"),
                              ("ex45.c", "-dm_plex_simplex 0 -dm_refine 2 -temp_petscspace_degree 1 "
                                         "-sol_type quadratic_trig -ts_type beuler -ts_dt 0.01")):
            command = (build_tutorial(name, "ts"), *options.split(), "-ts_max_steps", 12, "-ksp_type", "rpipecg",
                       "-pc_type", "jacobi", "-snes_type", "ksponly", "-ksp_rtol", 1e-12, "-ts_view_solution")
            self.succeeds(*launch(2, "--restarts", 1), *command, "binary:undisturbed")
            job = self.succeeds(*launch(2, *RELAUNCHING), *command, "binary:disturbed", *TRAJECTORY,
                                "-rpipe_restart_every", 4, *KILL, "1@2/11")
            self.assertIn("going on from the restart point after step 8", job.err)
            self.assertRegex(job.err, "2 finished solves")
            self.assertEqual(*((self.dir / file).read_bytes() for file in ("undisturbed", "disturbed")))
        # A DMPlex numbers its unknowns by its partition.
        job = ("--state-dir", "state", "--job", "one", *command[:-1], *TRAJECTORY, "-rpipe_restart_every", 4)
        self.fails(*launch(2, *job), *KILL, "1@2/11", saying="died of signal 9")
        self.fails(*launch(1, *job), saying='the unknowns of "TS solution" are numbered differently')
