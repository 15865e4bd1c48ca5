"""The shape of the source: who may call whom, and who may know what."""
import graphlib
import re
import subprocess
import unittest
from harness import BUILD, ROOT

SOURCE = ROOT / "src"
# A folder may include those of a lower tier.
TIERS = {"ts": 9, "point": 8, "inplace": 7, "resume": 7, "keep": 6, "ksp": 5, "methods": 4, "recovery": 3,
         "redundancy": 2, "comm": 1}


def calls_among(sources):
    """For each source, those of the others whose symbols it uses."""
    objects = {str(BUILD / "obj" / path.relative_to(ROOT).with_suffix(".o")): path for path in sources}
    listing = subprocess.run(["nm", "-APg", *objects], capture_output=True, text=True, check=True).stdout
    symbols = [(objects[target], name, kind) for target, name, kind in re.findall(r"^(.*): (\S+) (\w)", listing, re.M)]
    home = {name: path for path, name, kind in symbols if kind != "U"}
    calls = {path: set() for path in sources}
    for path, name, kind in symbols:
        if kind == "U" and name in home:
            calls[path].add(home[name])
    return calls


class Layout(unittest.TestCase):
    def test_no_file_calls_back_into_one_that_calls_it(self):
        library = [path for path in SOURCE.rglob("*.c")
                   if not {"tools", "binding"} & set(path.relative_to(SOURCE).parts)]
        for sources in (library, *(list(tool.rglob("*.c")) for tool in (SOURCE / "tools").iterdir())):
            calls = calls_among(sources)
            self.assertTrue(any(calls.values()))
            try:
                graphlib.TopologicalSorter(calls).prepare()
            except graphlib.CycleError as error:
                self.fail(" -> ".join(str(path.relative_to(SOURCE)) for path in reversed(error.args[1])))

    def test_a_folder_includes_only_those_below_it(self):
        for folder, tier in TIERS.items():
            for path in (SOURCE / folder).glob("*.[ch]"):
                for other in set(re.findall(r'#include "(\w+)/', path.read_text())) - {folder}:
                    self.assertLess(TIERS[other], tier, f"{folder}/{path.name} includes {other}/")

    def test_each_structure_has_one_owner(self):
        secrets = {"ksp": r'KSP_RPipe|\bksp\)?->data\b|#include "ksp/(?!layer\.h|signature\.h)',
                   "redundancy": r"->unused\b"}
        for owner, secret in secrets.items():
            knowing = {path.relative_to(SOURCE) for path in SOURCE.rglob("*.[ch]")
                       if path.name != "compat.c" and re.search(secret, path.read_text())}
            self.assertEqual({path.parts[0] for path in knowing}, {owner}, knowing)
        for public in ("layer.h", "signature.h"):
            self.assertNotRegex((SOURCE / "ksp" / public).read_text(), secrets["ksp"])

    def test_few_files_know_petscs_releases_and_private_structures(self):
        knowing = {str(path.relative_to(SOURCE)) for path in SOURCE.rglob("*.[ch]")
                   if re.search(r"PETSC_VERSION_(LT|LE|GE|GT|EQ)|petsc/private/(?!kspimpl)", path.read_text())}
        self.assertEqual(knowing - {"ts/internals.c"}, {"compat.h", "compat.c"})
