"""Crashes, silences and cuts off test hosts at random instants, checks each answer separately, and prints a tally."""
import argparse
import collections
import random
import re
import shutil
import signal
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from chaos import PRECONDITIONERS, write_matrix
from cluster import Cluster, eventually
from harness import IN_PLACE, METHODS, MONITORED, Job, launch, read_entries, read_vector, residual, solve_command

NODE_TIMEOUT, HANG_SECONDS = 2, 120
FAULTS = ("crash", "silence", "cut_off")
RECOVERED, RELAUNCHED = "finished correctly with no relaunch", "finished correctly after a relaunch"
MISSED = "not counted: finished correctly, and was over before it could miss the host"


class Run:
    """One solve with workers on a, b and c. The host d has the spares, or stands by, or is not there."""

    def __init__(self, campaign, seed, cluster, directory):
        self.campaign, self.cluster, self.directory = campaign, cluster, directory
        self.random = choose = random.Random(seed)
        self.slots = dict(zip("abcd", choose.sample((2, 1, choose.randint(1, 2)), 3) + [choose.randint(1, 2)]))
        self.in_place = campaign.mode == "hosts" or (campaign.mode == "hosts-anytime" and IN_PLACE and seed % 2 == 0)
        if not self.in_place and choose.random() < 0.3:
            del self.slots["d"]
        self.preconditioner = choose.choice(PRECONDITIONERS)
        # Reconstruction with a preconditioner that couples the ranks takes minutes on a machine that is so overloaded.
        coupled = "asm" in self.preconditioner or "gamg" in self.preconditioner
        strategy = "rollback" if coupled else choose.choice(("reconstruct", "rollback"))
        self.struck, self.delays = [], []
        hosts = ",".join(f"{host}:{count}" for host, count in self.slots.items())
        self.job = cluster.start(
            *launch(sum(self.slots[host] for host in "abc"), *(["--spares", self.slots["d"]] if self.in_place else []),
                    "--restarts", 3, "--state-dir", "/dev/shm/state", "--hosts", hosts, "--node-timeout", NODE_TIMEOUT),
            *solve_command(campaign.matrix), "-ksp_type", choose.choice(METHODS), *self.preconditioner.split(),
            "-ksp_rpipe_recovery", strategy, "-ksp_monitor", "-ksp_rpipe_monitor",
            directory=directory)

    def iteration(self):
        last = re.findall(rf"(\d+){MONITORED}", self.job.output()[-400:])
        return int(last[-1]) if last else -1

    def await_event(self, condition):
        eventually(lambda: condition() or self.job.process.poll() is not None, HANG_SECONDS)
        return condition()

    def await_instant(self):
        """Sleeps until a random instant of what is left of the solve, or of the whole run."""
        if self.campaign.mode == "hosts-anytime":
            time.sleep(self.random.uniform(0, statistics.median(self.campaign.seconds_to_solve or [1])))
            return self.job.process.poll() is None
        first, last = max(self.iteration(), 0) + 1, int(0.9 * self.campaign.lengths[self.preconditioner])
        wanted = self.random.randint(first, max(first, last))
        reached = first <= last and self.job.wait_until(lambda _: self.iteration() >= wanted, HANG_SECONDS)
        time.sleep(self.random.uniform(0, 0.002))
        return reached

    def strike(self, host):
        """Returns once the job has dealt with it."""
        fault, recoveries = self.random.choice(FAULTS), self.job.output().count("RPipe recovery")
        relaunches = self.job.errors().count("launching again")
        heals = self.random.random() < 0.5
        has_workers = host != "d" or bool(self.struck)
        self.struck.append(f"{fault} {host}")
        getattr(self.cluster, fault)(host)
        began = time.monotonic()
        if not self.await_event(lambda: f"host {host} is lost" in self.job.errors()):
            return
        if heals:
            self.cluster.reconnect(host)
        if self.in_place and has_workers:
            if self.await_event(lambda: self.job.output().count("RPipe recovery") > recoveries) and \
                    "launching again" not in self.job.errors():
                self.delays.append((fault == "crash", time.monotonic() - began))
        elif not self.in_place:
            self.await_event(lambda: self.job.errors().count("launching again") > relaunches)
            shown = self.job.output().count(MONITORED)
            if self.await_event(lambda: self.job.output().count(MONITORED) > shown):
                self.delays.append((fault == "crash", time.monotonic() - began))

    def disturb(self):
        """One host, and in a third of the runs a second one later."""
        victims = self.random.sample("abcd" if self.in_place else "abc", 1 + (self.random.random() < 1 / 3))
        for host in victims:
            if not self.await_instant():
                return
            self.strike(host)

    def verdict(self):
        try:
            job = self.cluster.finish(self.job, HANG_SECONDS, grace=20)
        except AssertionError as problem:
            return "HANG" if str(problem).startswith("hang") else f"PROCESS LEFT BEHIND: {str(problem).splitlines()[0]}"
        lost = set(re.findall(r"host (\w+) is lost", job.err))
        if job.status != 0:
            return "FAILED"
        if not residual(read_entries(self.campaign.matrix), read_vector(self.directory / "x.mtx")) <= 1.1e-8:
            return "WRONG ANSWER"
        if lost - {blow.split()[1] for blow in self.struck}:
            return "A LIVE HOST WAS TAKEN FOR LOST"
        if "launching again" in job.err:
            return RELAUNCHED
        return RECOVERED if lost and self.in_place and (lost == {"d"} or "RPipe recovery" in job.out) else MISSED


