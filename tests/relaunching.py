"""What the tests of Resume share."""
import json
import os
import re
import shutil
from harness import CONFIG, LIBRARY, ROOT, Case, compile_to, mpiexec, program

PERIOD = 50
STORED = ("-ksp_rpipe_state_dir", "state", "-ksp_rpipe_replace_every", 10)
BEFORE_THE_SOLVE, IN_THE_ASSEMBLY, IN_THE_SET_UP = -1, -2, -3


def resumed_at(report):
    return [recovery["iteration"] for recovery in report["recoveries"] if recovery["ranks"] == 0]


def build_killer():
    library, source = program("killer.so"), ROOT / "tests/preload/killer.c"
    if not library.exists() or library.stat().st_mtime < source.stat().st_mtime:
        compile_to(library, CONFIG["MPICC"], "-D_GNU_SOURCE", "-shared", "-fPIC", *CONFIG["PETSC_CFLAGS"].split(),
                   source, *CONFIG["PETSC_LIBS"].split(), "-ldl")
    return library


class ResumeCase(Case):
    def files(self, pattern="*"):
        return sorted(self.dir.glob(f"state*/rank-*/{pattern}"))

    def stored_bytes(self, rank):
        return sum(path.stat().st_size for path in self.dir.glob(f"state/rank-{rank}/*.solutions"))

    def stepper(self, *options, ranks=2):
        """The options of a drill go by the environment, so that a launch without them is a rerun."""
        drill, arguments, words = [], [], iter(options)
        for word in words:
            if word in ("-launch", "-die", "-nap", "-status"):
                drill += [word, str(next(words))]
            else:
                arguments.append(word)
        return ("env", "STEPPER_DRILL=" + " ".join(drill), *mpiexec(ranks), program("stepper"),
                "-ksp_rpipe_state_dir", "state", *arguments)

    def outcome(self, job):
        """What stepper.c printed, and RPipe's own lines."""
        result = json.loads(re.search(r"^{.*", job.out, re.M)[0])
        return {**result, "said": re.findall(r"^RPipe: (.*)", job.err, re.M)}

    def step(self, *options, ranks=2, tolerance=1.1e-8, env=None):
        result = self.outcome(self.succeeds(*self.stepper(*options, ranks=ranks), env=env, limit=120))
        self.assertLessEqual(result["worst"], tolerance)
        return result

    def die(self, step, when, *options, ranks=2, number=0, env=None):
        job = self.start(*self.stepper(*options, "-launch", number, "-die", f"{number},{step},{when}", ranks=ranks),
                         env=env)
        self.assertNotEqual(job.finish(120).status, 0, job)
        self.assertNotIn('"bits"', job.out)

    def perturbed(self, lines):
        self.write_cases(lines)
        return self.results_of(self.start(*mpiexec(2), program("perturbed")).finish(600), lines)

    def assert_same_run(self, result, undisturbed):
        for key in ("bits", "iterations", "norms", "reasons", "conditions"):
            self.assertEqual(result[key], undisturbed[key], key)

    def lose_host_of(self, rank):
        shutil.rmtree(self.dir / f"state/rank-{rank}")

    def unchanged(self, ranks, *command, kill_at=None, env=None):
        """One launch of a program that knows nothing of RPipe. Gives its solves, its iterations and the job."""
        preload = f"LD_PRELOAD={build_killer()} {os.environ.get('LD_PRELOAD', '')}"
        job = self.start(*mpiexec(ranks), "env", preload, *command, "-dll_append", LIBRARY,
                         "-ksp_type", "rpipecg", "-ksp_rpipe_state_dir", "state",
                         env={**(env or {}), **({"KILL_AT": "%d,%d" % kill_at} if kill_at else {})}).finish(120)
        self.assertEqual(job.status != 0, bool(kill_at), job)
        if not kill_at:
            return (*map(int, re.search(r"(\d+) solves did (\d+) iterations", job.out).groups()), job)
