"""rpipe-run's status, its restarts and its tidiness."""
import os
import re
import signal
import subprocess
import sys
import time
import unittest
from harness import (ENDLESS, ENVIRONMENT, HYDRA, KILL, RUN, SOLVE, Case, build_tutorial, launch, needs_in_place,
                     program, send, solve_command)

RESTARTS = ("--restarts", 2)
ORDINARY = program("ordinary")
needs_hydra = unittest.skipUnless(HYDRA, "is about Hydra")


class Launcher(Case):
    def test_usage(self):
        (self.dir / "hosts").write_text("# mine\na:2\nb slots=two\n")
        self.assertIn("--spares", self.succeeds(RUN, "--help").out)
        self.assertRegex(self.succeeds(RUN, "--version").out, r"rpipe-run \d+\.\d+")
        for arguments, message in ((["true"], "-n, the number of ranks, is missing"), (["-n", "2"], "program to run"),
                                   (["-n", "two", "true"], "not 'two'"), (["-n", "1", "--spars=1", "true"], "spars"),
                                   (["-n", "1", "--restarts", "-1", "true"], "not '-1'"),
                                   (["-n", "1", "--node-timeout", "1s", "true"], "--node-timeout .* not '1s'"),
                                   (["-n", "1", "--hosts", "a:2,b:x", "true"], "--hosts .* not 'b:x'"),
                                   (["-n", "1", "--transport", "quick", "true"], "fast or safe, not 'quick'"),
                                   (["-n", "1", "--hosts", "-oX", "true"], "--hosts .* not '-oX'"),
                                   (["-n", "1", "--hostfile", "absent", "true"], "cannot read 'absent': No such"),
                                   (["-n", "1", "--hostfile", "/dev/null", "true"], "'/dev/null' names none"),
                                   (["-n", "1", "--hostfile", "hosts", "true"], "line 3 of 'hosts' has 'b:two'"),
                                   (["-n", "1", "--job=", "true"], "--job needs a name")):
            self.assertEqual(self.fails(RUN, *arguments, saying=message).status, 2)

    def test_arguments_and_output_pass_unchanged(self):
        words = ["a b", "it's", '"<x>"', ":", "", "$HOME", "-n", "YOUR APPLICATION"]
        # Open MPI complains if a rank is gone before the end of its input has reached it.
        script = 'cat; IFS="|"; echo "$*"; echo to stderr >&2'
        job = self.succeeds(*launch(1, *RESTARTS), "sh", "-c", script, "-", *words)
        self.assertEqual((job.out, job.err), ("|".join(words) + "\n", "to stderr\n"))

    def test_a_program_that_fails_by_itself_is_not_restarted(self):
        for command, status, message in (
            (["sh", "-c", "echo mine; exit 7"], 7, "mine"), (["no-such-program"], 127, "no-such-program"),
            ([SOLVE, "-f", "absent.mtx"], 1, "absent.mtx"),
            ([SOLVE, "-poisson", 9, "-ksp_max_it", 2], 1, "DIVERGED_ITS"),
            ([build_tutorial("ex2.c"), "-ksp_type", "nonsense"], 86, "nonsense"),  # PETSC_ERR_ARG_UNKNOWN_TYPE
            ([ORDINARY, "-abort"], 9, r"process 1 has called MPI_Abort\(\)"),
            ([ORDINARY, "-skip_petsc", "-skip_mpi"], 1, "without calling PetscFinalize"),
        ):
            job = self.fails(*launch(2, *RESTARTS), *command, saying=message)
            self.assertNotIn("launching again", job.err)
            self.assertEqual(job.status, status, job)

    def test_a_rank_that_exits_early_ends_the_job_and_is_not_restarted(self):
        for flags, code, expected in (([], 0, 1), (["--spares", 1, *RESTARTS], 3, 3)):
            job = self.start(*launch(2, *flags), program("victim"), "-exit", code).finish(20)
            self.assertEqual((job.status, "launching again" in job.err), (expected, False), job)

    def test_restarts_run_out(self):
        job = self.fails(*launch(2, *RESTARTS), "sh", "-c", "kill -9 $$", saying="no restart is left")
        self.assertEqual((job.status, job.err.count("launching again")), (137, 2))

    @needs_in_place
    def test_spares_need_a_program_that_knows_them(self):
        self.fails(*launch(2, "--spares", 1), build_tutorial("ex2.c"),
                   saying="needs a program that calls RPipeInitialize")

    def test_an_interrupt_ends_the_job_for_good(self):
        for interrupt, number in ((os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM),
                                  (os.killpg, signal.SIGTERM)):
            job = self.start(*launch(2, "--spares", 1, *RESTARTS), *ENDLESS)
            self.assertTrue(job.wait_for(" KSP "), job)
            interrupt(job.process.pid, number)
            self.assertEqual(job.finish(10).status, -number)
            self.assertNotIn("launching again", job.err)

    def test_nothing_outlives_a_killed_launcher(self):
        job = self.start(*launch(2), *ENDLESS)
        self.assertTrue(job.wait_for(" KSP "), job)
        send(job.process.pid, signal.SIGKILL)
        deadline = time.monotonic() + 10
        while job.processes() and time.monotonic() < deadline:
            time.sleep(0.05)
        self.assertEqual(job.processes(), {})


