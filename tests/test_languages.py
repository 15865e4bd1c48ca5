"""Use from Python and from Fortran, which reach RPipe by options alone."""
import re
from pathlib import Path
from harness import CONFIG, ROOT, Case, build_tutorial, launch

RESUME = ("--restarts", 1, "--state-dir", "state")
KILL = ("-ksp_rpipe_fail_mode", "kill", "-ksp_rpipe_monitor", "-ksp_rpipe_fail", "1@70")


class Languages(Case):
    def test_petsc4py_resumes_after_a_kill(self):
        python, packages = "/usr/bin/python3", f"{CONFIG['PETSC_ROOT']}/lib/python3/dist-packages"
        if not Path(packages, "petsc4py").exists():
            self.skipTest("this PETSc has no petsc4py")
        job = self.succeeds(*launch(2, *RESUME), python, ROOT / "share/examples/resume.py", "-n", 60, *KILL,
                            env={"PYTHONPATH": packages, "PETSC_DIR": CONFIG["PETSC_ROOT"]})
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(job.out.split("residual")[-1]), 1.1e-8)

    def test_a_fortran_tutorial_resumes_after_a_kill(self):
        job = self.succeeds(*launch(2, *RESUME), build_tutorial("ex2f.F90"), "-m", 60, "-n", 60, "-ksp_type", "rpipecg",
                            "-pc_type", "jacobi", "-ksp_rtol", 1e-10, *KILL)
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(re.search(r"Norm of error +(\S+)", job.out)[1]), 1e-6, job)
