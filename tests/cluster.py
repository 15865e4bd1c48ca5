"""Test hosts on this machine, with a real sshd, and Slurm if wanted. Needs root.

A host has its own network, name, process ids, /dev/shm and /run, and shares all other files. The switch that joins the
hosts is in a namespace of its own too, with no route out. All of it ends with the process that made it.
"""
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
import unittest
from pathlib import Path
from harness import ENVIRONMENT, Job, send

PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
SERVICES = ("cat", "sshd", "munged", "slurmd", "slurmctld", "slurmscriptd", "slurmstepd")

# Process 1 of a host. Claiming one core makes RPipe yield in its waits, as it must when all hosts share the same few.
BOOT = """
hostname "$1"
mount -t tmpfs shm /dev/shm
mount -t tmpfs run /run
mkdir /run/sshd /run/munge
for file in hosts nsswitch.conf passwd ssh/ssh_config; do mount --bind "$2/${file#*/}" "/etc/$file"; done
mount --bind "$2/online" /sys/devices/system/cpu/online
/usr/sbin/sshd -f "$2/sshd_config"
until grep -q ':0016 ' /proc/net/tcp; do sleep 0.01; done
echo ready
exec env --ignore-signal=CHLD cat
"""

SLURM = """ClusterName=test
SlurmctldHost=login
SlurmUser=root
StateSaveLocation=/run/slurm
SlurmdSpoolDir=/run/slurm
TmpFS=/run # the nodes share /tmp, and would race to make the same folder there
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
SlurmctldLogFile={directory}/slurmctld.log
SlurmdLogFile={directory}/slurmd-%h.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
MailProg=/bin/true
AuthInfo=cred_expire=5
{settings}
NodeName={nodes} CPUs={cores}
PartitionName=all Nodes=ALL Default=YES
"""


def require(*programs):
    """Lacking root or a program is a skip, except in CI."""
    missing = [name for name in programs if not shutil.which(name, path=PATH)] + ["root"] * (os.geteuid() != 0)
    if missing:
        raise (RuntimeError if os.environ.get("CI") else unittest.SkipTest)(f"test hosts need {', '.join(missing)}")


def eventually(condition, limit):
    """The condition's value, as soon as it is true or the time is up."""
    deadline = time.monotonic() + limit
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return value


def _enter(pid, *kinds):
    return ["nsenter", f"--target={pid}", *kinds]


def _state(pid):
    """A process's name, and the letter of its state."""
    try:
        name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(") ")
    except OSError:
        return "", "Z"
    return name, rest[0]


def _run(*command, feed=None):
    done = subprocess.run([str(word) for word in command], input=feed or "", capture_output=True, text=True,
                          env={"PATH": PATH}, timeout=60)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


