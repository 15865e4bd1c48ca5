"""Solves on test hosts whose links are slow. They need root."""
import os
import statistics
import sys
from pathlib import Path
from typing import Sequence

from measure import IN_PLACE, Timing, race, ratios, row, summary, table
from problems import FAMILIES, MEDIUM, RECONSTRUCT, ROLLBACK

MODES = {"Resume": ["--restarts", "1", "--state-dir", "/dev/shm/state"], "in place": IN_PLACE}
DELAY = 4  # milliseconds, one way


def race_on_hosts(hosts: int, delay: float, mode: str, problem: Sequence[str], solvers: Sequence[str],
                  rounds: int) -> list[Timing]:
    names = ",".join(f"h{k}" for k in range(hosts))
    relay = Path(__file__).resolve().parents[2] / "tests/delayed_link.py"
    return race(problem, solvers, rounds, [*MODES[mode], "--hosts", names], hosts,
                [sys.executable, relay, delay / 1e3, names])


def lacks_root() -> bool:
    if os.geteuid():
        print("\nThe tables over test hosts need root.")
    return os.geteuid() != 0


def milliseconds(timing: Timing) -> str:
    return f"{statistics.median(timing.per_iteration()) * 1e3:.1f}"


def links() -> None:
    """A short solve is like a step of the time stepper, and a long one is cut off."""
    if lacks_root():
        return
    cases = {"64,000 rows, block Jacobi": (["-poisson", "40", "-shift", "1", "-random"], 15, 1.2,
                                           "-pc_type bjacobi -ksp_norm_type preconditioned -ksp_rtol 1e-5"),
             "195,112 rows": (MEDIUM, 5, 1.05, "-ksp_max_it 100")}
    solvers = ("cg", "pipecg", "rpipecg", "r2pipecg")
    table(f"Milliseconds an iteration on two test hosts, {DELAY} ms apart", "Problem", "Iterations", "Mode", *solvers,
          "rpipecg / pipecg", "cg / rpipecg")
    for name, (problem, rounds, target, options) in cases.items():
        for mode in MODES:
            times = race_on_hosts(2, DELAY, mode, problem, [f"{solver} {options}" for solver in solvers], rounds)
            row(name, times[2].iterations, mode, *map(milliseconds, times),
                summary(ratios(times[2], times[1]), target), summary(ratios(times[0], times[2])))


def hosts() -> None:
    """A reduction crosses four links in turn, and the product one."""
    if lacks_root():
        return
    ours = [f"{method} {strategy}" for method, _, _ in FAMILIES for strategy in (ROLLBACK, RECONSTRUCT)]
    solvers = ["cg", "pipecg", "pipecg2", *ours]
    results = {mode: race_on_hosts(16, DELAY, mode, ["-column", "10"], solvers, 3) for mode in MODES}
    table(f"16 test hosts, {DELAY} ms apart, with 1,000 rows each", "Solver", "Iterations",
          *(f"{mode}, {unit}" for mode in MODES for unit in ("ms an iteration", "over cg")))
    for k, solver in enumerate(solvers):
        row(solver.replace("-ksp_rpipe_recovery ", ""), results["Resume"][k].iterations,
            *(cell for times in results.values() for cell in
              (milliseconds(times[k]), summary(ratios(times[k], times[0]), 0.45 * solver.startswith("rpipecg")))))
    table("The same, r2pipecg over rpipecg", "Strategy", *MODES)
    for k, strategy in enumerate(("rollback", "reconstruct")):
        row(strategy, *(summary(ratios(times[7 + k], times[3 + k]), 0.70) for times in results.values()))
    table("The same in place, with rank 8 wiped: seconds for the whole solve", "Iteration", "rollback", "reconstruct",
          "reconstruct / rollback")
    wipes = (5, 25, 45)
    times = race_on_hosts(16, DELAY, "in place", ["-column", "10"],
                          [f"{solver} -ksp_rpipe_fail 8@{wipe}" for wipe in wipes for solver in ours[:2]], 2)
    for wipe, rolled, rebuilt in zip(wipes, times[::2], times[1::2]):
        row(wipe, *(f"{statistics.median(timing.seconds[1:]):.2f}" for timing in (rolled, rebuilt)),
            summary([a / b for a, b in zip(rebuilt.seconds[1:], rolled.seconds[1:])]))
