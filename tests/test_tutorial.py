"""The tutorial's job on several hosts, as the page prints it."""
import os
import re
from cluster import Cluster
from gate import Gate
from harness import ROOT, RUN, Case, build_tutorial, thorough

PAGE = (ROOT / "share/doc/tutorial.md").read_text()
RESULT = r"Norm of error (\S+) iterations (\d+)"
LET_PASS, GATE_LEAD = 120, 110  # the solve stands between the first iteration and the sum of the two


def step_on_several_hosts():
    """Its command, the host that it loses, and the lines of output that it shows."""
    step, = (text for text in PAGE.split("\n## ") if "--hosts a" in text)
    command, output = (re.sub(r"(?m)^ {4}", "", block) for block in re.findall(r"(?m)(?:^ {4}.*\n)+", step))
    return command, re.search(r"host (\w+) is lost", output)[1], output


@thorough
class Tutorial(Case):
    def test_an_unchanged_program_outlives_a_host(self):
        command, host, shown = step_on_several_hosts()
        shown_error, shown_iterations = map(float, re.search(RESULT, shown).groups())
        self.assertLess(LET_PASS + GATE_LEAD, shown_iterations - 10, "the gate cannot hold so short a solve")
        (self.dir / "ex2").symlink_to(build_tutorial("ex2.c"))
        gate, cluster = Gate(self), Cluster("abc")
        self.addCleanup(cluster.close)

        path = os.pathsep.join((str(RUN.parent), cluster.environment["PATH"]))
        job = cluster.start("env", f"PATH={path}", "bash", "-c", f'{command.strip()} "$@"', "-", *gate.options,
                            directory=self.dir, env={"USER": "you"})
        gate.let_pass(LET_PASS, job)
        cluster.crash(host)
        gate.open()
        cluster.finish(job, limit=180)

        self.assertEqual((job.status, job.err.count("launching again")), (0, 1), job)
        for line in shown.splitlines():
            if not re.match(RESULT, line):
                self.assertRegex(job.err, re.sub(r"(?<=iteration\\ )\d+", r"\\d+", re.escape(line)), job)
        self.assertGreaterEqual(int(re.search(r"a solve at iteration (\d+)", job.err)[1]), 100, job)
        # ex2 knows the exact solution, and measures the error itself.
        (error, iterations), = re.findall(RESULT, job.out)
        self.assertAlmostEqual(float(error), shown_error, delta=0.1 * shown_error, msg=job)
        self.assertAlmostEqual(int(iterations), shown_iterations, delta=2, msg=job)
