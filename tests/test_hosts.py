"""The loss of whole hosts, which are reached by ssh."""
import os
import re
import signal
import subprocess
import sys
import time
from cluster import Cluster
from harness import (ENDLESS, HYDRA, IN_PLACE, MONITORED, SOLVE, Case, launch, needs_in_place, program, send,
                     solve_command, thorough)

RESUME = ("--restarts", 2, "--state-dir", "/dev/shm/state")
MODES = [RESUME[:2]] + [("--spares", 0, *RESUME[:2])] * IN_PLACE
# Both check b - Ax themselves, and can stop a rank at a chosen place, so that a blow falls there.
ORDINARY, VICTIM = program("ordinary"), program("victim")


class HostCase(Case):
    @classmethod
    def setUpClass(cls):
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)

    def setUp(self):
        super().setUp()
        self.addCleanup(self.cluster.restore)

    def launch(self, ranks, hosts, *words, **settings):
        return self.cluster.start(*launch(ranks, "--node-timeout", 2, "--hosts", hosts), *words, directory=self.dir,
                                  **settings)

    def finish(self, job, status=0, relaunches=0):
        self.cluster.finish(job)
        self.assertEqual((job.status, job.err.count("launching again")), (status, relaunches), job)
        return job

    def stopped_on(self, host, job):
        pid = self.cluster.await_stop(host)
        self.assertTrue(pid, job)
        return pid

    def find(self, host, role):
        """The ids of a host's processes that have this argument."""
        def arguments(pid):
            with open(f"/proc/{pid}/cmdline") as file:
                return file.read().split("\0")

        return [pid for pid in self.cluster.processes(host) if role in arguments(pid)]

    def ranks_by_host(self, name):
        counts = {host: list(self.cluster.processes(host).values()).count(name) for host in self.cluster.names}
        return {host: count for host, count in counts.items() if count}


