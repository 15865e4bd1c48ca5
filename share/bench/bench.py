"""Prints the tables of share/doc/performance.md: those that the arguments name, or all."""
import json
import math
import os
import re
import statistics
import sys
from pathlib import Path
from typing import Callable

from measure import BUILD, IN_PLACE, SHARED_MEMORY, find_matrix, marked, race, ratios, row, run, summary, table
from plot import chart
from simulations import simulations
from whole import memory, whole

# The paper's iterations without and with a failure.
PAPER = {"bcsstk18": (1551, 1550), "s1rmt3m1": (741, 742), "s1rmq4m1": (673, 674), "bcsstk17": (2531, 2669),
         "parabolic_fem": (2554, 2554), "offshore": (1948, 1950), "G3_circuit": (3097, 3097),
         "Emilia_923": (10227, 10229), "Hook_1498": (4703, 4703)}
SMALL = {name: find_matrix(name) for name in list(PAPER)[:4] if find_matrix(name)}
MEDIUM, LARGE = ["-poisson", "58"], ["-poisson", "126"]
PROBLEMS = {**SMALL, "195,112 rows": MEDIUM, "2,000,376 rows": LARGE}
ROLLBACK, RECONSTRUCT = "-ksp_rpipe_recovery rollback", "-ksp_rpipe_recovery reconstruct"
# PETSc's pipecr has only this norm.
FAMILIES = (("rpipecg", "pipecg", ""), ("rpipecr", "pipecr", "-ksp_norm_type preconditioned"),
            ("r2pipecg", "pipecg2", ""))


def iterations(problem: list[str], solver: str = "cg") -> int:
    return race(problem, [solver], 0)[0].iterations


def speed() -> None:
    for transport, flags, reconstruct_targets in (("shared memory", SHARED_MEMORY, (1.15, 0.95)),
                                                  ("TCP, protected in place", IN_PLACE, (1.40, 1.00))):
        table(f"Time per iteration over {transport}, as a ratio to PETSc's solver of the same family", "Problem",
              "pipecg, µs", "cg",
              *(f"{ours} {strategy}" for ours, _, _ in FAMILIES for strategy in ("rollback", "reconstruct")))
        for name, problem in PROBLEMS.items():
            limit = f"-ksp_max_it {150 if problem == LARGE else iterations(problem)}"
            solvers = [f"cg {limit}"] + [f"{solver} {norm} {limit}" for ours, theirs, norm in FAMILIES
                                         for solver in (theirs, f"{ours} {ROLLBACK}", f"{ours} {RECONSTRUCT}")]
            times = race(problem, solvers, 3 if problem == LARGE else 7, flags)
            targets = (0.85, reconstruct_targets[1]) if problem == LARGE else (1.00, reconstruct_targets[0])
            cells = [summary(ratios(times[k + j + 1], times[k]), 0 if problem == MEDIUM else targets[j])
                     for k in (1, 4, 7) for j in (0, 1)]
            row(name, f"{statistics.median(times[1].per_iteration()) * 1e6:.0f}", summary(ratios(times[0], times[1])),
                *cells)


def hiding() -> None:
    names = {"cg": "cg", "pipecg": "pipecg", "rpipecg, no copies": "rpipecg -ksp_rpipe_copies 0",
             "rpipecg": f"rpipecg {RECONSTRUCT}", "r2pipecg": f"r2pipecg {RECONSTRUCT}"}
    delays = (0, 0.5, 1, 2, 3, 4)
    unit = statistics.median(race(MEDIUM, ["pipecg"], 7)[0].per_iteration())
    lines: dict[str, list[float]] = {name: [] for name in names}
    table(f"Time per iteration on 195,112 rows, in units of pipecg's without delay ({unit * 1e6:.0f} µs)", "Delay",
          *names,
          "rpipecg / no copies", "cg / rpipecg", "r2pipecg / rpipecg")
    for delay in delays:
        times = race(MEDIUM, [f"{solver} -delay {delay * unit}" for solver in names.values()], 7)
        for name, timing in zip(names, times):
            lines[name].append(statistics.median(timing.per_iteration()) / unit)
        row(delay, *(f"{line[-1]:.2f}" for line in lines.values()),
            *(summary(ratios(times[a], times[b])) for a, b in ((3, 2), (0, 3), (4, 3))))
    (BUILD / "delay.svg").write_text(chart(delays, lines, "delay of each reduction, in iterations of pipecg",
                                           "time per iteration, in the same unit"))


