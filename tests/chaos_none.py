"""Runs an unchanged program with no failure, beside other work, under every mix of rpipe-run's flags."""
import argparse
import itertools
import random
import subprocess
import sys
import tempfile
from cluster import Cluster
from harness import build_tutorial, launch

CHOICES = (([], ["--spares", 0]), ([], ["--restarts", 2]), ([], ["--state-dir", "/dev/shm/state"]),
           ([], ["--hosts", "a:2,b:2"]), ([], ["--timeout", 30, "--node-timeout", 5]), ([], ["sh", "-c", '"$@"', "-"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=64, help="64 cover every mix")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    choose, mixes, good = random.Random(arguments.seed), list(itertools.product(*CHOICES)), 0
    choose.shuffle(mixes)
    tutorial = build_tutorial("ex2.c")
    with subprocess.Popen(["yes"], stdout=subprocess.DEVNULL) as other_work, Cluster("ab") as cluster, \
            tempfile.TemporaryDirectory() as scratch:
        try:
            for mix in itertools.islice(itertools.cycle(mixes), arguments.runs):
                job = cluster.start(*launch(choose.choice((2, 2, 3, 4))), *itertools.chain(*mix), tutorial, "-ksp_type",
                                    choose.choice(("cg", "rpipecg")), directory=scratch)
                try:
                    cluster.finish(job)
                    assert job.status == 0 and "Norm of error" in job.out and "rpipe-run" not in job.err, str(job)
                    good += 1
                except AssertionError as problem:
                    print(problem, flush=True)
        finally:
            other_work.kill()
    print(f"none: {good} of {arguments.runs} runs ended with status 0")
    print(f"{int(good == arguments.runs)} passed, {int(good < arguments.runs)} failed")
    return int(good < arguments.runs)


if __name__ == "__main__":
    sys.exit(main())
