"""Where a launch goes after outages and repeated deaths, and the loss of the first node or of the controller."""
import re
import signal
import time
from cluster import Cluster, eventually
from harness import HYDRA, RUN, Case, launch, send, thorough
from test_hosts import MODES, ORDINARY, RESUME, VICTIM, HostCase

STOPPING = (ORDINARY, "-signal", int(signal.SIGSTOP), "-ksp_rpipe_monitor", "-ksp_rpipe_replace_every", 10)
RESUMED = "resumed .* iteration 10;.*\n(?:RPipe: took up.*\n)?solved for b = 1 on "


@thorough
class Outages(HostCase):
    def test_half_the_timeout_has_no_effect(self):
        """TCP tries again after 6.2 and 12.6 s, and the agents would give up after 10.5 s."""
        job = self.launch(3, "a,b,c", *MODES[-1], "--node-timeout", 14, VICTIM, env={"DIE": "step:1:20=stop"})
        rank = self.stopped_on("b", job)
        self.cluster.cut_off("login")
        time.sleep(7)
        self.cluster.reconnect("login")
        time.sleep(9)
        send(rank, signal.SIGCONT)
        self.assertEqual((self.finish(job).err, job.out.count("iterations on 3 ranks")), ("", 2), job)

    def test_a_longer_one_costs_a_relaunch_on_all_hosts_with_all_work(self):
        job = self.launch(4, "a:2,b,c", "--restarts", 1, *RESUME[2:], "--node-timeout", 3, *STOPPING)
        self.stopped_on("a", job)
        self.cluster.cut_off("login")
        self.assertTrue(job.wait_until(lambda _: "waiting up to" in job.errors()), job)
        self.cluster.reconnect("login")
        self.assertRegex(self.finish(job, relaunches=1).out, RESUMED + "aabc ")
        self.assertEqual(sorted(re.findall(r"host (\w) is back", job.err)), ["a", "b", "c"], job)

    def test_hosts_that_stay_away_are_waited_for_and_then_done_without(self):
        for host in "ab":
            self.cluster.crash(host)
        job = self.finish(self.launch(2, "a,b,c", "--restarts", 1, "--node-timeout", 1, ORDINARY))
        self.assertRegex(job.err, "(?s)waiting up to 5 s for 2 of 3 hosts.*no spare host is left")
        job = self.finish(self.launch(2, "a,b", "--restarts", 1, "--node-timeout", 1, ORDINARY), 75)
        self.assertIn("giving up: no launch has started within 10 s", job.err)


@thorough
class Placement(HostCase):
    def test_hosts_that_hold_state_come_first(self):
        job = self.launch(2, "c,a", *RESUME[2:], *STOPPING)
        send(self.stopped_on("a", job), signal.SIGKILL)
        self.finish(job, 137)
        job = self.launch(2, "b,d,c,a", *RESUME[2:], *STOPPING)
        send(self.stopped_on("a", job), signal.SIGCONT)
        self.assertRegex(self.finish(job).out, RESUMED + "ca ")

    def test_a_host_where_ranks_died_twice_goes_last(self):
        job = self.launch(2, "a,b,c", "--restarts", 3, "sh", "-c", '[ "$(hostname)" != b ] || kill -9 $$; exec "$0"',
                          ORDINARY)
        self.assertIn("solved for b = 1 on ac ", self.finish(job, relaunches=2).out)

    def test_a_stopped_rank_ends_the_launch_and_its_host_goes_last(self):
        job = self.launch(2, "b,a,c", *RESUME, "--timeout", 3, *STOPPING)
        self.assertRegex(self.finish(job, relaunches=1).out, RESUMED + "bc ")
        self.assertIn("the solve has made no progress for 3 s", job.err)

    def test_the_loss_of_a_host_that_stands_by_is_no_event(self):
        job = self.launch(2, "b,a,c", *RESUME, *STOPPING)
        rank = self.stopped_on("a", job)
        self.cluster.crash("c")
        self.assertTrue(job.wait_until(lambda _: "host c is lost" in job.errors()), job)
        send(rank, signal.SIGCONT)
        self.assertIn("solved for b = 1 on ba ", self.finish(job).out)

    def test_nor_is_that_of_one_whose_ranks_have_succeeded(self):
        if not HYDRA:
            self.skipTest("Open MPI's daemon stays to the end, and takes the job with it")
        script = '"$0"; [ "$(hostname)" = b ] || { sleep 1; kill -STOP $$; echo done; }'
        job = self.launch(2, "a,b", *RESUME, "sh", "-c", script, ORDINARY)
        rank = self.stopped_on("a", job)
        self.cluster.crash("b")
        self.assertTrue(job.wait_until(lambda _: "host b is lost" in job.errors()), job)
        send(rank, signal.SIGCONT)
        self.assertIn("done", self.finish(job).out)

    def test_a_crowded_relaunch_may_bind_to_cores(self):
        binding = [f"--mpiexec-arg={word}" for word in ("--bind-to", "core")]
        job = self.launch(4, "a:2,b,c", *RESUME, *binding, *STOPPING) if HYDRA else \
            self.launch(3, "b,a,c", *RESUME, *binding, *STOPPING)
        self.stopped_on("a", job)
        self.cluster.crash("a")
        self.assertRegex(self.finish(job, relaunches=1).out, RESUMED + "[bc]+ ")


