"""Measures what a Slurm job costs its first node, on so many test hosts with one rank each: 100, or the argument."""
import os
import re
import sys
import tempfile
import time
from pathlib import Path
from cluster import Cluster, eventually
from harness import CONFIG, RUN

STATE = "--state-dir /dev/shm/state --archive-dir archive"
LAUNCHERS = {"mpiexec": CONFIG["MPIEXEC"], "Resume": f"{RUN} --restarts 1 {STATE}", "in place": f"{RUN} --spares 0"}


def field(pid, file, name):
    return int(re.search(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.M)[1])


def measure(cluster, name, directory):
    """The ranks only sleep. Memory is the proportional set size."""
    nodes, log = len(cluster.names) - 1, directory / name
    log.touch()
    began = time.monotonic()
    cluster.start("sbatch", f"--nodes={nodes}", "--no-kill", f"--output={log}",
                  f"--wrap=exec {LAUNCHERS[name]} -n {nodes} sh -c 'echo up; exec sleep 1000'", directory=directory)
    assert eventually(lambda: log.read_text().count("up\n") == nodes, 300), log.read_text()
    seconds = time.monotonic() - began
    pids = [pid for pid, command in cluster.processes(cluster.names[1]).items() if command != "sleep"]
    print(f"{name}, {nodes} nodes: {len(pids)} processes, {sum(field(pid, 'status', 'Threads') for pid in pids)} "
          f"threads, {sum(field(pid, 'smaps_rollup', 'Pss') for pid in pids) / 1024:.0f} MB, at most "
          f"{max(len(os.listdir(f'/proc/{pid}/fd')) for pid in pids)} open files in one; started in {seconds:.0f} s",
          flush=True)
    cluster.run("login", "scancel", "--user=root")
    assert eventually(lambda: time.sleep(1) or not cluster.run("login", "squeue", "--noheader"), 120)


if __name__ == "__main__":
    with Cluster([f"n{number}" for number in range(int((sys.argv[1:] or [100])[0]))]) as hosts, \
            tempfile.TemporaryDirectory() as scratch:
        hosts.start_slurm(cores=2)
        for launcher in LAUNCHERS:
            measure(hosts, launcher, Path(scratch))