def links() -> None:
    names = {"cg": "cg", "pipecg": "pipecg", "rpipecg": f"rpipecg {ROLLBACK}", "r2pipecg": f"r2pipecg {ROLLBACK}"}
    wrapper = Path(__file__).resolve().parents[2] / "tests/delayed_link.py"
    if os.geteuid():
        print("\nThe table over test hosts needs root.")
        return
    table("Milliseconds an iteration on 195,112 rows and two test hosts, protected in place", "One-way delay, ms",
          *names, "cg / rpipecg")
    for delay in (0, 0.5, 1, 2, 4):
        times = race(MEDIUM, [f"{solver} -ksp_max_it 100" for solver in names.values()], 3,
                     [*IN_PLACE, "--hosts", "a,b"], through=[sys.executable, wrapper, delay / 1e3])
        row(delay, *(f"{statistics.median(timing.per_iteration()) * 1e3:.2f}" for timing in times),
            summary(ratios(times[0], times[2])))


def kills() -> None:
    parts = ("detection", "repair", "static data", "state")
    table("Milliseconds that a real kill of rank 0 costs, halfway, on 4 ranks and a spare; medians", "Problem",
          "Asked for", "Ran", *parts, "In all", "Iterations repeated", "Starting again")
    for name, problem in PROBLEMS.items():
        count = iterations(problem)
        halfway = count // 2 + (count // 2 % 50 == 0)
        for strategy, options in (("the default", ""), ("rollback", ROLLBACK))[:1 if "-poisson" in problem else 2]:
            samples = []
            for _ in range(3 if problem == LARGE else 5):
                out = run(4, ["--spares", "1"], [BUILD / "bin/rpipe-solve", *problem, *options.split(),
                                                 "-ksp_rpipe_fail", f"0@{halfway}", "-ksp_rpipe_fail_mode", "kill",
                                                 "-ksp_rpipe_monitor", "-json", BUILD / "kill.json"])
                report = json.loads((BUILD / "kill.json").read_text())
                step = (report["solve_seconds"] - report["recovery_seconds"]) / report["iterations"]
                spans = [float(re.findall(f"{part} ([0-9.]+)", out)[0]) for part in parts]
                repeated = halfway - int(re.findall(r"going on from iteration (\d+)", out)[0])
                samples.append([*spans, sum(spans) + repeated * step, halfway * step])
            medians = [f"{statistics.median(column) * 1e3:.0f}" for column in zip(*samples)]
            row(name, strategy, report["recoveries"][0]["strategy"], *medians[:5], repeated, medians[5])


def scale() -> None:
    table("Reconstruction by name: a middle rank is wiped halfway", "Problem", "Ranks", "Solver", "Iterations",
          "With the failure", "Ran", "The busiest rank's extra flops, %")
    cases = [("1,000,000 rows", ["-poisson", "100"], 32, "rpipecg -pc_type jacobi", 15)]
    if find_matrix("apache1"):
        cases.append(("apache1", find_matrix("apache1"), 32, "rpipecg -pc_type jacobi", 15))
    cases += [("125,000 rows", ["-poisson", "50"], 8, f"{method} -pc_type bjacobi", 0) for method, _, _ in FAMILIES]
    for name, problem, ranks, solver, target in cases:
        whole_solve, = race([*problem, "-random"], [f"{solver} {RECONSTRUCT}"], 0, ranks=ranks)
        halfway = whole_solve.iterations // 2 + 5 * (whole_solve.iterations // 2 % 50 < 3)
        struck, = race([*problem, "-random"], [f"{solver} {RECONSTRUCT} -ksp_rpipe_fail {ranks // 2}@{halfway}"], 0,
                       ranks=ranks)
        extra = 100 * (struck.peaks[3] / whole_solve.peaks[3] - 1)
        row(name, ranks, f"`{solver}`", whole_solve.iterations, struck.iterations, struck.strategy,
            marked(extra, target, f"{extra:.1f}"))


