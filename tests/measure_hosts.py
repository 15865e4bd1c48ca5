"""Measures on the test hosts what the agents and the tunnel cost. Its arguments pick from: start, idle, load."""
import collections
import os
import re
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path
from cluster import Cluster
from harness import launch

MODES = {"Resume": ("--restarts", 1), "in place": ("--spares", 0)}
IDLE = ("sh", "-c", "echo up; exec sleep 1000")


def launching(cluster, ranks, flags, *program):
    hosts = ",".join(f"{host}:{ranks // 4}" for host in "abcd")
    return cluster.start(*launch(ranks, *flags, "--hosts", hosts), *program, directory="/")


def stop(cluster, job):
    assert job.process.poll() is None, str(job)
    os.killpg(job.process.pid, signal.SIGINT)
    cluster.finish(job)


def field(pid, file, name):
    return int(re.search(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.M)[1])


def start(cluster):
    """The launching host's processes, memory and open files, and the median of three times until every rank runs."""
    for ranks in (16, 64):
        seconds = collections.defaultdict(list)
        for _ in range(3):
            for mode, flags in MODES.items():
                job = launching(cluster, ranks, flags, *IDLE)
                assert job.wait_for("up", ranks), str(job)
                seconds[mode, "started"].append(time.monotonic() - job.start)
                pids = cluster.processes("login")
                seconds[mode, "size"] = (len(pids), sum(field(pid, "smaps_rollup", "Pss") for pid in pids) / 1024,
                                         max(len(os.listdir(f"/proc/{pid}/fd")) for pid in pids))
                stop(cluster, job)
        for mode in MODES:
            print("{} ranks, {}: {} processes, {:.0f} MB, at most {} open files in one; ".format(
                ranks, mode, *seconds[mode, "size"])
                + f"all started in {statistics.median(seconds[mode, 'started']):.2f} s", flush=True)


def idle(cluster):
    """The share of a core that an agent with 16 quiet ranks takes, and rpipe-run on the launching host."""
    def nanoseconds(pids):
        return sum(int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) for pid in pids)

    for timeout in (10, 2):
        job = launching(cluster, 64, ("--spares", 0, "--node-timeout", timeout), *IDLE)
        assert job.wait_for("up", 64), str(job)
        agent = [pid for pid in cluster.processes("a") if "--agent" in Path(f"/proc/{pid}/cmdline").read_text()]
        groups = {"an agent": agent, "the launching host": list(cluster.processes("login"))}
        before = {name: nanoseconds(pids) for name, pids in groups.items()}
        time.sleep(20)
        for name, pids in groups.items():
            print(f"--node-timeout {timeout}: {name} uses {(nanoseconds(pids) - before[name]) / 20e9:.3%} of a core")
        stop(cluster, job)


def load(cluster):
    """Ten minutes of a job in each mode with --node-timeout 2, beside as many busy processes as make a load of 20."""
    jobs = [launching(cluster, 4, (*flags, "--node-timeout", 2), *IDLE) for flags in MODES.values()]
    busy = [subprocess.Popen(["timeout", "700", "yes"], stdout=subprocess.DEVNULL, start_new_session=True)
            for _ in range(20 - int(os.getloadavg()[0]))]  # the scheduler shares the cores among sessions
    loads = [time.sleep(10) or os.getloadavg()[0] for _ in range(60)]
    for process in busy:
        process.terminate()
        process.wait()
    print(f"hosts lost in ten minutes at a median load of {statistics.median(loads):.0f}: "
          f"{sum(job.errors().count('is lost') for job in jobs)}")
    assert all(job.process.poll() is None for job in jobs), "".join(map(str, jobs))


if __name__ == "__main__":
    for measure in (start, idle, load):
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            with Cluster() as hosts:
                measure(hosts)
