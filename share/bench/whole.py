"""Whole runs of a time stepper with default settings, against cg under a plain mpiexec."""
import json
import re
import subprocess
import tempfile

from measure import BUILD, marked, row, run, summary, table

# The options, and the target for both modes.
RUNS = {"-pc_type jacobi -side 100 -steps 3": 0.80, "-pc_type bjacobi -side 100 -steps 3": 0.98,
        "-pc_type jacobi": 1.00, "-pc_type bjacobi": 1.05, "-pc_type gamg": 1.15, "-pc_type gamg -changes": 1.15,
        "-pc_type bjacobi -side 16 -steps 1000 -shift 1": 1.05}
MEMORY_TARGETS = {"-pc_type jacobi -side 100 -steps 3": 1.4}
ROUNDS = 5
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
          "Resume", "In place", "Memory, Resume", "Memory, in place")
    for options, target in RUNS.items():
        words, rounds = options.split(), []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
                rounds.append([plain(words)] + [
                    report(run(2, ["--restarts", "1", *flags], [STEPS, *words, "-ksp_type", "rpipecg"]))
                    for flags in (["--state-dir", directory], ["--spares", "0"])])
        steps = int(words[words.index("-steps") + 1]) if "-steps" in words else 10
        cells = [summary([results[mode][key] / results[0][key] for results in rounds], limit)
                 for key, mode, limit in (("seconds", 1, target), ("seconds", 2, target),
                                          ("bytes", 1, MEMORY_TARGETS.get(options, 0)), ("bytes", 2, 0))]
        row(f"`{options}`", round(rounds[0][0]["iterations"] / steps), *cells)


def memory() -> None:
    table("Megabytes of rank 0, on 343,000 rows and 2 ranks", "Preconditioner", "cg", "In place", "Over cg",
          "After four recoveries", "Over in place")
    for name, target in (("bjacobi", 1.5), ("gamg", 0)):
        words = f"-pc_type {name} -side 70 -steps 5".split()
        kills = ["-ksp_rpipe_fail_mode", "kill", "-ksp_rpipe_fail", ",".join(f"1@3/{solve}" for solve in range(2, 6))]
        theirs = plain(words)["bytes"]
        ours, struck = (report(run(2, ["--spares", "4"], [STEPS, *words, "-ksp_type", "rpipecg", *more]))["bytes"]
                        for more in (kills[:0], kills))
        row(name, round(theirs / 1e6), round(ours / 1e6), marked(ours / theirs, target), round(struck / 1e6),
            marked(struck / ours, 1.3))
