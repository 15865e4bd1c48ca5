"""The fate of a launch, by replaying its events."""
import itertools
import subprocess
from harness import BUILD, CONFIG, ROOT, Case

PHASES = {"plain": 0, "petsc": 1, "outside": 2, "solve": 3, "gave-up": 4, "finished": 5}
RESUME, LAST, IN_PLACE, TUNNEL = "2 0 1 0", "2 0 0 0", "2 1 1 0", "2 1 1 1"
NEVER = -1
BOTH_FINISH = "exit 0 0 finished, exit 1 0 finished"

# The job, its events, and the state, the code and the second at which it is over.
LAUNCHES = [
    (RESUME, f"{BOTH_FINISH}, mpiexec 0", ("succeeded", 0, 0)),
    (RESUME, f"{BOTH_FINISH}, pause 80000, mpiexec 0", ("succeeded", 0, 80)),  # a slow reader
    (RESUME, f"{BOTH_FINISH}, mpiexec 0 9", ("final", 137, 0)),
    (RESUME, f"{BOTH_FINISH}, output 74", ("final", 74, 0)),
    (RESUME, f"{BOTH_FINISH}, host 1", ("succeeded", 0, 3)),
    (RESUME, f"{BOTH_FINISH}, backlog, host 1", ("final", 75, 3)),
    (RESUME, "exit 1 0 finished, host 1, pause 50000, exit 0 0 finished", ("succeeded", 0, 65)),
    (RESUME, "stalled 0 0 petsc", ("dead", 75, 0)),
    (RESUME, "exit 1 3 finished", ("failed", 3, NEVER)),  # rank 0 works on
    (RESUME, "exit 1 3 petsc", ("failed", 3, 3)),
    (RESUME, "exit 1 0 petsc", ("failed", 1, 3)),
    (RESUME, "abort 1 9 petsc, vanish 0, vanish 1, mpiexec 9", ("failed", 9, 0)),
    (RESUME, "vanish 0, vanish 1, mpiexec 9", ("failed", 9, 0)),  # an abort before PETSc began
    (RESUME, "waiting 0 0 petsc, vanish 0, vanish 1, mpiexec 255", ("dead", 255, 0)),
    (RESUME, "waiting 0 0 petsc, vanish 0, vanish 1, mpiexec 0", ("dead", 1, 0)),
    (RESUME, "scripted 1 0 petsc", ("dead", 137, 3)),
    (RESUME, "scripted 1 0 petsc, pause 1000, kill 1 9 petsc", ("dead", 137, 1)),
    (LAST, "scripted 1 0 petsc, pause 50000, kill 1 0 petsc", ("dead", 137, 50)),
    (RESUME, "signalled 1 15, kill 1 15 petsc", ("dead", 143, 2)),
    (RESUME, "agent 1 15, signalled 1 15, kill 1 15 petsc", ("dead", 143, 2)),
    (RESUME, "launcher 15 30", ("stopped", 15, 30)),
    (RESUME, "launcher 2 1000, pause 5000, force 2", ("stopped", 2, 5)),
    (RESUME, f"launcher 15 1000, pause 60000, {BOTH_FINISH}, mpiexec 0", ("succeeded", 0, 60)),
    (RESUME, "launcher 15 1000, exit 0 4 petsc, host 1", ("final", 4, 3)),
    (RESUME, "agent 0 15, agent 1 15, mpiexec 255, host 0, host 1", ("stopped", 15, 15)),
    (RESUME, "launcher 12", ("running", 0, NEVER)),
    (RESUME, "launcher 12, pause 1000, kill 1 9 petsc", ("dead", 137, 1)),
    (RESUME, "launcher 12, pause 9000, host 1", ("dead", 75, 9)),
    (RESUME, "agent 0 10, agent 1 10, pause 3000, vanish 0, vanish 1, mpiexec 1", ("stopped", 10, 3)),
    (TUNNEL, "vanish 1, host 1 1, pause 9000, launcher 12", ("running", 0, NEVER)),
    (RESUME, "launcher 12, kill 0 12 petsc, kill 1 12 petsc, mpiexec 1", ("stopped", 12, 0)),
    (IN_PLACE, BOTH_FINISH, ("succeeded", 0, 15)),  # the spare has missed its release
    (IN_PLACE, f"{BOTH_FINISH}, exit 2 0 solve, mpiexec 0", ("succeeded", 0, 0)),
    (IN_PLACE, f"kill 2 9 solve, {BOTH_FINISH}, mpiexec 1", ("succeeded", 0, 0)),
    (IN_PLACE, "kill 1 9 solve, waiting 2 1 outside, exit 0 0 finished, exit 2 0 finished, mpiexec 1",
     ("succeeded", 0, 0)),
    (IN_PLACE, "scripted 0 0 solve, scripted 1 0 solve, exit 0 0 solve, exit 1 0 solve", ("dead", 75, 4)),
    # The replacement's watcher has not yet looked.
    (IN_PLACE, "kill 1 9 solve, exit 0 0 finished, pause 4000, exit 2 0 finished, mpiexec 1", ("succeeded", 0, 4)),
    ("2 2 1 0", "kill 1 9 solve, kill 0 9 solve, waiting 2 2 outside, waiting 3 2 outside, exit 2 0 finished, "
     "exit 3 0 finished, mpiexec 1", ("succeeded", 0, 0)),
    (IN_PLACE, "kill 1 9 solve, exit 0 0 finished", ("dead", 75, 8)),
    (IN_PLACE, "kill 1 9 solve, exit 0 9 solve", ("dead", 9, 0)),
    (IN_PLACE, "exit 1 3 outside, exit 0 75 gave-up", ("failed", 3, 0)),
    (IN_PLACE, "kill 1 9 solve, waiting 0 0 solve, waiting 2 0 outside", ("dead", 75, 10)),
    (IN_PLACE, "kill 1 9 solve, waiting 0 1 outside, waiting 2 1 outside", ("dead", 75, 60)),
    (IN_PLACE, "kill 2 9 solve, waiting 0 0 solve, waiting 1 0 solve", ("running", 0, NEVER)),
    (TUNNEL, "vanish 1, host 1 1", ("running", 0, NEVER)),
    (TUNNEL, "vanish 1, host 1 1, stranded 0 1 outside", ("dead", 75, 0)),
    (TUNNEL, "exit 0 0 finished, vanish 1, host 1 1", ("dead", 75, 8)),
]

