"""Kills a loop with restart points at seeded instants: by the clock, inside a write, and inside the read of a restore.

A run has up to three kills. Either rpipe-run relaunches it, or it is submitted again under its name, on any number
of ranks and perhaps without one rank's files. It must end with the bits of the undisturbed run, and leave no file.
"""
import argparse
import collections
import json
import random
import re
import shutil
import sys
import tempfile
from pathlib import Path
from harness import Job, launch, mpiexec, program

BY_THE_CLOCK, IN_A_WRITE, IN_A_READ = range(3)
LOOP = (program("looping"), "-n", 16, "-steps", 60)
# Only those without solves or bytes of a rank's own have the same bits on other ranks.
RELAUNCHED, RESUBMITTED = ("-solve -own", "-solve -ghost", "-grid -own"), ("-grid -local", "-ghost", "")


def report_of(job):
    found = re.search(r"^{.*", job.out, re.M)
    return json.loads(found[0]) if found else None


class Run:
    answers = {}

    def __init__(self, seed, directory):
        self.random, self.directory = random.Random(seed), directory
        self.relaunched = self.random.random() < 0.5
        self.options = self.random.choice(RELAUNCHED if self.relaunched else RESUBMITTED).split()
        self.command = (*LOOP, *self.options, "-nap", 0.003, "-rpipe_restart_every", self.random.choice((1, 2, 7)))
        self.jobs = []

    def undisturbed(self):
        key = tuple(self.options)
        if key not in self.answers:
            self.answers[key] = report_of(Job([*mpiexec(2), *LOOP, *self.options]).finish())["bits"]
        return self.answers[key]

    def strike(self, number, ranks, is_first):
        how = self.random.choice((BY_THE_CLOCK, IN_A_WRITE) + (() if is_first else (IN_A_READ,)))
        most = {BY_THE_CLOCK: 150, IN_A_WRITE: 48 if is_first or self.random.random() < 0.5 else 6, IN_A_READ: 1}[how]
        return f"{number},{self.random.randrange(ranks)},{how},{self.random.randint(1, most)}"

    def submit(self, *command):
        self.jobs.append(Job(command, cwd=self.directory).finish(120))
        return self.jobs[-1]

    def relaunch(self):
        strikes = ",".join(self.strike(number, 2, not number) for number in range(3))
        job = self.submit(*launch(2, "--restarts", 3, "--state-dir", "state"), *self.command, "-strike", strikes)
        return job.err.count("died of signal 9")

    def resubmit(self):
        for number in range(4):
            ranks = self.random.randint(1, 3)
            strike = ("-strike", self.strike(0, ranks, not number)) if number < 3 else ()
            job = self.submit(*launch(ranks, "--state-dir", "state", "--job", "one"), *self.command, *strike)
            if "died of signal 9" not in job.err:
                break
            if self.random.random() < 0.3:
                shutil.rmtree(self.directory / f"state/rank-{self.random.randrange(ranks)}", ignore_errors=True)
        return number

    def verdict(self):
        """What went wrong, or None."""
        job = self.jobs[-1]
        answers = {json.loads(line)["bits"] for line in re.findall(r"^{.*", job.out, re.M)}
        if job.status or answers != {self.undisturbed()}:
            return f"status {job.status}, bits {answers}"
        if any("warning" in each.err for each in self.jobs):
            return "a warning"
        return "files are left" if list(self.directory.glob("state/*/*.point")) else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=150, help="150 make more than 300 kills")
    parser.add_argument("--seed", type=int, default=random.randrange(10 ** 6))
    arguments, tally = parser.parse_args(), collections.Counter()
    for seed in range(arguments.seed, arguments.seed + arguments.runs):
        with tempfile.TemporaryDirectory() as directory:
            run = Run(seed, Path(directory))
            try:
                tally["kills"] += run.relaunch() if run.relaunched else run.resubmit()
                verdict = run.verdict()
            except AssertionError as hang:
                verdict = str(hang)
        tally["failed" if verdict else "passed"] += 1
        tally["restored"] += sum(job.err.count("going on from the restart point") for job in run.jobs)
        if verdict:
            print(f"{verdict}\nrepeat with: make chaos MODE=points RUNS=1 SEED={seed}", *run.jobs, flush=True)
    print(f"points, seeds from {arguments.seed}: {tally['kills']} kills, {tally['restored']} points restored")
    print(f"{tally['passed']} passed, {tally['failed']} failed")
    return 1 if tally["failed"] or not tally["kills"] else 0


if __name__ == "__main__":
    sys.exit(main())
