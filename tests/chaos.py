"""Sends SIGKILL to solves at random times, checks each answer separately, and prints a tally."""
import argparse
import collections
import json
import random
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path
from harness import (HYPRE, IN_PLACE, METHODS, MONITORED, Job, launch, read_entries, read_vector, residual, send,
                     solve_command)

GRID, HANG_SECONDS = 64, 60
PRECONDITIONERS = ("-pc_type jacobi", "-pc_type none", "-pc_type sor", "-pc_type bjacobi -sub_pc_type icc",
                   "-pc_type pbjacobi -mat_block_size 2", "-pc_type asm -pc_asm_type basic -sub_pc_type icc",
                   "-pc_type gamg")
PERIODS = (50, 50, 10, 2)  # with the last, most instants are in a replacement, whose checkpoint is in flight
WITH_A_FALLBACK = ("-pc_type hypre",) * HYPRE  # a death in its set-up needs a relaunch
CORRECT, CLEAR_ERROR = "finished correctly", "clear error"
# A death in one of the protocol's two windows ends a job that cannot be relaunched. One run in so many may.
IN_A_WINDOW = re.compile(f"{CLEAR_ERROR}: .*(middle of a repair|died during MPI_|outside a protected)")
RUNS_FOR_A_WINDOW = 100
MISSED = "not counted: a kill came after the solve, or only idle spares died"


def write_matrix(path, mass=2e-2):
    """Diffusion with rough coefficients, so that even multigrid needs some dozens of iterations."""
    generator = random.Random(0)
    # With a constant here, b = ones would be an eigenvector.
    diagonal, lines = [generator.uniform(0, mass) for _ in range(GRID ** 2)], []
    for row in range(GRID ** 2):
        for column in ([row - 1] if row % GRID else []) + ([row - GRID] if row >= GRID else []):
            weight = 10 ** generator.uniform(-2, 2)
            diagonal[row] += weight
            diagonal[column] += weight
            lines.append(f"{row + 1} {column + 1} {-weight!r}")
    lines += [f"{row + 1} {row + 1} {value!r}" for row, value in enumerate(diagonal)]
    path.write_text(f"%%MatrixMarket matrix coordinate real symmetric\n{GRID ** 2} {GRID ** 2} {len(lines)}\n"
                    + "\n".join(lines) + "\n")


class Run:
    """One solve, whose every choice follows from its seed."""

    def __init__(self, mode, seed, directory, matrix, lengths):
        self.random, self.directory, self.matrix = random.Random(seed), directory, matrix
        self.ranks = self.random.randint(2, 6)
        self.copies = self.random.randint(1, min(3, self.ranks - 1))
        preconditioner = self.random.choice(PRECONDITIONERS + WITH_A_FALLBACK * (mode == "anytime"))
        self.options = ["-ksp_type", self.random.choice(METHODS), *preconditioner.split(), "-ksp_rpipe_copies",
                        self.copies, "-ksp_rpipe_recovery", self.random.choice(("reconstruct", "rollback")),
                        "-ksp_rpipe_replace_every", self.random.choice(PERIODS), "-ksp_monitor",
                        "-ksp_rpipe_monitor", "-ksp_converged_reason"]
        if preconditioner not in lengths:
            job = Job([*launch(4), *solve_command(matrix), *preconditioner.split(), "-ksp_monitor"], cwd=directory)
            lengths[preconditioner] = job.finish().out.count(MONITORED)
            (directory / "x.mtx").unlink()
        self.length = lengths[preconditioner]
        self.deaths = 0

    def start(self, *flags):
        self.job = Job([*launch(self.ranks, *flags), *solve_command(self.matrix), *self.options], cwd=self.directory)

    def await_instant(self, first):
        """Sleeps until a random instant of what is left of the solve."""
        done = self.job.output().count(MONITORED)
        reached = self.job.wait_for(MONITORED, self.random.randint(done + 1, max(done + 1, int(first * self.length))))
        time.sleep(self.random.uniform(0, 0.002))
        return reached

    def in_place(self):
        """Up to three waves of at most φ kills, together or during each other's recovery."""
        spares = self.random.randint(0, 3)
        self.start("--spares", spares)
        if not self.job.wait_for(MONITORED):
            return
        alive = self.job.ranks()
        for _ in range(self.random.randint(1, 3)):
            size = self.random.randint(1, max(1, min(self.copies, min(len(alive), self.ranks) - 1)))
            if min(len(alive), self.ranks) < 2 or not self.await_instant(0.9):
                return
            for process in self.random.sample(sorted(alive), size):
                self.deaths += send(alive.pop(process), signal.SIGKILL)
                time.sleep(self.random.choice((0, self.random.uniform(0, 0.1))))
            # The next wave waits until the copies are whole again.
            workers = min(len(alive), self.ranks)
            repair = f"{workers} ranks go on; idle spares: {len(alive) - workers}\n"
            if not self.job.wait_until(lambda out: re.search(repair + "(?:(?!RPipe repair).*\n)*RPipe recovery", out)):
                return

    def resume(self):
        """Kills a rank, a rank and its directory, every rank, or every process with rpipe-run itself."""
        flags = ("--restarts", 3, "--state-dir", "state")
        self.start(*flags)
        for _ in range(self.random.randint(1, 2)):
            if not self.await_instant(0.9):
                return
            ranks, blow = self.job.ranks(), self.random.choice(("rank", "directory", "ranks", "job"))
            rank = self.random.randrange(self.ranks)
            victims = {"ranks": ranks.values(), "job": self.job.processes()}.get(blow, [ranks.get(rank)])
            struck = sum(send(pid, signal.SIGKILL) for pid in victims if pid)
            self.deaths += bool(struck)
            if blow == "directory":
                shutil.rmtree(self.directory / f"state/rank-{rank}", ignore_errors=True)
            if blow == "job":
                time.sleep(0.2)
                self.job.finish()
                self.start(*flags)
            elif not self.job.wait_until(lambda _: not set(ranks.values()) & set(self.job.processes())):
                return

    def anytime(self):
        """One or two waves of any size, at any instant from the start of the processes to their end."""
        spares = self.random.randint(0, 2)
        self.start("--spares", spares, "--restarts", 4, "--state-dir", "state")
        for _ in range(self.random.choice((1, 1, 2))):
            if not self.await_any_instant(self.ranks + spares):
                return
            alive = self.job.ranks()
            size = self.random.choice((1, 1, 1, self.copies, self.copies + 1))
            for process in self.random.sample(sorted(alive), min(size, len(alive))):
                self.deaths += send(alive[process], signal.SIGKILL)
                time.sleep(self.random.choice((0, self.random.uniform(0, 0.1))))

    def await_any_instant(self, processes):
        """A fifth of them fall before the solve, and a tenth in its last iteration or after it."""
        stage = self.random.random()
        if stage < 0.2:
            reached = self.job.wait_until(lambda out: out or len(self.job.ranks()) == processes)
            end = time.monotonic() + self.random.uniform(0, 0.08 * processes)
            self.job.wait_until(lambda _: time.monotonic() > end)
            return reached
        if stage < 0.9:
            return self.await_instant(1)
        reached = self.job.wait_for("Linear solve converged")
        time.sleep(self.random.uniform(0, 0.01))
        return reached

    def verdict(self, mode):
        try:
            job = self.job.finish(HANG_SECONDS)
        except AssertionError as problem:
            return "HANG" if str(problem).startswith("hang") else "PROCESS LEFT BEHIND"
        if job.seconds > HANG_SECONDS:
            return "HANG"
        protected = job.err.count("the others go on")  # deaths of processes that had not left the solve
        if job.status == 0:
            if not residual(read_entries(self.matrix), read_vector(self.directory / "x.mtx")) <= 1.1e-8:
                return "WRONG ANSWER"
            if mode == "in-place":
                recovered = json.loads((self.directory / "report.json").read_text())["failures"]
                self.deaths = protected if recovered else 0
            if mode == "anytime":
                self.deaths = self.deaths if "died" in job.err or "lost" in job.err else 0
            return CORRECT if self.deaths else MISSED
        if mode != "anytime" and "outside a protected solve" in job.err and protected < self.deaths:
            return MISSED
        cause = re.search(r"RPipe: ending the job: (.*)", job.err)
        return f"{CLEAR_ERROR}: {cause[1]}" if cause else "UNCLEAR ERROR"


