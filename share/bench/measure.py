"""Runs rpipe-bench and rpipe-solve, and prints tables."""
import json
import os
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

BUILD = Path(os.environ.get("RPIPE_BUILD", "build/default"))
MATRICES = Path(os.environ.get("RPIPE_DATA", "../shared"), "matrices")

# With --restarts alone rpipe-run leaves MPI its own transport. Protection in place without it means TCP.
SHARED_MEMORY, IN_PLACE = ["--restarts", "1"], ["--spares", "0"]
COMMON = "-pc_type jacobi -ksp_norm_type unpreconditioned -ksp_rtol 1e-8 -ksp_divtol 1e30 -ksp_max_it 100000"


@dataclass
class Timing:
    iterations: int
    strategy: str
    seconds: list[float]  # of each round; the first warms up
    recovery: list[float]
    peaks: list[float]  # bytes held, messages sent, bytes sent, flops

    def per_iteration(self) -> list[float]:
        return [seconds / self.iterations for seconds in self.seconds[1:]]


def find_matrix(name: str) -> list[str]:
    """The options that read it, or none if it is absent."""
    for ending in (".mtx.gz", ".mtx", ".tar.gz"):
        if (MATRICES / (name + ending)).exists():
            return ["-f", str(MATRICES / (name + ending))]
    return []


def run(ranks: int, flags: Sequence[str], command: Sequence[object], through: Sequence[object] = ()) -> str:
    words = [*through, BUILD / "bin/rpipe-run", "-n", ranks, *flags, *command]
    result = subprocess.run([str(word) for word in words], capture_output=True, text=True, timeout=3600)
    if result.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def race(problem: Sequence[str], solvers: Sequence[str], rounds: int, flags: Sequence[str] = tuple(SHARED_MEMORY),
         ranks: int = 2, through: Sequence[object] = ()) -> list[Timing]:
    """Times the solvers, each a KSP type with its options, in turns within one job."""
    options = [word for k, solver in enumerate(solvers)
               for word in ("-prefix_push", f"s{k}_", *f"{COMMON} -ksp_type {solver}".split(), "-prefix_pop")]
    out = run(ranks, flags,
              [BUILD / "bench/rpipe-bench", *problem, "-solvers", len(solvers), "-rounds", rounds, *options], through)
    return [Timing(**json.loads(line)) for line in out.splitlines() if line.startswith("{")]


def ratios(ours: Timing, theirs: Timing) -> list[float]:
    return [a / b for a, b in zip(ours.per_iteration(), theirs.per_iteration())]


def marked(value: float, target: float = 0, text: str = "") -> str:
    """Bold is a miss."""
    text = text or f"{value:.2f}"
    return f"**{text}**" if target and round(value, 2) > target else text


def summary(values: Sequence[float], target: float = 0) -> str:
    """The median and half the distance between the quartiles."""
    low, median, high = statistics.quantiles(values, n=4, method="inclusive")
    return marked(median, target, f"{median:.2f} ±{(high - low) / 2:.2f}")


def table(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