class Cluster:
    """The host "login", from which jobs are launched, and the named ones."""

    def __init__(self, names="abcd"):
        require("ip", "sshd", "ssh", "unshare", "nsenter")
        self.names = ["login", *names]
        self.scratch = tempfile.TemporaryDirectory()
        self.directory = Path(self.scratch.name)
        self.directory.chmod(0o711)  # any user reads Slurm's configuration
        self.holders, self.jobs, self.systems, self.inits, self.stopped = [], [], {}, {}, {}
        self.unplugged = set()
        self.environment = {"PATH": PATH, "TMPDIR": "/dev/shm"}
        self._write_files()
        self.switch = self._hold_network()
        self.networks = {host: self._hold_network() for host in self.names}
        self._ip(self.switch, "link add name hub up type bridge",
                 *(f"link add to-{host} type veth peer name eth0 netns {pid}" for host, pid in self.networks.items()))
        for host, pid in self.networks.items():
            self._ip(pid, f"address add {self.address(host)}/24 dev eth0", "link set lo up", "link set eth0 up")
            self.boot(host)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for host in self.names:
            self.crash(host)
        for holder in self.holders:
            holder.communicate()
        self.scratch.cleanup()

    def address(self, host):
        return f"10.99.0.{1 + self.names.index(host)}"

    def _write_files(self):
        for key in ("host_key", "user_key"):
            _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.directory / key)
        others = [line for line in Path("/etc/passwd").read_text().splitlines() if not line.startswith("root:")]
        host_key = (self.directory / "host_key.pub").read_text().strip()
        for name, lines in {
            "hosts": ["127.0.0.1 localhost", *(f"{self.address(host)} {host}" for host in self.names)],
            "nsswitch.conf": [f"{table}: files" for table in ("passwd", "group", "hosts", "services", "protocols")],
            "passwd": ["root:*:0:0::/run:/bin/sh", *others],
            "online": ["0"],
            "known_hosts": [f"* {host_key}"],
            "ssh_config": [f"IdentityFile {self.directory}/user_key", "BatchMode yes",
                           f"GlobalKnownHostsFile {self.directory}/known_hosts", "KexAlgorithms curve25519-sha256"],
            "sshd_config": [f"HostKey {self.directory}/host_key", f"AuthorizedKeysFile {self.directory}/user_key.pub",
                            "StrictModes no", "UsePAM no", "PasswordAuthentication no", "AddressFamily inet",
                            "SetEnv TMPDIR=/dev/shm"],
        }.items():
            (self.directory / name).write_text("".join(f"{line}\n" for line in lines))

    def _start(self, *command):
        """A process that says when it is ready, and lasts until its standard input closes."""
        process = subprocess.Popen([str(word) for word in command], stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                   stderr=subprocess.STDOUT, env={"PATH": PATH}, start_new_session=True)
        line = process.stdout.readline()
        assert line == b"ready\n", line
        return process

    def _hold_network(self):
        self.holders.append(self._start("unshare", "--net", "sh", "-c", "(echo 1 >/proc/sys/net/ipv6/conf/default/"
                                        "disable_ipv6) 2>/dev/null; echo ready; exec cat"))
        return self.holders[-1].pid

    def beside_switch(self, *command):
        """Starts a process in the switch's network, which must say when it is ready and end with its input."""
        self.holders.append(self._start(*_enter(self.switch, "--net"), *command))

    def _ip(self, network, *commands):
        _run(*_enter(network, "--net"), "ip", "-batch", "-", feed="".join(f"{line}\n" for line in commands))

    def boot(self, host):
        """Starts the host anew, with nothing in its /dev/shm."""
        self.crash(host)
        self.reconnect(host)
        system = self._start(*_enter(self.networks[host], "--net"), "unshare", "--mount", "--uts", "--ipc", "--pid",
                             "--fork", "--mount-proc", "sh", "-ec", BOOT, "-", host, self.directory)
        self.systems[host] = system
        self.inits[host] = int(Path(f"/proc/{system.pid}/task/{system.pid}/children").read_text())

    def _all_processes(self, host):
        """The name of each, by its id on this machine."""
        if host not in self.inits:
            return {}
        found, namespace = {}, os.readlink(f"/proc/{self.inits[host]}/ns/pid")
        for pid in filter(str.isdigit, os.listdir("/proc")):
            try:
                if os.readlink(f"/proc/{pid}/ns/pid") == namespace:
                    name, state = _state(pid)
                    if state != "Z":
                        found[int(pid)] = name
            except OSError:
                continue
        return found

    def processes(self, host):
        """Those that are no service of the host."""
        return {pid: name for pid, name in self._all_processes(host).items()
                if not name.startswith(SERVICES)}

    def await_stop(self, host, limit=90):
        """The id of a process that has stopped itself there, as a test program does to wait for its blow."""
        def stopped():
            return next((pid for pid in self.processes(host) if _state(pid)[1] == "T"), None)

        return eventually(stopped, limit)

    def services(self, host):
        return self._all_processes(host).keys() - self.processes(host).keys()

    def leftovers(self, limit):
        """What is still on the hosts that are running, once they have had so many seconds to end it."""
        looks = []

        def none_left():
            looks.append({host: names for host in self.inits if host not in self.stopped
                          if (names := sorted(self.processes(host).values()))})
            return not looks[-1]

        eventually(none_left, limit)
        return looks[-1]  # not a new look, which could meet an epilog that Slurm has started since

    def _freeze(self, host):
        frozen = self.stopped.setdefault(host, set())
        while running := set(self._all_processes(host)) - frozen - {self.inits[host]}:  # it must see our end
            for pid in running:
                send(pid, signal.SIGSTOP)
            frozen |= running

    def _wake_jobs(self):
        """nsenter stops when its child does, and then never reaps it."""
        self.jobs = [job for job in self.jobs if job.process.poll() is None]
        for job in self.jobs:
            job.process.send_signal(signal.SIGCONT)

    def crash(self, host):
        """Every process dies at once. The host's kernel resets their connections, and refuses new ones."""
        if host in self.inits:
            self._freeze(host)  # so that none sees another die
            send(self.inits.pop(host), signal.SIGKILL)
            system = self.systems.pop(host)
            assert eventually(lambda: self._wake_jobs() or system.poll() is not None, 60)
            system.communicate()
            del self.stopped[host]

    def cut_off(self, host):
        """A partition: the host runs on, but no packet passes."""
        self._ip(self.switch, f"link set to-{host} nomaster")
        self.unplugged.add(host)

    def silence(self, host):
        """A power cut: the host stops, and sends nothing more."""
        self._freeze(host)
        self.cut_off(host)

    def reconnect(self, host):
        """Undoes either."""
        self._ip(self.switch, f"link set to-{host} master hub up")
        self.unplugged.discard(host)
        for pid in self.stopped.pop(host, ()):
            send(pid, signal.SIGCONT)

    def on(self, host, directory="/"):
        """What runs the command that follows on a host."""
        return [*_enter(self.inits[host], "--mount", "--uts", "--ipc", "--net", "--pid", "--root", "--wd"), "env",
                f"--chdir={directory}", *(f"{name}={value}" for name, value in self.environment.items())]

    def run(self, host, *command):
        return _run(*self.on(host), *command)

    def start(self, *command, directory, host="login", env=None, stdin=subprocess.DEVNULL):
        # The harness keeps Open MPI to the loopback interface. Open MPI must neither bind nor spin on the shared cores.
        settings = {"OMPI_MCA_btl_tcp_if_include": "eth0", "OMPI_MCA_mpi_yield_when_idle": 1,
                    "PRTE_MCA_hwloc_default_binding_policy": "none", "OMPI_MCA_hwloc_base_binding_policy": "none"}
        if "OMPI_MCA_btl" in ENVIRONMENT:
            settings["OMPI_MCA_btl"] = "self,vader,tcp"
        self.jobs.append(Job([*self.on(host, directory), *command], {**settings, **(env or {})}, stdin=stdin))
        return self.jobs[-1]

    def finish(self, job, limit=60, grace=10):
        """As Job.finish(). A host that is cut off has so much grace to end its processes, and a silent one is ended."""
        eventually(lambda: self._wake_jobs() or job.process.poll() is not None, limit)
        left = self.leftovers(grace) if job.process.poll() is not None else {}
        for host in list(self.stopped):
            self.crash(host)
        assert not left, f"left behind: {left}{job}"
        return job.finish(0)

    def restore(self):
        """Every host is up and reachable, with nothing left from the last job."""
        for host in self.names:
            if host not in self.inits or host in self.stopped or self.processes(host):
                self.boot(host)
            elif host in self.unplugged:
                self.reconnect(host)
            self.clear_storage(host)

    def storage(self, host):
        """Its /dev/shm."""
        return Path(f"/proc/{self.inits[host]}/root/dev/shm")

    def clear_storage(self, host):
        for path in self.storage(host).iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def job_field(self, name):
        """Of Slurm's only job."""
        return re.search(rf"\b{name}=(\S*)", self.run("login", "scontrol", "show", "job"))[1]

    def start_slurm(self, cores, *settings):
        """The controller is on "login", and every other host is a node."""
        require("munged", "slurmctld", "slurmd", "sbatch")
        key, configuration = self.directory / "munge.key", self.directory / "slurm.conf"
        key.touch(0o600)
        key.write_bytes(os.urandom(128))
        configuration.write_text(SLURM.format(directory=self.directory, cores=cores, settings="\n".join(settings),
                                              nodes=",".join(self.names[1:])))
        (self.directory / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but it must not be guessed
        self.environment["SLURM_CONF"] = configuration
        for host in self.names:
            self.run(host, "sh", "-ec", f"munged --force --key-file={key} --log-file=/run/munge/log "
                     "--seed-file=/run/munge/seed; mkdir /run/slurm; exec $0 >/dev/null 2>&1",
                     "slurmctld" if host == "login" else "slurmd")
        assert eventually(lambda: self.run("login", "sinfo", "--noheader", "--format=%T").split() == ["idle"], 60)
