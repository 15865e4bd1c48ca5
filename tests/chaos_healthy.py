"""Runs an unchanged program with no failure on 6 ranks of 3 hosts, half of the times under Slurm."""
import argparse
import sys
import tempfile
from pathlib import Path
from cluster import Cluster
from harness import RUN, build_tutorial


def is_clean(job):
    clean = job.status == 0 and "Norm of error" in job.out and "rpipe-run" not in job.err
    if not clean:
        print(job, flush=True)
    return clean


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    command = ["-n", 6, "--restarts", 3, "--state-dir", "/dev/shm/state",
               build_tutorial("ex2.c"), "-ksp_type", "rpipecg"]
    good = 0
    with Cluster("abc") as cluster, tempfile.TemporaryDirectory() as scratch:
        cluster.start_slurm(cores=2)
        for run in range(runs):
            # salloc runs the launcher in an allocation, and returns as soon as that ends.
            before = ["salloc", "--quiet", "--nodes=3", "--ntasks-per-node=2", "--no-kill", RUN] if run % 2 else \
                [RUN, "--hosts", "a:2,b:2,c:2"]
            try:
                good += is_clean(cluster.finish(cluster.start(*before, *command, directory=Path(scratch), host="a")))
            except AssertionError as problem:
                print(problem, flush=True)
    print(f"healthy: {good} of {runs} runs ended with status 0 and no relaunch")
    print(f"{int(good == runs)} passed, {int(good < runs)} failed")
    return int(good < runs)


if __name__ == "__main__":
    sys.exit(main())
