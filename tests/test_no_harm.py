"""Deaths below scripts, signals beside deaths, and what the launcher must leave alone."""
import os
import pty
import re
import select
import shutil
import signal
import sys
import time
import unittest
from cluster import eventually
from harness import (HYDRA, IN_PLACE, KILL, Case, launch, mpiexec, needs_in_place, program, send,
                     thorough)
from ordinary_days import habits, preload
from test_hosts import HostCase

RESUME, SPARE = ("--restarts", 1), ("--spares", 1, "--restarts", 1)
DRILL = ("-ksp_type", "rpipecg", "-pc_type", "none", *KILL)
SCRIPTS = {"no exec": '"$@"; exit', "going on": '"$@"; true', "pipeline": '"$@" | cat', "timer": 'time timeout 60 "$@"',
           "closing": f'{sys.executable} -c "import subprocess, sys, os; subprocess.run(sys.argv[1:], '
                      'pass_fds=[int(os.environ.get(\'PMI_FD\', 0))])" "$@"',
           **({"container": 'UCX_TLS=self,tcp unshare --user --map-root-user --pid --fork sh -c \'"$@"; :\' - "$@"'}
              if HYDRA else {})}


class Scripts(Case):
    def below(self, script, flags, *options):
        return self.start(*launch(2, *flags), "bash", "-c", script, "-", habits("--spares" in flags), *options).finish()

    def check(self, names):
        for name in names:
            for flags, relaunches in [(RESUME, 1)] + [(SPARE, 0)] * IN_PLACE:
                with self.subTest(name, flags=flags):
                    job = self.below(SCRIPTS[name], flags, *DRILL, "1@5")
                    self.assertEqual((job.status, job.err.count("launching again"), job.out.count("solved")),
                                     (0, relaunches, 1), job)
                    self.assertRegex(job.err, "process 1 (was killed|died of signal 9)")
                    self.assertEqual("goes on too early" in job.err, not relaunches, job)

    def test_a_death_below_a_script_is_covered(self):
        self.check(["going on"])

    @thorough
    def test_a_death_below_any_script_is_covered(self):
        self.check(SCRIPTS.keys() - {"going on"})

    @needs_in_place
    def test_a_rank_that_is_replaced_has_lost_no_buffered_output(self):
        job = self.below('exec "$@"', ("--spares", 1), "-buffer", *DRILL, "1@5")
        self.assertEqual((job.status, sorted((self.dir / "buffered").read_text().split())), (0, ["0", "1"]), job)

    def test_a_job_whose_workers_died_never_succeeds(self):
        for flags in [()] + [("--spares", 1), ("--spares", 0)] * IN_PLACE:
            job = self.below('"$@"; true', flags, *DRILL, "0+1@5")
            self.assertIn(job.status, (75, 137), job)

    def test_with_no_relaunch_a_dead_programs_script_runs_to_its_end(self):
        job = self.below('"$@" || { sleep 0.5; echo tidied; }', (), *DRILL, "1@5")
        self.assertEqual((job.status, job.out.count("tidied")), (137, 1), job)

    @needs_in_place
    def test_the_script_of_an_unneeded_spare_does_not_count(self):
        self.assertEqual(self.below('"$@"; [ "${PMI_RANK:-$PMIX_RANK}" != 2 ]', SPARE).status, 0)

    def test_what_follows_a_program_that_has_succeeded_is_no_death(self):
        for script, options, status in (('"$@"; true', ["-exec"], 0), ('"$@" && kill -SEGV $$', [], 139)):
            job = self.below(script, RESUME, *options)
            self.assertEqual((job.status, job.out, "launching again" in job.err), (status, "solved\n", False), job)

    def test_a_script_that_unloads_rpipe_is_warned_of(self):
        job = self.below('PETSC_OPTIONS= "$@"', (*RESUME, "--state-dir", "state"))
        self.assertIn("not protected: no process has loaded RPipe", job.err)

    @needs_in_place
    @unittest.skipUnless(shutil.which("strace"), "needs strace")
    def test_a_traced_program_gets_no_ticks(self):
        job = self.below('exec strace -e trace=none "$@"', ("--spares", 1))
        self.assertEqual((job.status, job.err.count("SI_TIMER")), (0, 0), job)

    def test_a_program_never_goes_on_after_its_abort(self):
        job = self.below(f'exec {" ".join(preload("returning"))} "$@"', RESUME, "-abort", 9)
        self.assertEqual((job.status, "solved" in job.out, list(self.dir.iterdir())), (9, False, []), job)

    def test_talk_of_an_abort_does_not_prevent_a_relaunch(self):
        script = 'echo MPI_Abort >&2; [ "$RPIPE_RESTART" = 1 ] || set -- "$@" -endless; exec "$@"'
        job = self.start(*launch(2, *RESUME), "bash", "-c", script, "-", habits(False))
        self.assertTrue(job.wait_for("ready"), job)
        send(int(job.processes()[job.ranks()[0]]["RPIPE_NODE"]), signal.SIGKILL)  # MPI's daemon
        self.assertEqual((job.finish().status, job.err.count("launching again")), (0, 1), job)