def paper() -> None:
    table("The paper's experiment on 32 ranks: rank 0 is wiped halfway", "Matrix", "Iterations", "The paper's",
          "With the failure", "The paper's", "Ran", "Recovery / solve", "By rollback / solve")
    for name, (undisturbed, disturbed) in PAPER.items():
        if not find_matrix(name):
            continue
        problem, solver = [*find_matrix(name), "-blocks", "10", "-random"], "rpipecg -pc_type vpbjacobi"
        count = race(problem, [solver], 0, ranks=32)[0].iterations
        fail = f"{solver} -ksp_rpipe_fail 0@{count // 2}"
        rebuilt, rolled = race(problem, [f"{fail} {RECONSTRUCT}", f"{fail} {ROLLBACK}"], 1, ranks=32)
        solve = rebuilt.seconds[1] - rebuilt.recovery[1]
        row(name, count, undisturbed, rebuilt.iterations, disturbed, rebuilt.strategy,
            f"{rebuilt.recovery[1] / solve:.1%}",
            f"{rolled.recovery[1] / solve + count // 2 % 50 / count:.1%}")


def growth() -> None:
    solvers = {"pipecg": "pipecg", "rollback": f"rpipecg {ROLLBACK}", "reconstruct": f"rpipecg {RECONSTRUCT}"}
    table("From 195,112 to 2,000,376 rows", "Solver", "Protected in place", "Time grows by", "Memory grows by",
          "Vectors held")
    for flags in (SHARED_MEMORY, IN_PLACE):
        small, large = (race(problem, [f"{solver} -ksp_max_it 120" for solver in solvers.values()], 3, flags)
                        for problem in (MEDIUM, LARGE))
        for name, before, after in zip(solvers, small, large):
            row(name, "yes" if flags == IN_PLACE else "no", f"{statistics.median(ratios(after, before)):.1f}",
                f"{after.peaks[0] / before.peaks[0]:.1f}", f"{after.peaks[0] / (8 * 126 ** 3 / 2):.0f}")
    table("Point-to-point traffic of the busiest rank in an iteration, with 8,000 rows to a rank", "Ranks",
          *(f"{name}, {unit}" for name in solvers for unit in ("messages", "kB")))
    for ranks in (4, 8, 16, 32):
        times = race(["-column", "20"], [f"{solver} -ksp_max_it 60" for solver in solvers.values()], 1, ranks=ranks)
        row(ranks, *(f"{timing.peaks[k] / timing.iterations / scale:.1f}" for timing in times for k,
                     scale in ((1, 1), (2, 1e3))))


def model() -> None:
    """Nothing here is measured; share/doc/performance.md gives the reasoning."""
    node_life, work, write, relaunch, overhead, in_place, period = 10 * 365 * 86400, 3600, 60, 120, 0.03, 5, 0.5
    table("Model: expected hours for a solve of one hour", "Nodes", "Minutes between failures", "Starting again",
          "Checkpoints on disk", "Resume", "In place")
    for nodes in (10 ** 3, 10 ** 4, 10 ** 5, 10 ** 6):
        life = node_life / nodes

        def hours(interval: float, saving: float, restoring: float) -> str:
            seconds = work / interval * life * math.exp(restoring / life) * math.expm1((interval + saving) / life)
            return f"{seconds / 3600:,.2f}" if seconds < 3.6e5 else f"{seconds / 3600:,.0f}"

        row(f"{nodes:,}", f"{life / 60:,.0f}", hours(work, 0, relaunch),
            hours(min(work, math.sqrt(2 * write * life)), write, relaunch + write),
            hours(period, 2 * overhead * period, relaunch), hours(period, overhead * period, in_place))


SECTIONS: dict[str, Callable[[], None]] = {section.__name__: section for section in
                                           (whole, memory, speed, hiding, links, kills, scale, paper, simulations,
                                            growth, model)}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SECTIONS):
        raise SystemExit(f"the sections are: {' '.join(SECTIONS)}")
    for wanted in sys.argv[1:] or SECTIONS:
        SECTIONS[wanted]()
