"""The README and the manual against the product."""
import os
import re
import shutil
from harness import (BUILD, CONFIG, LIBRARY, ROOT, RUN, SOLVE, Case, build_tutorial, matrix, needs_in_place)

PAGES = [ROOT / "README.md", *sorted((ROOT / "share/doc").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def anchors(page):
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
            for heading in re.findall(r"^#+ (.*)", page.read_text(), re.M)]


class Manual(Case):
    def test_every_option_is_in_it(self):
        helps = self.succeeds(SOLVE, "-poisson", 2, "-help").out
        names = set(re.findall(r"-ksp_rpipe_\w+|-rpipe_local_\w+", helps))
        self.assertGreaterEqual(len(names), 9)
        for program in (RUN, SOLVE):
            names |= set(re.findall(r"^ +(--?[a-z][-\w]*)", self.succeeds(program, "--help").out, re.M))
        self.assertEqual([name for name in sorted(names) if not re.search(re.escape(name) + r"(?![a-zA-Z])", MANUAL)],
                         [])

    def test_every_function_has_a_contract(self):
        header = (ROOT / "include/rpipe.h").read_text()
        contracts = dict(re.findall(r"(?ms)^/\*\n  (\w+) - (.*?)^\*/\nPETSC_EXTERN PetscErrorCode \1\(", header))
        self.assertEqual(list(contracts), re.findall(r"PETSC_EXTERN PetscErrorCode (\w+)\(", header))
        for name, contract in contracts.items():
            self.assertRegex(contract, r"(?s)\n  (Not c|Logically c|C)ollective.*\n  See also: ", name)
        self.assertLessEqual(set(re.findall(r"\bKSPRPipe\w+(?=\()", MANUAL)), set(contracts))

    def test_the_messages_are_the_sources(self):
        source = re.sub(r'"\s*\n\s*"', "", "".join(file.read_text() for file in (ROOT / "src").rglob("*.[ch]")))
        rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "share/doc/messages.md").read_text(), re.M)
        self.assertGreater(len(rows), 20)
        for message in re.findall(r"`(.*?)`", " ".join(rows)):
            for words in re.split(r"\b[A-Z]+\b", message):
                self.assertTrue(words in source, f"'{words}' of '{message}'")

    def test_it_is_short(self):
        self.assertLess(len(MANUAL.split()), 15000)

    def test_links_lead_somewhere(self):
        for page in PAGES:
            for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
                target = page.parent / file if file else page
                self.assertTrue(target.exists(), f"{page.name}: {file}")
                if anchor:
                    self.assertIn(anchor, anchors(target), f"{page.name}: {file}")

    @needs_in_place
    def test_the_demo(self):
        self.assertRegex(PAGES[0].read_text(), r"make demo .*\n.*make test ")
        for extra in ([], [f"MATRIX={matrix('bcsstk14')}"]):
            out = self.succeeds("make", "-C", ROOT, f"BUILD={BUILD}", "-o", "all", "demo", *extra,
                                env={"MAKEFLAGS": ""}).out
            before, after, residual = re.search(r"(\d+) iterations with no failure and (\d+) .* is (\S+)\.\n",
                                                out).groups()
            self.assertIn("RPipe repair: rank 0 died", out)
            self.assertLessEqual(int(after) - int(before), max(5, 0.03 * int(before)))
            self.assertLess(float(residual), 1.1e-8)

    @needs_in_place
    def test_the_commands_in_sh_blocks_work(self):
        shutil.copy(build_tutorial("ex2.c"), self.dir / "ex2")
        shutil.copy(matrix("bcsstk18"), self.dir)
        for example in ("onesolve", "timestep"):
            (self.dir / example).symlink_to(BUILD / "examples" / example)
        (self.dir / "build").mkdir()
        (self.dir / "build/default").symlink_to(BUILD)
        (self.dir / "mpiexec").write_text(f'#!/bin/sh\nexec {CONFIG["MPIEXEC"]} "$@"\n')
        (self.dir / "mpiexec").chmod(0o755)
        blocks = re.findall(r"^```sh\n(.*?)^```", MANUAL, re.M | re.S)
        self.assertGreaterEqual(len(blocks), 5)
        for block in blocks:
            block = block.replace("/dev/shm/", f"{self.dir}/")
            job = self.succeeds("bash", "-ec", block, env={"PATH": f"{self.dir}:{RUN.parent}:{os.environ['PATH']}",
                                                           "PREFIX": LIBRARY.parent.parent}, limit=120)
            if "_fail " in block:
                self.assertRegex(job.out + job.err, "recovery|RPipe: took up from", job)