class Campaign:
    def __init__(self, mode, runs, seed, scratch):
        self.mode, self.runs, self.next_seed, self.scratch = mode, runs, seed, scratch
        self.tally, self.faults, self.delays = collections.Counter(), collections.Counter(), []
        self.under_way = self.resumed = 0
        self.interrupted = False  # the runs under way still end, and the tally is printed
        self.lock = threading.Lock()
        self.matrix, self.lengths, self.seconds_to_solve = scratch / "a.mtx", {}, []
        write_matrix(self.matrix, mass=0.2)
        for preconditioner in PRECONDITIONERS:
            job = Job([*launch(4), *solve_command(self.matrix), *preconditioner.split(), "-ksp_monitor"], cwd=scratch)
            self.lengths[preconditioner] = job.finish().out.count(MONITORED)

    def counted(self):
        return self.tally.total() - self.tally[MISSED]

    def take_seed(self):
        with self.lock:
            if self.interrupted or self.counted() + self.under_way >= self.runs or self.tally[MISSED] > self.runs + 9:
                return None
            self.under_way += 1
            self.next_seed += 1
            return self.next_seed - 1

    def record(self, seed, run, verdict):
        with self.lock:
            self.under_way -= 1
            self.tally[verdict] += 1
            if verdict in (RECOVERED, RELAUNCHED):
                self.faults.update(blow.split()[0] for blow in run.struck)
                self.delays += run.delays
                self.resumed += "resumed from the state files" in run.job.out
            if verdict not in (RECOVERED, RELAUNCHED, MISSED):
                print(f"{verdict}, after {run.struck}\nrepeat with: make chaos MODE={self.mode} RUNS=1 SEED={seed}"
                      f"{run.job}", flush=True)
            elif verdict == RELAUNCHED and self.mode == "hosts":
                cause = re.search(r"ending the job: .*|process \d+ .*|the job was lost|$", run.job.err)[0]
                print(f"seed {seed} was relaunched after {run.struck}: {cause}", flush=True)

    def time_undisturbed(self, cluster):
        began = time.monotonic()
        cluster.finish(cluster.start(*launch(5, "--restarts", 1, "--hosts", "a:2,b:2,c:1"), *solve_command(self.matrix),
                                     directory=self.scratch))
        self.seconds_to_solve.append(time.monotonic() - began)

    def work(self):
        with Cluster() as cluster:
            if self.mode == "hosts-anytime":
                self.time_undisturbed(cluster)
            while (seed := self.take_seed()) is not None:
                directory = self.scratch / str(seed)
                directory.mkdir()
                run = Run(self, seed, cluster, directory)
                run.disturb()
                self.record(seed, run, run.verdict())
                shutil.rmtree(directory)
                cluster.restore()

    def conclude(self):
        print(f"{self.mode}: {self.counted()} runs, {self.resumed} resumed from files; "
              + ", ".join(f"{self.faults[fault]} {fault}" for fault in FAULTS))
        for verdict, count in self.tally.most_common():
            print(f"{count:6} {verdict}")
        for crash, name in ((True, "a crash"), (False, f"a silence or a cut, with --node-timeout {NODE_TIMEOUT}")):
            if seconds := [delay for kind, delay in self.delays if kind == crash]:
                print(f"the solve went on {statistics.median(seconds):.2f} s (at most {max(seconds):.2f}) after {name}")
        return self.tally[RECOVERED] + self.tally[RELAUNCHED] == self.counted() == self.runs and \
            (self.mode != "hosts" or self.tally[RELAUNCHED] <= max(1, self.runs // 20))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50, help="in which a host is lost before the job is over")
    parser.add_argument("--seed", type=int, default=1, help="of the first run; each run has the next")
    parser.add_argument("--clusters", type=int, default=2, help="that run at once")
    parser.add_argument("--mode", choices=("hosts", "hosts-resume", "hosts-anytime"), default="hosts",
                        help="in the solve, with spares and restarts; the same with restarts alone; "
                             "at any instant from the launch on, with either")
    arguments = parser.parse_args()
    if arguments.mode == "hosts" and not IN_PLACE:
        parser.error("this MPI cannot recover in place; try MODE=hosts-resume")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(arguments.clusters) as pool:
        campaign = Campaign(arguments.mode, arguments.runs, arguments.seed, Path(scratch))
        signal.signal(signal.SIGINT, lambda *_: setattr(campaign, "interrupted", True))
        for worker in [pool.submit(campaign.work) for _ in range(arguments.clusters)]:
            worker.result()
        passed = campaign.conclude()
    print(f"{int(passed)} passed, {int(not passed)} failed")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
