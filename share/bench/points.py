"""Prints the table of share/doc/restart-points.md: what restart points store, and what they cost."""
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from measure import BUILD, marked, row, table

ROUNDS = 3


def loop(options: str) -> tuple[str, int]:
    """Runs the tests' loop on 2 ranks. Gives its log, and the bytes in its state directory at the end."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        command = [str(BUILD / "bin/rpipe-run"), "-n", "2", "--restarts", "1", "--state-dir", directory,
                   str(BUILD / "tests/looping"), *f"-solve -log_view -status 3 {options}".split()]  # so the files stay
        job = subprocess.run(command, capture_output=True, text=True, timeout=3600)
        if job.returncode != 3:
            raise SystemExit(f"{' '.join(command)} failed:\n{job.stdout}{job.stderr}")
        return job.stdout, sum(path.stat().st_size for path in Path(directory).rglob("*") if path.is_file())


def seconds(pattern: str, log: str) -> float:
    return float(re.findall(pattern, log, re.M)[0])


def points() -> None:
    table("Restart points, on 2 ranks with the state directory on tmpfs", "Measure", "Result")
    short, long = (loop(f"-n 8 -steps {steps} -rpipe_restart_every 100")[1] for steps in (1000, 100000))
    row("Bytes stored after 100,000 steps, over those after 1,000", marked(long / short, 1))
    logs = [loop("-n 633 -steps 100")[0] for _ in range(ROUNDS)]
    share = statistics.median(100 * seconds(r"^RPipePoint +\d+ \S+ (\S+)", log) / seconds(r"^Time \(sec\): +(\S+)", log)
                              for log in logs)
    row("Time in RPipeRestartPoint() at 200,000 rows a rank, % of the run", marked(share, 1))


if __name__ == "__main__":
    points()