# Events that race with each other: each order must give this state and code.
RACES = [
    (RESUME, "kill 1 9 petsc, exit 0 98 petsc, mpiexec 1", ("dead", 137)),
    (RESUME, "abort 0 98 petsc, mpiexec 98, host 1", ("dead", 75)),
    (RESUME, "launcher 15 30, kill 0 15 petsc, kill 1 15 petsc, host 1, mpiexec 1", ("stopped", 15)),
    (RESUME, "agent 0 15, agent 1 15, kill 0 15 petsc, host 1, mpiexec 255", ("stopped", 15)),
    (RESUME, "agent 0 12, agent 1 12, host 0, mpiexec 255", ("stopped", 12)),
    (RESUME, f"launcher 15 30, {BOTH_FINISH}, mpiexec 0", ("succeeded", 0)),
    (RESUME, f"output 74, {BOTH_FINISH}, mpiexec 0", ("final", 74)),
    (IN_PLACE, "launcher 12, kill 0 12 solve, kill 1 12 solve, exit 2 75 gave-up", ("stopped", 12)),
]


class Verdicts(Case):
    def replay(self, launches):
        def spell(event):
            word, *numbers = event.split()
            return " ".join([word, *(str(PHASES.get(number, number)) for number in numbers), "0", "0", "0"][:4])

        objects = [BUILD / "obj" / path.relative_to(ROOT).with_suffix(".o")
                   for path in (ROOT / "src/tools/run").glob("*/*.c")] + [BUILD / "obj/src/redundancy/checksum.o"]
        self.succeeds(CONFIG["MPICC"], "-D_GNU_SOURCE", f"-I{ROOT}/src", ROOT / "tests/launcher/replay.c", *objects,
                      "-Wl,--as-needed", "-o", "replay")
        lines = "".join(f"{job} {' '.join(map(spell, events))}\n" for job, events in launches)
        out = subprocess.run([self.dir / "replay"], input=lines, capture_output=True, text=True, check=True).stdout
        self.assertEqual(out.count("\n"), len(launches))
        return [(state, int(code), int(second)) for state, code, second in map(str.split, out.splitlines())]

    def test_each_launch_ends_as_listed(self):
        fates = self.replay([(job, events.split(",")) for job, events, _ in LAUNCHES])
        self.assertEqual([(*launch, fate) for launch, fate in zip(LAUNCHES, fates) if launch[2] != fate], [])

    def test_the_order_of_a_race_does_not_matter(self):
        orders = [(job, order, fate) for job, events, fate in RACES
                  for order in itertools.permutations(events.split(","))]
        fates = self.replay([order[:2] for order in orders])
        self.assertEqual([(*order, fate) for order, fate in zip(orders, fates) if order[2] != fate[:2]][:3], [])
