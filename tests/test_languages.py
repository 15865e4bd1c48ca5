"""Use from Python and from Fortran: by options alone, and through the package and the module."""
import re
from pathlib import Path
from harness import BUILD, CONFIG, KILL, ROOT, Case, build_tutorial, launch, mpiexec

RESUME = ("--restarts", 1, "--state-dir", "state")
PACKAGES = Path(CONFIG["PETSC_ROOT"], "lib/python3/dist-packages")
PYTHON = {"PYTHONPATH": f"{PACKAGES}:{BUILD}/lib/python3/site-packages", "PETSC_DIR": CONFIG["PETSC_ROOT"],
          "SCOTCH_PTHREAD_NUMBER": 1}


class Languages(Case):
    def needs(self, package):
        if not (PACKAGES / package).exists():
            self.skipTest(f"this PETSc has no {package}")

    def python(self, ranks, example, *options):
        self.needs("petsc4py")
        return self.succeeds(*launch(ranks, *RESUME), "/usr/bin/python3", ROOT / "share/examples" / example, *options,
                             limit=240, env={**PYTHON, "XDG_CACHE_HOME": self.dir})

    def test_fenicsx_goes_on_from_its_latest_point_and_refuses_another_partition(self):
        self.needs("dolfinx")
        options = ("-ksp_type", "rpipecg", "-cells", 32, "-rpipe_restart_every", 20)
        undisturbed = self.python(3, "fenicsx_heat.py", *options)
        job = self.python(3, "fenicsx_heat.py", *options, *KILL, "1@10/90")
        self.assertIn("going on from the restart point after step 80", job.err)
        self.assertRegex(job.err, r"RPipe: took up from state: 9 finished solves .*repeated: none")
        heats = [float(re.search(r"after 100 steps: (\S+)", run.out)[1]) for run in (undisturbed, job)]
        self.assertAlmostEqual(heats[0] / heats[1], 1, 7)
        self.assertEqual(list(self.dir.glob("state/*")), [])
        named = ("--state-dir", "state", "--job", "one", "/usr/bin/python3", ROOT / "share/examples/fenicsx_heat.py")
        for ranks, kill, saying in ((2, (*KILL, "1@10/30"), "died of signal 9"), (1, (), '"temperature" has another')):
            self.fails(*launch(ranks, *named), *options, *kill, saying=saying, limit=240,
                       env={**PYTHON, "XDG_CACHE_HOME": self.dir})

    def test_python_keeps_vectors_arrays_and_plain_values(self):
        """Under a plain mpiexec, where the package loads the library."""
        self.needs("petsc4py")
        script = ("/usr/bin/python3", ROOT / "tests/programs/keeping.py")
        stored = (*script, "-ksp_rpipe_state_dir", "state", "-rpipe_job", "one", "-rpipe_restart_every", 3)
        state = self.succeeds(*mpiexec(1), *script, env=PYTHON).out.split("state")[1]
        (self.dir / "steps").unlink()
        self.assertNotEqual(self.start(*mpiexec(2), *stored, "-die", 7, env=PYTHON).finish().status, 0)
        self.assertEqual(self.succeeds(*mpiexec(3), *stored, env=PYTHON).out, f"restored [6]\nstate{state}")
        self.assertEqual(set((self.dir / "steps").read_text().split()), set(map(str, range(10))))

    def test_the_files_of_an_unchanged_python_program_lose_no_skipped_step(self):
        self.needs("petsc4py")
        job = self.succeeds(*launch(1, *RESUME), "/usr/bin/python3", ROOT / "tests/programs/decaying.py",
                            *"-ts_save_trajectory -ts_trajectory_type rpipe -rpipe_restart_every 3".split(), env=PYTHON)
        self.assertIn("going on from the restart point after step 6", job.err)
        self.assertEqual(set(map(int, (self.dir / "text").read_text().split())), set(range(11)))
        self.assertEqual(set((self.dir / "binary").read_bytes()), set(range(11)))

    def test_the_fortran_example_goes_on_from_its_latest_point(self):
        if not CONFIG["MPIFC"]:
            self.skipTest("this PETSc has no Fortran")
        command = (*launch(2, *RESUME), BUILD / "examples/fortran_heat", "-rpipe_restart_every", 20)
        job, history = self.succeeds(*command, *KILL, "0@1/90"), self.dir / "iterations.txt"
        written = set(history.read_text().splitlines())
        history.unlink()
        undisturbed = self.succeeds(*command)
        self.assertEqual(written, set(history.read_text().splitlines()))
        self.assertIn("going on from the restart point after step 80", job.err)
        self.assertEqual(*(re.search(r"after 100 steps: +(\S+)", run.out)[1] for run in (undisturbed, job)))

    def test_petsc4py_resumes_after_a_kill(self):
        job = self.python(2, "resume.py", "-n", 60, *KILL, "1@70")
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(job.out.split("residual")[-1]), 1.1e-8)

    def test_a_fortran_tutorial_resumes_after_a_kill(self):
        job = self.succeeds(*launch(2, *RESUME), build_tutorial("ex2f.F90"), "-m", 60, "-n", 60, "-ksp_type", "rpipecg",
                            "-pc_type", "jacobi", "-ksp_rtol", 1e-10, *KILL, "0@70")
        self.assertIn("resumed from the state files at iteration 50", job.out)
        self.assertLess(float(re.search(r"Norm of error +(\S+)", job.out)[1]), 1e-6, job)
