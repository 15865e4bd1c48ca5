"""Whole runs of a time stepper with default settings, against cg under a plain mpiexec."""
import json
import re
import subprocess
import tempfile

from measure import BUILD, row, run, summary, table

# The options, and the targets for Resume and in place.
RUNS = {"-pc_type jacobi": (1.00, 1.00), "-pc_type bjacobi": (1.05, 1.05), "-pc_type gamg": (1.15, 1.15),
        "-pc_type gamg -changes": (1.15, 1.35), "-pc_type bjacobi -side 16 -steps 1000 -shift 1": (1.40, 1.40)}
ROUNDS = 3
STEPS = BUILD / "bench/rpipe-steps"


def report(out: str) -> dict[str, float]:
    result: dict[str, float] = json.loads(out[out.index("{"):])
    return result


def plain(options: list[str]) -> dict[str, float]:
    mpiexec = re.findall(r"^MPIEXEC = (.*)", (BUILD / "config.mk").read_text(), re.M)[0]
    return report(subprocess.run([mpiexec, "-n", "2", STEPS, *options, "-ksp_type", "cg"], capture_output=True,
                                 text=True, check=True, timeout=3600).stdout)


def whole() -> None:
    table(f"Time of a whole run over that of cg, the median of {ROUNDS} rounds", "Options", "Iterations a solve",
          "Resume", "In place", "Memory in place")
    for options, targets in RUNS.items():
        words, rounds = options.split(), []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
                rounds.append([plain(words)] + [
                    report(run(2, ["--restarts", "1", *flags], [STEPS, *words, "-ksp_type", "rpipecg"]))
                    for flags in (["--state-dir", directory], ["--spares", "0"])])
        steps = int(words[words.index("-steps") + 1]) if "-steps" in words else 10
        times = [summary([results[k + 1]["seconds"] / results[0]["seconds"] for results in rounds], target)
                 for k, target in enumerate(targets)]
        row(f"`{options}`", round(rounds[0][0]["iterations"] / steps), *times,
            f"{rounds[0][2]['bytes'] / rounds[0][0]['bytes']:.2f}")
