"""What recovery in place cannot finish ends in bounded time, and becomes a relaunch."""
import unittest
from harness import HYDRA, HYPRE, Case, launch, needs_in_place, program, thorough

VICTIM = program("victim")
FIRST_DEATH = "step:1:20"


class FallbackCase(Case):
    def begin(self, places, *options, flags=(), env=None):
        return self.start(*launch(3, "--spares", 1, "--restarts", 1, *flags), VICTIM, *options,
                          env={"DIE": places, **(env or {})})

    def assert_finishes(self, job, relaunches, saying=""):
        self.assertEqual((job.finish().status, job.err.count("launching again"), job.out.count("checked")),
                         (0, relaunches, 2), job)
        self.assertRegex(job.err, saying)


@needs_in_place
class Stuck(FallbackCase):
    @thorough
    def test_the_launcher_ends_a_recovery_that_the_ranks_cannot(self):
        """The jobs run side by side, since they mostly wait."""
        everyone_sleeps = ",".join(f"rebuild:{process}:1=sleep" for process in (0, 2, 3))
        jobs = {"every process waits in MPI": self.begin(f"{FIRST_DEATH},polling:2:1=wait"),
                "process 2 runs code that ignores MPI's errors": self.begin(f"{FIRST_DEATH},repair:2:1=spin"),
                "no process has moved for 8 s": self.begin(f"{FIRST_DEATH},{everyone_sleeps}", flags=("--timeout", 8))}
        for cause, job in jobs.items():
            self.assert_finishes(job, 1, f"the recovery is stuck: {cause}")

    @thorough
    def test_a_busy_rank_is_waited_for_until_the_timeout(self):
        job = self.begin(f"{FIRST_DEATH},rebuild:2:1=sleep", flags=("--timeout", 20))
        self.assert_finishes(job, 1, "has not answered for 20 s")

    def test_survivors_that_crash_or_fail(self):
        self.assert_finishes(self.begin(f"{FIRST_DEATH},rebuild:0:1=crash,rebuild:2:1=crash"), 1, "signal 11")
        self.assert_finishes(self.begin(f"{FIRST_DEATH},rebuild:0:1=exit"), 1, "status 9 in a solve, after another")


@unittest.skipUnless(HYDRA, "is about MPICH")
class Releases(FallbackCase):
    def pretend(self, release, device):
        return self.begin(FIRST_DEATH, env={"MPI_RELEASE": f"MPICH Version:\t{release}\nMPICH Device:\t{device}\n"})

    def test_a_device_that_cannot_recover_is_left_to_a_relaunch(self):
        self.assert_finishes(self.pretend("5.0.0", "ch3:nemesis"), 1, "device ch3:nemesis cannot recover in place")

    def test_what_is_untried_says_so(self):
        for release, device in (("4.1.2", "ch4:ofi"), ("6.0.1", "ch4:ucx")):
            job = self.pretend(release, device).finish()
            self.assertIn(f"untried on MPICH {release[:3]} with the device {device};", job.err)
        self.assertNotIn("untried", self.begin("").finish().err)


@needs_in_place
@unittest.skipUnless(HYPRE, "this PETSc has no hypre")
class Hypre(FallbackCase):
    def with_hypre(self, places):
        return self.begin(places, "-pc_type", "hypre", "-ksp_rpipe_copies", 2, flags=("--transport", "safe"))

    def test_single_kills_are_recovered_in_place(self):
        for place in ("step:1:3", "multigrid:0:2", "multigrid:2:40", "multigrid:1:9,step:0:8"):
            with self.subTest(place):
                self.assert_finishes(self.with_hypre(place), 0, "the others go on")

    def test_a_death_in_its_set_up_is_left_to_a_relaunch(self):
        self.assert_finishes(self.with_hypre("step:1:3,setup:2:1"), 1, "a process died during hypre's set-up")