@thorough
class Sources(HostCase):
    def test_host_files_and_the_lists_of_pbs_and_lsf_get_agents(self):
        (self.dir / "file").write_text("# both forms\r\na:2\n\nb slots=2 max_slots=4\nc\nc  # again\n")
        (self.dir / "slots").write_text("a\na\nb\nb\nc\nc\n")
        for flags, env in ((["--hostfile", "file"], {}), ([], {"PBS_NODEFILE": self.dir / "slots"}),
                           ([], {"LSB_JOBID": 1, "LSB_MCPU_HOSTS": "a 2 b 2 c 2", "HYDRA_LAUNCHER": "ssh"})):
            self.cluster.restore()
            job = self.cluster.start(*launch(4, *RESUME, *flags), *STOPPING, directory=self.dir, env=env)
            self.stopped_on("a", job)
            self.cluster.crash("a")
            self.assertRegex(self.finish(job, relaunches=1).out, RESUMED + "bbcc ")

    def test_with_no_agents_the_job_says_what_is_not_covered(self):
        hosts = [f"--mpiexec-arg={word}" for word in ("-hosts" if HYDRA else "--host", "a,b")]
        job = self.finish(self.cluster.start(*launch(2, *RESUME, *hosts), ORDINARY, directory=self.dir))
        self.assertRegex(job.err, "a silent host will not be noticed.*use --hostfile")

    def test_a_batch_system_that_allows_no_ssh_still_runs_the_job(self):
        if not HYDRA:
            self.skipTest("Open MPI was not built for PBS")
        shell = self.dir / "shell"
        shell.write_text('#!/bin/sh\ncase "$*" in *--agent*) exit 255 ;; esac\nexec ssh "$@"\n')
        shell.chmod(0o755)
        (self.dir / "slots").write_text("a\nb\n")
        job = self.cluster.start(*launch(2, *RESUME), ORDINARY, directory=self.dir,
                                 env={"PBS_NODEFILE": self.dir / "slots", "HYDRA_LAUNCHER_EXEC": shell})
        self.assertIn("solved for b = 1 on ab ", self.finish(job).out)
        self.assertRegex(job.err, "a silent host will not be noticed.*ssh does not reach them")


@thorough
class UnderSlurm(Case):
    def submit(self, *flags, before=lambda: None):
        """Returns once rank 1, on the node b, has stopped in its first launch."""
        self.cluster = Cluster()
        self.addCleanup(self.cluster.close)
        self.cluster.start_slurm(cores=2)
        words = " ".join(map(str, (RUN, "-n", 2, "--restarts", 1, *RESUME[2:], "--node-timeout", 3, *STOPPING)))
        (self.dir / "script").write_text(f"#!/bin/sh\nuntil [ -e go ]; do sleep 0.1; done\n{words}\n")
        self.job = self.cluster.start("sbatch", "--nodes=3", "--no-kill", "--open-mode=append", "--output=log", *flags,
                                      "script", directory=self.dir)
        self.assertTrue(eventually((self.dir / "log").exists, 60), self.job)
        before()
        (self.dir / "go").touch()
        self.assertTrue(self.cluster.await_stop("b"), self.log())

    def log(self):
        return (self.dir / "log").read_text()

    def await_log(self, pattern, limit=90):
        self.assertTrue(eventually(lambda: re.search(pattern, self.log()), limit), self.log())

    def test_the_agents_are_one_step(self):
        self.submit()
        self.assertEqual(self.cluster.run("login", "squeue", "--steps", "-ho", "%j").count("rpipe-agent"), 1)

    def test_a_standby_that_is_down_from_the_start_uses_no_restart(self):
        self.submit(before=lambda: self.cluster.crash("c"))
        send(self.cluster.await_stop("b"), signal.SIGCONT)
        self.await_log("solved for b = 1 on ab ")
        self.assertEqual((re.findall(r"host (\w) is lost", self.log()), "launching again" in self.log()),
                         (["c"], False))

    def test_a_controller_that_stalls_as_a_node_crashes_uses_one_restart(self):
        self.submit()
        controller = self.cluster.services("login") - {self.cluster.inits["login"]}
        for pid in controller:
            send(pid, signal.SIGSTOP)
        self.cluster.crash("b")
        time.sleep(14)  # srun gives up after 10 s
        for pid in controller:
            send(pid, signal.SIGCONT)
        self.await_log(RESUMED + "ac ")
        self.assertEqual(self.log().count("launching again"), 1, self.log())

    def test_a_job_whose_first_node_is_lost_is_requeued_once(self):
        self.submit("--requeue")
        self.cluster.crash("a")
        self.await_log("the first node, a, is lost; [bc] requeues the job")
        self.assertTrue(eventually(lambda: self.cluster.job_field("Restarts") == "1", 30), self.log())
        self.assertEqual((self.cluster.leftovers(30), self.log().count("first node")), ({}, 1), self.log())

    def test_or_cancelled_if_it_cannot_be(self):
        self.submit("--no-requeue")
        self.cluster.crash("a")
        self.await_log("the first node, a, is lost; [bc] cancels the job")
        self.assertTrue(eventually(lambda: self.cluster.job_field("JobState") in ("COMPLETING", "CANCELLED"), 30),
                        self.log())

    def test_an_outage_of_the_first_node_is_no_requeue(self):
        self.submit("--requeue")
        self.cluster.cut_off("a")
        self.await_log("launching again")
        time.sleep(4)
        self.cluster.reconnect("a")
        self.await_log(RESUMED + "ab ")
        self.assertEqual(("first node" in self.log(), self.cluster.job_field("Restarts")), (False, "0"), self.log())
