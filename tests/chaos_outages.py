"""Strikes the manual's batch script under Slurm, as a user without privileges, on a program with restart points.

A run has up to three blows: an outage, a lost node, the lost first node, a requeue or the time limit, with or without a
warning. The nodes' storage may be cleared between jobs. It must end with the undisturbed bits, leave nothing, and
never go back further than it must.
"""
import argparse
import collections
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from cluster import Cluster, eventually
from harness import BUILD, RUN, Job, launch, program
from test_archive import GOES_ON, archived_steps, last_step
from test_points import reports
from test_slurm import RESUME, script

NODES, USER, NODE_TIMEOUT, EVERY, HANG_SECONDS = "abcde", 65534, 4, 5, 180
OPTIONS = f"-grid -steps 1500 -rpipe_restart_every {EVERY}"
# As at their defaults, Slurm gives a node up after five node timeouts.
SLURM = (f"SlurmdTimeout={5 * NODE_TIMEOUT}", "ReturnToService=2", "KillWait=15")


def install(prefix):
    """The user may not be able to read the build, nor its PETSc."""
    for folder in ("bin", "lib"):
        (prefix / folder).mkdir()
    needed = subprocess.run(["ldd", program("looping")], capture_output=True, text=True, check=True).stdout
    for library in (*BUILD.glob("lib/librpipe.so*"), *map(Path, re.findall(r"/\S*/libpetsc\S*", needed))):
        shutil.copy(library, prefix / "lib", follow_symlinks=library.parent != BUILD / "lib")
    for binary in (RUN, program("looping")):
        shutil.copy(binary, prefix / "bin")
    subprocess.run(["chmod", "-R", "a+rX", prefix], check=True)