@needs_in_place
class InPlace(HostCase):
    def stopping(self, places, ranks, hosts, *flags, env=None, **settings):
        stops = ",".join(f"{place}=stop" for place in places.split(","))
        return self.launch(ranks, hosts, *flags, VICTIM, "-ksp_rpipe_monitor", env={"DIE": stops, **(env or {})},
                           **settings)

    def assert_ends_on(self, job, ranks, relaunches=0):
        self.finish(job, relaunches=relaunches)
        self.assertEqual(re.findall(r"checked: \d+ iterations on (\d+)", job.out), [str(ranks)] * 2, job)

    def test_rank_0s_host_crashes_and_later_another_falls_silent(self):
        job = self.stopping("step:0:20,step:5:20", 5, "a:2,b:2,c:1,d:2", "--spares", 2,
                            env={"UCX_NET_DEVICES": "mlx5_0:1"})
        self.stopped_on("a", job)
        self.cluster.crash("a")
        self.stopped_on("d", job)
        self.cluster.silence("d")  # whose spares now work: their copies must be elsewhere again
        self.assert_ends_on(job, 3)
        self.assertEqual(re.findall("rpipe-run: (.*)", job.err),
                         ["host a is lost: its connection closed", "host d is lost: it was silent for 2 s"])

    def test_a_host_that_is_cut_off_ends_its_ranks_before_it_is_given_up(self):
        job = self.stopping("step:2:20", 4, "a:2,b:2")
        rank = self.stopped_on("b", job)
        self.cluster.cut_off("b")
        send(rank, signal.SIGCONT)
        self.assertTrue(job.wait_until(lambda _: "host b is lost" in job.errors()), job)
        self.assertNotIn("b", self.ranks_by_host(VICTIM.name))
        self.cluster.reconnect("b")
        self.assert_ends_on(job, 2)

    def test_a_host_of_spares_is_not_missed_even_outside_a_solve(self):
        job = self.stopping("outside:0:1", 2, "a,b,c:2", "--spares", 2)
        rank = self.stopped_on("a", job)
        self.cluster.crash("c")
        self.assertTrue(job.wait_until(lambda _: "host c is lost" in job.errors()), job)
        time.sleep(0.3)
        send(rank, signal.SIGCONT)
        self.assert_ends_on(job, 2)

    def test_a_host_of_workers_is_missed_by_a_rank_that_calls_no_mpi(self):
        job = self.stopping("outside:0:1", 2, "a,b")
        self.stopped_on("a", job)
        self.cluster.crash("b")
        self.assertIn("process 1 was lost outside a protected solve", self.finish(job, 75).err)

    @thorough
    def test_rank_0_is_lost_after_the_others_have_finished(self):
        script = '"$0"; [ "$(hostname)" != a ] || [ "$RPIPE_RESTART" != 0 ] || kill -STOP $$'
        job = self.launch(2, "a,b,c", "--spares", 1, "--restarts", 1, "sh", "-c", script, VICTIM)
        self.stopped_on("a", job)
        self.cluster.silence("a")
        self.assertEqual(self.finish(job, relaunches=1).out.count("checked"), 4, job)

    def test_workers_are_spread_and_spares_kept_apart(self):
        job = self.launch(4, "a:4,b:4,c:2", "--spares", 2, *ENDLESS)
        self.assertTrue(job.wait_for(MONITORED), job)
        self.assertEqual((self.ranks_by_host(SOLVE.name), job.errors()), ({"a": 2, "b": 2, "c": 2}, ""))
        os.killpg(job.process.pid, signal.SIGINT)
        self.assertNotIn("lost", self.finish(job, -signal.SIGINT).err)

    @thorough
    def test_a_job_that_is_not_covered_says_so(self):
        bind = ["--mpiexec-arg=--bind-to", "--mpiexec-arg=none"]
        for hosts, flags, why in (("a:2", [], "all workers are on one host"), ("a,b", bind, "place or bind ranks")):
            job = self.finish(self.launch(2, hosts, *flags, SOLVE, "-poisson", 4))
            self.assertRegex(job.err, f"warning: the loss of a host cannot be recovered in place: .*{why}")

    @thorough
    def test_each_hosts_only_rank_is_killed_and_then_its_watcher_and_its_agent(self):
        job = self.stopping("step:1:20,step:0:40,step:3:60", 4, "a,b,c,d")
        send(self.stopped_on("b", job), signal.SIGKILL)
        for host, role in (("a", "--watch-rank"), ("d", "--agent")):
            self.stopped_on(host, job)
            send(*self.find(host, role), signal.SIGKILL)
        self.assert_ends_on(job, 1)

    @thorough
    def test_two_hosts_at_once_fall_back_on_a_relaunch(self):
        job = self.stopping("step:0:20", 3, "a,b,c,d", "--spares", 1, *RESUME)
        self.stopped_on("a", job)
        for host in "ab":
            self.cluster.silence(host)
        self.assert_ends_on(job, 3, relaunches=1)

    @thorough
    def test_the_launching_host_has_ranks_too(self):
        job = self.stopping("step:2:20", 4, "a:2,b:2", host="a")
        self.stopped_on("b", job)
        self.cluster.crash("b")
        self.assert_ends_on(job, 2)

    def test_another_user_reaches_nothing(self):
        """Calls on the sockets of a job whose ranks have not started MPI yet, which is when most are open."""
        script = 'echo up; until [ -e go ]; do sleep 0.05; done; exec "$@"'
        job = self.launch(2, "a,b", "--spares", 0, "sh", "-c", script, "-", *solve_command(8))
        self.assertTrue(job.wait_for("up", 2), job)
        caller = """
import os, re, socket, sys
os.setuid(65534)
found = [(socket.AF_UNIX, int(kind), "\\0" + name.replace("@", "\\0"))
         for kind, name in set(re.findall(r" (000\\d) .*@(rpipe-\\S+)", open("/proc/net/unix").read()))]
if sys.argv[1] != "login":
    found += [(socket.AF_INET, socket.SOCK_STREAM, ("127.0.0.1", int(port, 16)))
              for port in re.findall(r": 0100007F:(\\w+) 0+:0+ 0A", open("/proc/net/tcp").read())]
for family, kind, address in found:
    with socket.socket(family, kind) as call:
        call.settimeout(10)
        call.connect(address)
        print("turned away" if call.recv(1) == b"" else "answered")
"""
        self.assertEqual(self.cluster.run("login", sys.executable, "-c", caller, "login"), "turned away\n" * 2)
        self.assertEqual(self.cluster.run("a", sys.executable, "-c", caller, "a"),
                         "turned away\n" * (1 if HYDRA else 2))
        (self.dir / "go").touch()
        self.checked_report(self.finish(job), 8)