def cause_of_relaunch(job):
    first_launch = re.sub(r".*the others go on", "", job.err.partition("launching again")[0])
    cause = re.search(r"(?:RPipe: ending the job|rpipe-run): (.*)", first_launch)
    return re.sub(r"\d+", "N", cause[1].partition(" (the last")[0])


def standing(mode, runs, tally):
    """The runs that must count, and whether they are good so far. An error in a window has to be proved rare."""
    errors = sum(count for verdict, count in tally.items() if mode == "in-place" and IN_A_WINDOW.match(verdict))
    good = tally[CORRECT] + tally[MISSED] + errors == tally.total() and errors <= max(3, runs // RUNS_FOR_A_WINDOW)
    return max(runs, good * errors * RUNS_FOR_A_WINDOW), good


def campaign(mode, runs, seed, scratch):
    tally, lengths, matrix = collections.Counter(), {}, scratch / "a.mtx"
    deaths = resumed = longest = 0
    relaunches = collections.Counter()
    write_matrix(matrix)
    needed, good = runs, True
    while tally.total() - tally[MISSED] < needed and tally[MISSED] < 10 + needed:
        directory = scratch / f"{mode}-{seed}"
        directory.mkdir()
        run = Run(mode, seed, directory, matrix, lengths)
        getattr(run, mode.replace("-", "_"))()
        verdict = run.verdict(mode)
        tally[verdict] += 1
        needed, good = standing(mode, runs, tally)
        longest = max(longest, run.job.seconds)
        if verdict == CORRECT:
            deaths += run.deaths
            resumed += "resumed from the state files" in run.job.out
            if mode == "anytime" and "launching again" in run.job.err:
                relaunches[cause_of_relaunch(run.job)] += 1
        elif verdict != MISSED:
            print(f"{verdict}\nrepeat with: make chaos MODE={mode} RUNS=1 SEED={seed}{run.job}", flush=True)
        shutil.rmtree(directory)
        seed += 1
    counted = tally.total() - tally[MISSED]
    print(f"{mode}: {counted} runs, the longest {longest:.1f} s, {deaths} kills survived"
          + (f", {resumed} resumed from files" if resumed else ""))
    for verdict, count in tally.most_common():
        print(f"{count:6} {verdict}")
    for cause, count in relaunches.most_common():
        print(f"{count:6} of them by a relaunch: {cause}")
    return good and counted >= needed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="of each mode, whose deaths count")
    parser.add_argument("--seed", type=int, default=1, help="of the first run; each run has the next")
    parser.add_argument("--mode", choices=("anytime", "in-place", "resume"), help="all that this MPI has by default")
    arguments = parser.parse_args()
    modes = [arguments.mode] if arguments.mode else ["anytime", "in-place"] * IN_PLACE + ["resume"]
    with tempfile.TemporaryDirectory() as scratch:
        results = [campaign(mode, arguments.runs, arguments.seed, Path(scratch)) for mode in modes]
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
