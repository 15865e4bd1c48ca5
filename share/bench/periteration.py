"""The cost of an iteration: its time, with and without slow reductions, its memory and its traffic."""
import statistics

from measure import BUILD, IN_PLACE, SHARED_MEMORY, race, ratios, row, summary, table
from plot import chart
from problems import FAMILIES, LARGE, MEDIUM, PROBLEMS, RECONSTRUCT, ROLLBACK, iterations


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


def formats() -> None:
    names = ("aij", "sell", "aijsell", "baij")
    table("rpipecg's iteration with each format, protected in place, over that with AIJ", "Problem", *names[1:])
    problems = {"195,112 rows": MEDIUM, "192,000 rows in 3 by 3 blocks": ["-poisson", "40", "-fields", "3"]}
    for name, problem in problems.items():
        times = race(problem, [f"rpipecg -ksp_max_it 100 -format {kind}" for kind in names], 7,
                     [*SHARED_MEMORY, *IN_PLACE])
        row(name, *(summary(ratios(timing, times[0])) for timing in times[1:]))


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
