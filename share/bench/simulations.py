"""Prints the tables of share/doc/resume.md: what storing a simulation costs, and what taking it up costs."""
import json
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from measure import BUILD, row, summary, table

STEPS = 21
LARGE = f"-n 465 -steps {STEPS}"  # 216,225 rows
# The time step sets the length of a solve.
PROBLEMS = {"Jacobi": "-pc_type jacobi -mass 12000", "block Jacobi": "-pc_type bjacobi -mass 4000",
            "GAMG": "-pc_type gamg -mass 3000"}
ROUNDS = 5


def simulate(options: str) -> dict[str, float]:
    """Runs the tests' time stepper on 2 ranks, with PETSc's default norm and tolerance, and gives what it reports."""
    command = [str(BUILD / "bin/rpipe-run"), "-n", "2", "--restarts", "1", str(BUILD / "tests/stepper"),
               *f"-local -ksp_norm_type preconditioned -ksp_rtol 1e-5 -rpipe_job bench {options}".split()]
    job = subprocess.run(command, capture_output=True, text=True, timeout=3600)
    report = re.search(r"^{.*", job.stdout, re.M)
    if not report:
        raise SystemExit(f"{' '.join(command)} failed:\n{job.stdout}{job.stderr}")
    result: dict[str, float] = json.loads(report[0])
    result["later"] = result["seconds"] - result["first"]
    for event, seconds in re.findall(r"^(KSPSolve|RPipeStore) +\d+ \S+ (\S+)", job.stdout, re.M):
        result[event] = float(seconds)
    return result


def large() -> None:
    table(f"{STEPS} solves of 216,225 rows, the median of {ROUNDS} rounds", "Preconditioner", "Iterations a solve",
          "Storing, % of KSPSolve", "Time over that with no state directory", "A fast-forward, in iterations")
    for name, problem in PROBLEMS.items():
        shares, slowdowns, forwards = [], [], []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
                options = f"{LARGE} {problem} -log_view"
                plain = simulate(options)
                short = simulate(f"{options} -ksp_rtol 1e-1")
                stored = simulate(f"{options} -ksp_rpipe_state_dir {directory} -status 1")  # a failure keeps its files
                again = simulate(f"{options} -ksp_rpipe_state_dir {directory}")
            if again["work"]:
                raise SystemExit(f"the rerun of {name} did {again['work']} iterations")
            # What one more iteration in each solve adds. The first solve is left out, since it sets up.
            iteration = (plain["later"] - short["later"]) / (plain["iterations"] - short["iterations"]) * STEPS
            shares.append(100 * stored["RPipeStore"] / stored["KSPSolve"])
            slowdowns.append(stored["later"] / plain["later"])
            forwards.append(again["later"] / iteration)
        row(name, round(plain["iterations"] / STEPS), summary(shares, 3), summary(slowdowns), summary(forwards, 3))


def many() -> None:
    table("Many solves of 1,024 rows: microseconds a solve, the median of 3 rounds", "Solves", "No state directory",
          "Storing", "Fast-forward", "Storing within 10 MB", "The relaunch then", "MB that a rank holds then")
    for solves in (1000, 10000):
        rounds = []
        for _ in range(3):
            options = f"-n 32 -pc_type bjacobi -steps {solves}"
            times = [simulate(options)]
            for limit in ("", "-ksp_rpipe_state_limit 10"):
                with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
                    times.append(simulate(f"{options} {limit} -ksp_rpipe_state_dir {directory} -status 1"))
                    held = max(sum(path.stat().st_size for path in folder.glob("*.solutions"))
                               for folder in Path(directory).iterdir())
                    times.append(simulate(f"{options} {limit} -ksp_rpipe_state_dir {directory}"))
            rounds.append([1e6 * result["seconds"] / solves for result in times])
        row(f"{solves:,}", *(round(statistics.median(column)) for column in zip(*rounds)), f"{held / 1e6:.2f}")


def simulations() -> None:
    large()
    many()


if __name__ == "__main__":
    simulations()