class Deaths(Case):
    SIGNALS = (signal.SIGTERM, signal.SIGSEGV, signal.SIGBUS)

    def assert_died(self, errors, process, number):
        self.assertIn(f"process {process} died of signal {number:d} ", errors)
        if HYDRA or number != signal.SIGTERM:  # PETSc leaves that one to Open MPI
            self.assertIn(f"PETSC ERROR: Caught signal number {number:d} ", errors)

    def test_a_signal_that_petsc_catches_leads_to_a_relaunch(self):
        for number in self.SIGNALS:
            job = self.succeeds(*launch(2, *RESTARTS, "--state-dir", "state"), ORDINARY, "-signal", int(number),
                                "-ksp_rpipe_monitor", "-ksp_rpipe_replace_every", 10)
            self.assert_died(job.err, 1, number)
            self.assertRegex(job.out, "(?s)resumed .*solved for b = 1 ")

    @needs_in_place
    def test_a_signal_that_petsc_catches_is_recovered_in_place(self):
        places = "step:3:20=term,step:0:40=crash,step:1:60=bus"
        job = self.succeeds(*launch(4, "--spares", 1), program("victim"), env={"DIE": places})
        self.assertEqual(job.out.count("iterations on 2 ranks"), 2, job)
        for process, number in zip((3, 0, 1), self.SIGNALS):
            self.assert_died(job.err, process, number)

    def test_the_programs_own_handler_stands(self):
        job = self.succeeds(*launch(2, *RESTARTS), ORDINARY, "-own_handler", "-signal", int(signal.SIGBUS))
        self.assertEqual((job.out.count("the program has taken signal 7"), job.err), (1, ""))

    def test_sigterm_to_every_process_is_no_death(self):
        job = self.start(*launch(2, *RESTARTS), *ENDLESS)
        self.assertTrue(job.wait_for(" KSP "), job)
        for pid in sorted(job.processes()):
            send(pid, signal.SIGTERM)
        self.assertEqual((job.finish(10).status, "launching again" in job.err), (-signal.SIGTERM, False), job)

    @needs_hydra
    def test_the_only_rank_of_one_of_hydras_daemons(self):
        hosts = [f"--mpiexec-arg={word}" for word in "-launcher fork -iface lo -hosts a:1,b:1,c:1,d:1".split()]
        report = self.solve(launch(4, "--timeout", 10, *hosts), 16, *KILL, "1@5,0@15,1@25",
                            env={"UCX_NET_DEVICES": "lo"})
        self.assertEqual((report["failures"], report["ranks"]), (3, 1))

    @needs_hydra
    def test_hydras_list_of_the_dead_is_full(self):
        # This stands between a rank and Hydra, and fills the list as 280 deaths would. The cut falls inside a number.
        (self.dir / "fill.py").write_text("""
import contextlib, os, re, select, socket, subprocess, sys
hydra, (ours, theirs) = socket.socket(fileno=int(os.environ["PMI_FD"])), socket.socketpair()
rank = subprocess.Popen(sys.argv[1:], env={**os.environ, "PMI_FD": str(theirs.fileno())},
                        pass_fds=[theirs.fileno(), int(os.environ["RPIPE_PHASE_FD"])])
theirs.close()
with contextlib.suppress(ConnectionError):  # the rank may end with an answer unread
    while data := (source := select.select([hydra, ours], [], [])[0][0]).recv(4096):
        data = re.sub(rb"value=1(?= found|\\n)", b"value=" + b"1," * 511 + b"2", data)
        (ours if source is hydra else hydra).sendall(data)
if rank.wait() < 0:
    os.kill(os.getpid(), -rank.returncode)
sys.exit(rank.returncode)
""")
        job = self.fails(*launch(3, "--spares", 1), sys.executable, "fill.py", SOLVE, "-poisson", 12, *KILL, "1@9",
                         saying="Hydra's list of dead processes is full")
        self.assertEqual(job.status, 75, job)


