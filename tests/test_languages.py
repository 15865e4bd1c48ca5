"""Use from Python and from Fortran, which reach RPipe by options alone."""
import re
from pathlib import Path
from harness import CONFIG, KILL, ROOT, Case, build_tutorial, launch

RESUME = ("--restarts", 1, "--state-dir", "state")
PACKAGES = Path(CONFIG["PETSC_ROOT"], "lib/python3/dist-packages")


class Languages(Case):
    def python(self, ranks, example, *options):
        if not (PACKAGES / "petsc4py").exists():
            self.skipTest("this PETSc has no petsc4py")
        return self.succeeds(*launch(ranks, *RESUME), "/usr/bin/python3", ROOT / "share/examples" / example, *options,
                             limit=240, env={"PYTHONPATH": PACKAGES, "PETSC_DIR": CONFIG["PETSC_ROOT"],
                                             "SCOTCH_PTHREAD_NUMBER": 1, "XDG_CACHE_HOME": self.dir})

    def test_fenicsx_takes_up_its_steps_after_a_kill(self):
        if not (PACKAGES / "dolfinx").exists():
            self.skipTest("this PETSc has no FEniCSx")
        command = (4, "fenicsx_heat.py", "-ksp_type", "rpipecg", "-cells", 32)
        undisturbed = self.python(*command)
        job = self.python(*command, *KILL, "1@10/90")
        self.assertRegex(job.err, r"RPipe: took up from state: 89 finished solves .*repeated: none")
        heats = [float(re.search(r"after 100 steps: (\S+)", run.out)[1]) for run in (undisturbed, job)]
        self.assertAlmostEqual(heats[0] / heats[1], 1, 7)
        self.assertEqual(list(self.dir.glob("state/*")), [])

    def test_petsc4py_resumes_after_a_kill(self):
        job = self.python(2, "resume.py", "-n", 60, *KILL, "1@70")
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(job.out.split("residual")[-1]), 1.1e-8)

    def test_a_fortran_tutorial_resumes_after_a_kill(self):
        job = self.succeeds(*launch(2, *RESUME), build_tutorial("ex2f.F90"), "-m", 60, "-n", 60, "-ksp_type", "rpipecg",
                            "-pc_type", "jacobi", "-ksp_rtol", 1e-10, *KILL, "0@70")
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(re.search(r"Norm of error +(\S+)", job.out)[1]), 1e-6, job)