class Signals(Case):
    def ready(self, flags, *options):
        job = self.start(*launch(2, *flags), habits("--spares" in flags), *options)
        self.assertTrue(job.wait_for("ready"), job)
        return job

    @needs_in_place
    def test_a_warning_to_every_process_leaves_the_spares_and_the_programs_handler(self):
        for number in (signal.SIGUSR1, signal.SIGUSR2):
            job = self.ready(("--spares", 1), "-await", *DRILL, "1@5")
            for pid in job.processes():
                send(pid, number)
            self.assertEqual((job.finish().status, (self.dir / "saved").read_text()), (0, f"{number:d}\n"), job)
            self.assertRegex(job.out, "rank 1 died.* 2 ranks")

    def test_a_job_that_was_told_to_stop_keeps_its_state(self):
        job = self.ready((*RESUME, "--state-dir", "state"), "-await", "-ksp_type", "rpipecg")
        send(job.process.pid, signal.SIGUSR1)
        self.assertEqual((job.finish().status, bool(list(self.dir.glob("state/rank-*/*")))), (0, True), job)

    def test_term_to_every_rank_is_no_death(self):
        job = self.ready(RESUME, "-endless")
        for pid in job.ranks().values():
            send(pid, signal.SIGTERM)
        self.assertEqual((job.finish(20).status, "launching again" in job.err), (-signal.SIGTERM, False), job)

    def test_a_second_interrupt_ends_a_program_that_takes_long(self):
        job = self.ready(RESUME, "-await", "-flush", 100000)
        for _ in range(2):
            self.assertIsNone(job.process.poll())
            os.killpg(job.process.pid, signal.SIGINT)
            time.sleep(0.5)
        self.assertEqual((job.finish(10).status, "launching again" in job.err), (-signal.SIGINT, False), job)

    @thorough
    def test_the_program_has_time_to_save(self):
        job = self.ready(SPARE if IN_PLACE else RESUME, "-await", "-flush", 8000)
        send(job.process.pid, signal.SIGTERM)
        self.assertEqual((job.finish().status, (self.dir / "saved").read_text()), (0, "15\n"), job)

    def test_a_signal_passes_a_reader_that_is_stuck(self):
        os.mkfifo(self.dir / "pipe")
        reader = os.open(self.dir / "pipe", os.O_RDWR)
        self.addCleanup(os.close, reader)
        job = self.start("sh", "-c", 'exec "$@" >pipe', "-", *launch(1), "sh", "-c", "seq 500000; sleep 100")
        self.assertTrue(select.select([reader], [], [], 60)[0], job)
        send(job.process.pid, signal.SIGTERM)
        self.assertEqual(job.finish(20).status, -signal.SIGTERM, job)

    def test_a_terminal_gives_its_input_and_its_interrupt(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        job = self.start("setsid", "--wait", "--ctty", *launch(1), "sh", "-c",
                         "trap 'echo caught; exit' INT TERM; read a; echo got $a; while :; do sleep 0.1; done",
                         stdin=theirs)
        os.close(theirs)
        os.write(ours, b"word\n")
        self.assertTrue(job.wait_for("got word"), job)
        os.write(ours, b"\x03")
        self.assertEqual(job.finish(10).out, "got word\ncaught\n", job)

    def test_no_real_time_signal_is_taken_from_an_unchanged_program(self):
        job = self.ready(RESUME, "-endless")
        with open(f"/proc/{job.ranks()[0]}/status") as status:
            caught = int(re.search(r"SigCgt:\s+(\w+)", status.read())[1], 16)
        self.assertEqual(caught >> (signal.SIGRTMIN - 1), 0)


class Launches(Case):
    def test_each_launch_has_a_name_that_the_last_does_not_tell(self):
        job = self.fails(*launch(1, *RESUME), "sh", "-c", "echo $RPIPE_JOB $RPIPE_LAUNCH; kill -9 $$",
                         saying="no restart")
        names = re.findall(r"rpipe-(\w{16})", job.out)
        self.assertEqual((len(names), len(set(names))), (4, 3), job)

    def test_a_failed_launch_ends_no_process_of_the_users(self):
        job = self.start("bash", "-c", '(sleep 1.5; echo alive) & exec "$@"', "-", *launch(2), "sh", "-c", "kill -9 $$")
        job.process.wait(20)
        self.assertTrue(eventually(lambda: "alive" in job.output(), 20), job)

    def test_a_heterogeneous_job_is_refused(self):
        job = self.fails(*launch(2), "true", env={"SLURM_HET_SIZE": 2},
                         saying="heterogeneous Slurm job .* 2 components")
        self.assertEqual(job.status, 2)

    @needs_in_place
    @thorough
    def test_a_job_that_polls_after_a_recovery_is_not_stuck(self):
        job = self.succeeds(*launch(2, "--spares", 1), habits(True), *DRILL, "1@5", "-poll", 20)
        self.assertIn("solved", job.out)

    @unittest.skipUnless(HYDRA, "is about MPICH")
    def test_without_recovery_in_place_only_mpi_speaks_to_its_launcher(self):
        """That launcher may speak another protocol. This stands between the two, and prints the requests."""
        (self.dir / "listen.py").write_text("""
import os, re, select, socket, subprocess, sys
launcher, (ours, theirs) = socket.socket(fileno=int(os.environ["PMI_FD"])), socket.socketpair()
rank = subprocess.Popen(sys.argv[1:], env={**os.environ, "PMI_FD": str(theirs.fileno())}, pass_fds=[theirs.fileno()])
theirs.close()
while data := (source := select.select([launcher, ours], [], [])[0][0]).recv(4096):
    (ours if source is launcher else launcher).sendall(data)
    if source is ours:
        os.write(2, re.match(rb"\\S+", data)[0] + b"\\n")
    if b"finalize_ack" in data:
        break
sys.exit(rank.wait())
""")
        requests = [sorted(self.succeeds(*launcher, sys.executable, "listen.py", habits(in_place),
                                         env={"UCX_TLS": "self,tcp"}).err.split())
                    for launcher, in_place in ((mpiexec(2), False), (launch(2, *RESUME), False),
                                               (launch(2, *RESUME), True))]
        self.assertEqual((requests[0].count("cmd=finalize"), requests[1:]), (2, [requests[0]] * 2))

    @unittest.skipUnless(HYDRA, "is about MPICH")
    def test_a_send_that_fails_with_no_death_is_an_error(self):
        self.fails(*launch(2, "--spares", 0), *preload("refuser"), program("victim"), saying="General MPI error",
                   env={"MPI_RELEASE": "MPICH Version:\t5.0.0\nMPICH Device:\tch4:ucx\n"})


@thorough
class Hosts(HostCase):
    def test_a_shared_ssh_connection_outlives_the_job(self):
        shell = self.dir / "shell"
        shell.write_text('#!/bin/sh\nexec ssh -o ControlMaster=auto -o ControlPersist=60 -o ControlPath=/run/%h "$@"\n')
        shell.chmod(0o755)
        env = {name: shell for name in ("HYDRA_LAUNCHER_EXEC", "OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent")}
        for status, script in ((0, "true"), (137, "kill -9 $$")):
            job = self.launch(2, "a,b", "sh", "-c", script, env=env)
            self.assertEqual(job.process.wait(60), status, job)
            for host in "ab":
                self.cluster.run("login", "ssh", "-o", "ControlPath=/run/%h", "-O", "exit", host)
            self.finish(job, status)

    def test_any_address_may_be_bound(self):
        self.cluster.run("login", "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_nonlocal_bind")
        self.addCleanup(self.cluster.run, "login", "sh", "-c", "echo 0 >/proc/sys/net/ipv4/ip_nonlocal_bind")
        self.assertEqual(sorted(self.finish(self.launch(2, "a,b", "--spares", 0, "sh", "-c", "hostname")).out.split()),
                         ["a", "b"])

    def test_watchers_with_no_agent_report_and_pass_signals_on(self):
        hosts = [f"--mpiexec-arg={word}" for word in ("-hosts" if HYDRA else "--host", "a,b")]
        job = self.cluster.start(*launch(2, *RESUME, *hosts), habits(False), *DRILL, "1@5", directory=self.dir)
        self.assertIn("process 1 died of signal 9", self.finish(job, relaunches=1).err)
        job = self.cluster.start(*launch(2, *RESUME, *hosts), habits(False), "-await", directory=self.dir)
        self.assertTrue(job.wait_for("ready"), job)
        send(min(self.find("login", "--restarts")), signal.SIGUSR2)
        self.finish(job)
        self.assertEqual((self.dir / "saved").read_text(), "12\n")

    def test_a_watcher_that_cannot_report_leaves_the_status_to_mpiexec(self):
        names = self.cluster.directory / "hosts"
        self.addCleanup(names.write_text, names.read_text())
        names.write_text(names.read_text().replace(" login", ""))
        flags = ("-hosts", "a,b", "-iface", "eth0") if HYDRA else ("--host", "a,b")
        for status in (0, 3):
            job = self.cluster.start(*launch(2, *RESUME, *(f"--mpiexec-arg={flag}" for flag in flags)), habits(False),
                                     "-status", status, directory=self.dir)
            self.assertIn("cannot reach the launcher, and runs unwatched", self.finish(job, status).err)

    def test_term_to_all_of_one_host_is_a_loss(self):
        job = self.launch(2, "a,b", *RESUME, "sh", "-c", '[ "$RPIPE_RESTART" = 1 ] || set -- -endless; exec "$0" "$@"',
                          habits(False))
        self.assertTrue(job.wait_for("ready"), job)
        for pid in self.cluster.processes("b"):
            send(pid, signal.SIGTERM)
        self.finish(job, relaunches=1)

    @unittest.skipUnless(HYDRA, "is about MPICH")
    def test_mpi_finalize_does_not_hang(self):
        """Under a plain mpiexec about one in four of these runs does."""
        for _ in range(12):
            self.finish(self.launch(6, "a:2,b:2,c:2", *RESUME, program("ordinary")))
