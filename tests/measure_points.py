"""Long runs with restart points, which no test has time for. Run it after make programs, with the same RPIPE_BUILD.

deaths: kills each program at 90% of a run, and counts the steps that the next launch repeats. Once rpipe-run relaunches
it; once the last rank's files are lost too, and it is submitted again.
limits: submits a job that needs ten time limits under one name, on changing numbers of ranks, until it finishes.
"""
import argparse
import re
import shutil
import signal
import sys
import tempfile
import unittest
from pathlib import Path
from harness import BUILD, CONFIG, ROOT, Job, build_tutorial, launch, program, send
from test_languages import PACKAGES, PYTHON

RANKS = 2
TS = ("-ts_max_time 1e9 -snes_type ksponly -pc_type jacobi -ts_save_trajectory -ts_trajectory_type rpipe "
      "-ts_view_solution binary:answer -ts_max_steps")
# Each ends in the option for the number of steps, and has one solve in a step.
PROGRAMS = {
    "ex13": lambda: [build_tutorial("ex13.c", "ts"), *f"-da_refine 5 -ts_dt 1e-5 {TS}".split()],
    "ex45": lambda: [build_tutorial("ex45.c", "ts"), *"-dm_plex_simplex 0 -dm_plex_box_faces 48,48 -ts_type beuler "
                     f"-temp_petscspace_degree 1 -sol_type quadratic_trig -ts_dt 0.01 {TS}".split()],
    "timestep": lambda: [BUILD / "examples/timestep", *"-n 200 -view_solution binary:answer -steps".split()],
    **({"fortran": lambda: [BUILD / "examples/fortran_heat", "-n", 10 ** 6, "-steps"]}
       if CONFIG["FORTRAN_FLAGS"] else {}),
    **({"fenicsx": lambda: ["/usr/bin/python3", ROOT / "share/examples/fenicsx_heat.py", "-cells", 200, "-steps"]}
       if (PACKAGES / "dolfinx").exists() else {}),
}
SOLVED = "Linear solve converged"


def start(directory, flags, command, ranks=RANKS):
    return Job([*launch(ranks, "--state-dir", "state", *flags), *command], cwd=directory,
               env={**PYTHON, "XDG_CACHE_HOME": BUILD / "cache"})


def succeeded(job):
    assert job.finish(3600).status == 0, job
    return job


def answer(directory, job):
    file = Path(directory, "answer")
    return file.read_bytes() if file.exists() else re.search(r"steps: +(\S+)", job.out)[1]


def deaths(name, seconds):
    def command(steps):
        return [*PROGRAMS[name](), steps, "-ksp_type", "rpipecg", "-ksp_converged_reason"]

    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        steps, job = 50, None
        while not job or job.seconds < seconds:
            steps = int(steps * min(8, 1.2 * seconds / job.seconds)) + 1 if job else steps
            job = succeeded(start(directory, (), command(steps)))
        undisturbed, length, good = answer(directory, job), job.seconds, True
        for flags in (("--restarts", 1), ("--job", "one")):
            Path(directory, "answer").unlink(missing_ok=True)
            job = start(directory, flags, command(steps))
            assert job.wait_until(lambda out: out.count(SOLVED) >= 0.9 * steps, 3600), job
            send(job.ranks()[RANKS - 1], signal.SIGKILL)
            solves = 0
            if flags[0] == "--job":
                solves = job.finish().out.count(SOLVED)
                shutil.rmtree(Path(directory, f"state/rank-{RANKS - 1}"))
                job = start(directory, flags, command(steps))
            repeated = (solves + succeeded(job).out.count(SOLVED) - steps) / steps
            same = answer(directory, job) == undisturbed
            print(f"{name}, {steps} steps in {length:.0f} s, {'host lost' if solves else 'rank killed'}: "
                  f"{100 * repeated:.2f}% of the steps repeated, {'the same' if same else 'OTHER'} bits", flush=True)
            good = good and same and repeated < 0.02
    return good


def limits(seconds):
    """Its steps sleep, so that they take as long on any number of ranks. A limit counts from the start of a launch."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        command = [program("looping"), "-grid", "-steps", int(10 * seconds / 0.1)]
        undisturbed = re.search('"bits.*', succeeded(start(directory, (), command)).out)[0]
        for submissions in range(1, 31):
            job = start(directory, ("--job", "one"), [*command, "-nap", 0.1], 1 + submissions % 3)
            job.wait_until(lambda out: False, seconds)
            job.process.terminate()
            if '"bits' in job.finish().out:
                break
    same = undisturbed in job.out
    print(f"ten limits of {seconds} s: {submissions} submissions, {'the same' if same else 'OTHER'} bits")
    return submissions <= 11 and same


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("deaths", "limits"))
    parser.add_argument("programs", nargs="*", default=list(PROGRAMS))
    parser.add_argument("--seconds", type=float, help="the least length of a run, 120; or the time limit, 20")
    arguments = parser.parse_args()
    if arguments.what == "limits":
        return not limits(arguments.seconds or 20)
    try:
        return not all([deaths(name, arguments.seconds or 120) for name in arguments.programs])
    except unittest.SkipTest as absent:
        return str(absent)


if __name__ == "__main__":
    sys.exit(main())