class StandardInput(Case):
    COMMAND = (*launch(2, *RESTARTS), ORDINARY, "-stdin", "-signal", int(signal.SIGKILL))

    def assert_replayed(self, job, value):
        self.assertEqual((job.finish().status, job.err.count("launching again")), (0, 1), job)
        self.assertIn(f"solved for b = {value} ", job.out)

    def test_a_file_is_read_again_from_where_it_was(self):
        (self.dir / "input").write_text("100\n3\n4\n")
        with open(self.dir / "input") as file:
            file.seek(4)
            self.assert_replayed(self.start(*self.COMMAND, stdin=file), 7)

    def feed(self, lines):
        """A line of 64 kB at a time, since Hydra takes no more than the program is ready for."""
        job = self.start(*self.COMMAND, stdin=subprocess.PIPE)
        with job.process.stdin as pipe:
            for line in range(lines):
                pipe.write(b"1".ljust(65535) + b"\n")
                pipe.flush()
                self.assertTrue(job.wait_for("read a line", line + 1), job)
        return job

    def test_a_pipe_is_replayed(self):
        self.assert_replayed(self.feed(8), 8)

    def test_too_much_to_replay(self):
        kilobytes = 512 if HYDRA else 65536
        job = self.feed(kilobytes // 64 + 1).finish()
        self.assertIn(f"not launching again: only {kilobytes} kB of standard input can be replayed", job.err)
        self.assertEqual((job.status, "solved" in job.out), (137, False))

    def test_input_that_never_ends_holds_nothing_up(self):
        job = self.start(*launch(1, *RESTARTS), "true", stdin=subprocess.PIPE)
        with job.process.stdin:
            self.assertEqual(job.finish(10).status, 0)


class NoFailure(Case):
    def test_an_unchanged_program_keeps_its_transports(self):
        own = f"with UCX_TLS={os.environ.get('UCX_TLS', '')} and btl={ENVIRONMENT.get('OMPI_MCA_btl', '')}."
        for flags, before in (([], []), (["--state-dir", "state"], ["env"]), (["--spares", 0], ["sh", "-c", '"$0"'])):
            self.assertIn(own, self.succeeds(*launch(2, *flags), *before, ORDINARY).out)

    @needs_in_place
    def test_a_program_inside_a_script_still_recovers_over_tcp(self):
        (self.dir / "script").write_text(f'exec {" ".join(map(str, solve_command(24)))} "$@"')
        job = self.start(*launch(3), "sh", "script", *KILL, "1@9")
        self.assertEqual(self.checked_report(job.finish(), 24)["failures"], 1)
        (self.dir / "script").write_text(f'exec {" ".join(map(str, ENDLESS))}')
        job = self.start(*launch(2), "sh", "script")
        self.assertTrue(job.wait_for(" KSP "), job)
        with open(f"/proc/{job.ranks()[0]}/maps") as maps:
            self.assertEqual(re.findall(r"ucx_shm\S*|sm_segment\S*", maps.read()), [])

    @needs_in_place
    def test_shared_memory_is_used_in_place_only_with_a_relaunch_to_fall_back_on(self):
        script = 'echo "$OMPI_MCA_btl/$UCX_TLS/$FI_PROVIDER"'
        fast, safe = ("/self,posix,sysv/tcp", "/self,tcp/tcp") if HYDRA else ("self,sm,tcp//", "self,tcp//")
        for flags, expected in (([], safe), (RESTARTS, fast), (["--transport", "fast"], fast),
                                (["--transport", "safe", *RESTARTS], safe)):
            job = self.succeeds(*launch(1, "--spares", 1, *flags), "sh", "-c", script)
            self.assertEqual(set(job.out.splitlines()), {expected}, job)
        self.assertIn("/rc,sm/", self.succeeds(*launch(1, "--spares", 1), "sh", "-c", script,
                                               env={"UCX_TLS": "rc,sm"}).out)

    def test_an_unfinished_line_stays_in_the_output(self):
        job = self.succeeds(*launch(1), "sh", "-c", "printf unfinished; sleep 0.2")
        self.assertEqual((job.out, job.err), ("unfinished", ""))

    def test_mpi_finalize_alone_is_an_end(self):
        for flags in ([], RESTARTS):
            self.assertNotIn("rpipe-run", self.succeeds(*launch(2, *flags), ORDINARY, "-skip_petsc").err)

    def test_the_users_path_comes_first(self):
        (self.dir / "python3").write_text("#!/bin/sh\necho mine\n")
        (self.dir / "python3").chmod(0o755)
        job = self.succeeds(*launch(1), "python3", "-V", env={"PATH": f"{self.dir}:{os.environ['PATH']}"})
        self.assertEqual(job.out, "mine\n")