class Run:
    def __init__(self, seed, cluster, prefix):
        self.random, self.cluster, self.prefix = random.Random(seed), cluster, prefix
        self.directory, self.blows, self.dead = prefix / str(seed), [], set()
        self.directory.mkdir()
        text = script(RESUME, shape="--ntasks-per-node=1", node_timeout=f"{NODE_TIMEOUT} --archive-every 3")
        (self.directory / "script").write_text(text.replace("--nodes=4", "--nodes=3-5"))
        (self.directory / "application").write_text(f"#!/bin/sh\nexec looping {OPTIONS} -nap 0.2 -gate gate\n")
        (self.directory / "application").chmod(0o755)
        for name in ("gate", "log"):
            (self.directory / name).touch()
        for path in (self.directory, self.directory / "log"):
            os.chown(path, USER, USER)

    def log(self):
        return (self.directory / "log").read_text(errors="replace")

    def field(self, name):
        return re.search(rf"\b{name}=(\S*)", self.cluster.run("login", "scontrol", "show", "job", self.number))[1]

    def wait(self, what, condition, pause=0.2):
        assert eventually(lambda: condition() or time.sleep(pause), HANG_SECONDS), f"HANG: waiting for {what}"

    def await_end(self):
        self.wait("the end", lambda: self.field("JobState") not in ("RUNNING", "PENDING", "COMPLETING"), 1)

    def submit(self, *first):
        job = self.cluster.start("setpriv", f"--reuid={USER}", f"--regid={USER}", "--clear-groups", "env",
                                 f"PATH={self.prefix}/bin:/usr/bin:/bin", f"LD_LIBRARY_PATH={self.prefix}/lib",
                                 f"HOME={self.directory}", "USER=nobody", "sbatch", "--parsable", "--output=log",
                                 "--time=60", "script", *first, directory=self.directory)
        assert job.process.wait(60) == 0, job
        self.number = job.output().strip()
        self.first = first or (self.number,)

    def advance(self, steps):
        """Of one launch, since output from before a blow may still come."""
        seen = len(self.log())
        self.wait("progress", lambda: self.log()[seen:].rpartition("going on from")[2].count("\nstep ") >= steps)

    def live_nodes(self):
        return [node for node in NODES if node not in self.dead]

    def outage(self):
        """Of one node, of several, or of the whole network."""
        nodes = self.random.sample(self.live_nodes(), self.random.choice((1, 1, 2, len(self.live_nodes()))))
        seconds = NODE_TIMEOUT * 2 ** self.random.uniform(-3, 3)
        for node in nodes:
            self.cluster.cut_off(node)
        time.sleep(seconds)
        for node in nodes:
            self.cluster.reconnect(node)
        time.sleep(NODE_TIMEOUT)  # the job may yet end for it
        return f"of {''.join(nodes)} for {seconds:.1f} s", False

    def lose(self, node):
        fault = self.random.choice(("crash", "silence"))
        getattr(self.cluster, fault)(node)
        self.dead.add(node)
        return f"{fault} {node}", False

    def lost_node(self):
        first = self.field("BatchHost")
        return self.lose(self.random.choice([node for node in self.live_nodes() if node != first]))

    def lost_first_node(self):
        return self.lose(self.field("BatchHost"))

    def maybe_clear_storage(self):
        self.wait("the nodes to empty", lambda: not any(map(self.cluster.processes, self.live_nodes())))
        cleared = self.random.random() < 0.6
        for node in self.live_nodes() * cleared:
            self.cluster.clear_storage(node)
        return "with cleared storage" * cleared, cleared

    def requeue(self):
        self.cluster.run("login", "scontrol", "requeuehold", self.number)
        result = self.maybe_clear_storage()
        self.cluster.run("login", "scontrol", "release", self.number)
        return result

    def warning(self):
        """Of the time limit, on which the script requeues the job."""
        self.cluster.run("login", "scancel", "--batch", "--signal=USR1", self.number)
        return self.maybe_clear_storage()

    def time_limit(self):
        """The warning comes too late. The job is submitted again, since a requeued one would keep the short limit."""
        limits = self.log().count("DUE TO TIME LIMIT")
        self.cluster.run("login", "scontrol", "update", f"JobId={self.number}", "EndTime=now+1")
        self.wait("the limit", lambda: self.log().count("DUE TO TIME LIMIT") > limits)
        result = self.maybe_clear_storage()
        self.cluster.run("login", "sh", "-c", f"scancel --quiet {self.number} || true")
        self.await_end()
        self.submit(*self.first)
        return result

    def strike(self):
        losses = (self.lost_node, self.lost_first_node) * (len(self.dead) < 2)
        blow = self.random.choice((self.outage, self.outage, self.requeue, self.warning, self.time_limit, *losses))
        seen, reached, dead_before = len(self.log()), last_step(self.log()), set(self.dead)
        archived = max(archived_steps(self.directory), default=0)
        self.blows.append([blow.__name__])
        how, cleared = blow()
        self.blows[-1].append(how)
        self.advance(EVERY + 1)
        news = self.log()[seen:]
        # Two nodes that the job has to do without may take a part and its copy with them.
        without = len({name for name, state in self.last_news(news).items() if state == "lost"} - dead_before)
        least = archived if cleared or without > 1 else reached - reached % EVERY
        for step in map(int, re.findall(GOES_ON, news) + ["0"] * ("\nstep 0\n" in news)):
            assert step >= least, f"LOST WORK: went back to step {step}, not {least}"

    @staticmethod
    def last_news(text):
        return dict(re.findall(r"host (\w) is (lost|back)", text))

    def play(self, bits):
        self.submit()
        self.advance(1)
        for _ in range(self.random.randint(1, 3)):
            self.advance(self.random.randint(1, 20))
            self.strike()
        (self.directory / "gate").unlink()
        self.await_end()
        assert self.field("ExitCode") == "0:0", f"FAILED with {self.field('ExitCode')}"
        assert set(re.findall(r'"bits": "(\w+)"', self.log())) == {bits}, "WRONG ANSWER"
        assert not (left := self.cluster.leftovers(30)), f"PROCESSES LEFT: {left}"
        # A node that Slurm or the launcher has given up is out of the job's reach.
        ours = set(self.cluster.run("login", "scontrol", "show", "hostnames", self.field("NodeList")).split())
        ours -= self.dead | {name for name, state in self.last_news(self.log()).items() if state == "lost"}
        left = [*self.directory.glob("archive/*"),
                *(path for node in ours for path in self.cluster.storage(node).glob("rpipe-*/*"))]
        assert not left, f"FILES LEFT: {left}"


def play(seed, prefix, bits):
    with Cluster(NODES) as cluster:
        cluster.start_slurm(2, *SLURM)
        run = Run(seed, cluster, prefix)
        try:
            run.play(bits)
        except AssertionError as problem:
            log = re.sub(r"(?m)^(step \d+\n)(?:step \d+\n)+(step \d+\n)", r"\1...\n\2", run.log())
            log = re.sub(r"(?m)^.*PETSC ERROR.*\n", "", log)
            print(f"{problem}, after {run.blows}\nrepeat with: make chaos MODE=outages RUNS=1 SEED={seed}\n{log}",
                  flush=True)
            return ["failed"]
    return ["passed", *(blow[0] for blow in run.blows), *("cleared" for blow in run.blows if "cleared" in blow[1])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="of the first run; each run has the next")
    parser.add_argument("--clusters", type=int, default=4, help="that run at once")
    arguments, tally = parser.parse_args(), collections.Counter()
    bits = reports(Job([*launch(1), program("looping"), *OPTIONS.split()]).finish())[0]["bits"]
    with tempfile.TemporaryDirectory() as prefix, ThreadPoolExecutor(arguments.clusters) as pool:
        install(Path(prefix))
        for words in pool.map(lambda seed: play(seed, Path(prefix), bits),
                              range(arguments.seed, arguments.seed + arguments.runs)):
            tally.update(words)
    passed, failed = tally.pop("passed", 0), tally.pop("failed", 0)
    print("outages: " + ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in sorted(tally.items())))
    print(f"{passed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