class Relaunches(HostCase):
    def stopped(self, ranks, hosts, *flags):
        """With rank 1, which is on the host a, at iteration 15."""
        job = self.launch(ranks, hosts, *flags, ORDINARY, "-signal", int(signal.SIGSTOP), "-ksp_rpipe_monitor",
                          "-ksp_rpipe_replace_every", 10)
        self.stopped_on("a", job)
        return job

    def assert_resumed_on(self, job, hosts):
        self.finish(job, relaunches=1)
        self.assertRegex(job.out, f"resumed .* iteration 10;.*\nsolved for b = 1 on {hosts} ")

    def test_a_spare_host_replaces_one_that_crashed(self):
        job = self.stopped(4, "a:2,b:2,c:2", *RESUME)
        self.cluster.crash("a")
        self.assert_resumed_on(job, "bbcc")
        self.assertNotIn("warning", job.err)

    def test_the_hosts_that_are_left_are_shared(self):
        job = self.stopped(4, "a:2,b:1,c:1", *RESUME)
        self.cluster.cut_off("a")
        self.assert_resumed_on(job, "bbcc")
        self.assertIn("warning: no spare host is left, so 4 processes share 2 slots", job.err)

    @thorough
    def test_the_only_host_comes_back(self):
        job = self.stopped(2, "a:2", "--restarts", 1)
        launcher = self.find("login", "--restarts")
        for pid in launcher:
            send(pid, signal.SIGSTOP)
        self.cluster.boot("a")
        for pid in launcher:
            send(pid, signal.SIGCONT)
        self.assertIn("solved for b = 1 on aa ", self.finish(job, relaunches=1).out)

    def test_a_host_that_is_down_from_the_start_is_left_out(self):
        self.cluster.crash("a")
        job = self.finish(self.launch(2, "a,b", ORDINARY), 75)
        self.assertIn("host a is lost: its agent could not be started", job.err)
        self.assertIn("solved for b = 1 on bc ", self.finish(self.launch(2, "a,b,c", ORDINARY)).out)

    @thorough
    def test_a_host_that_does_not_answer_in_time_is_named(self):
        for pid in self.cluster.services("b"):  # it takes connections, and never answers
            send(pid, signal.SIGSTOP)
        job = self.finish(self.launch(2, "a,b", "--node-timeout", 1, "--restarts", 1, ORDINARY))
        self.cluster.boot("b")
        self.assertIn("host b is lost: its agent did not start within 6 s\n", job.err)
        self.assertIn("solved for b = 1 on aa ", job.out)

    @thorough
    def test_mpiexec_does_not_start_its_daemon_in_time(self):
        shell = self.dir / "shell"
        shell.write_text("""#!/bin/sh
case " $* " in *--agent*) ;; *" b "*) [ -e once ] || { touch once; sleep 100; } ;; esac
exec ssh "$@"
""")
        shell.chmod(0o755)
        env = {name: shell for name in ("HYDRA_LAUNCHER_EXEC", "OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent")}
        job = self.launch(2, "a,b,c", "--node-timeout", 1, "--restarts", 1, ORDINARY, env=env)
        self.assertRegex(self.finish(job).err, r"did not start within 6 s on (a, )?b\n(.*\n)*.*uses no restart")


class Transparency(HostCase):
    """Whether the ranks are run by mpiexec's daemons or by the agents, a job behaves alike."""

    def test_input_output_environment_and_status(self):
        script = '[ "$(hostname)" = b ] || { cat; seq 20000; echo "$WORD in $PWD" >&2; exit 3; }'
        data = bytes(range(128)) * 100
        for flags in MODES:
            exported = [] if HYDRA else ["--mpiexec-arg=-x", "--mpiexec-arg=WORD"]
            job = self.launch(2, "a,b", *flags, *exported, "sh", "-c", script, env={"WORD": "it's"},
                              stdin=subprocess.PIPE)
            with job.process.stdin as pipe:
                pipe.write(data)
            self.finish(job, 3)
            self.assertTrue(job.out == data.decode() + "".join(f"{n + 1}\n" for n in range(20000)), job)
            self.assertEqual(job.err, f"it's in {self.dir}\n")

    @thorough
    def test_an_abort_is_the_programs_own_error(self):
        for flags in MODES:
            job = self.finish(self.launch(2, "a,b", *flags, "env", ORDINARY, "-abort"), 9)
            self.assertEqual(re.findall("rpipe-run: (.*)", job.err), ["process 1 has called MPI_Abort() with status 9"])

    @thorough
    def test_a_slow_reader_loses_no_host(self):
        for flags in MODES:
            command = (*launch(2, "--node-timeout", 1, "--hosts", "a,b", *flags), "seq", "-f", "%0999g", 5000)
            job = self.cluster.start("sh", "-c", '"$@" | { sleep 4; wc -c; }', "-", *command, directory=self.dir)
            self.assertEqual((self.finish(job).out, job.err), ("10000000\n", ""))

    @thorough
    def test_a_suspended_job_loses_no_host(self):
        job = self.launch(3, "a,b,c", *MODES[-1], *ENDLESS)
        self.assertTrue(job.wait_for(MONITORED), job)
        everything = [pid for host in self.cluster.names for pid in self.cluster.processes(host)]
        for stopped in ([min(self.find("login", "--restarts"))], everything):
            for number, seconds in ((signal.SIGSTOP, 3), (signal.SIGCONT, 0.5)):
                for pid in stopped:
                    send(pid, number)
                time.sleep(seconds)
        self.assertEqual((self.ranks_by_host(SOLVE.name), job.errors()), ({"a": 1, "b": 1, "c": 1}, ""))

    @thorough
    def test_nothing_outlives_the_launcher_or_its_host(self):
        for flags in MODES:
            for blow in (lambda: send(min(self.find("login", "--restarts")), signal.SIGKILL),
                         lambda: self.cluster.silence("login")):
                job = self.launch(3, "a:2,b", *flags, *ENDLESS)
                self.assertTrue(job.wait_for(MONITORED), job)
                blow()
                self.assertEqual(self.cluster.leftovers(10), {})
                self.cluster.restore()
                job.finish(10)
