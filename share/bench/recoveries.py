"""The cost of a recovery."""
import json
import re
import statistics

from measure import BUILD, find_matrix, marked, race, row, run, table
from problems import FAMILIES, LARGE, PAPER, PROBLEMS, RECONSTRUCT, ROLLBACK, iterations


def kills() -> None:
    parts = ("detection", "repair", "static data", "state")
    table("Milliseconds that a real kill of rank 0 costs, halfway, on 4 ranks and a spare; medians", "Problem",
          "Asked for", "Ran", *parts, "In all", "Iterations repeated", "Starting again", "In all over that")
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
            row(name, strategy, report["recoveries"][0]["strategy"], *medians[:5], repeated, medians[5],
                marked(statistics.median(sample[4] / sample[5] for sample in samples), 0.4 * (problem == LARGE)))


def idle() -> None:
    """The shell that starts each process reports its time. A run of one iteration gives the share of the start."""
    def seconds(iterations_run: int) -> list[float]:
        out = run(1, ["--spares", "1"], ["sh", "-c", '"$@" >/dev/null; times', "-", BUILD / "bin/rpipe-solve",
                                         "-poisson", 60, "-ksp_type", "richardson", "-ksp_norm_type", "none",
                                         "-ksp_max_it", iterations_run])
        shells_and_programs = [60 * (int(line[0]) + int(line[2])) + float(line[1]) + float(line[3])
                               for line in re.findall(r"(\d+)m([\d.]+)s (\d+)m([\d.]+)s", out)]
        return sorted(shells_and_programs)[-2:]

    table("Processor time while a spare waits", "The worker, s", "The spare, s", "The spare's share, %")
    spare, worker = (long - short for short, long in zip(seconds(1), seconds(10000)))
    row(f"{worker:.2f}", f"{spare:.2f}", marked(100 * spare / worker, 2))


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
