"""Installation outside the checkout, and what the library shows."""
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from harness import CONFIG, IN_PLACE, LIBRARY, ROOT, Case, thorough

CLEAN = {"MAKEFLAGS": "", "PETSC_DIR": CONFIG["PETSC_ROOT"], "PETSC_ARCH": "", "CFLAGS": "-O0"}


class Library(Case):
    def test_it_has_a_soname_and_exports_only_its_public_names(self):
        self.assertIn("[librpipe.so.0]", self.succeeds("readelf", "-d", LIBRARY).out)
        exported = {line.split()[-1] for line in self.succeeds("nm", "-D", "--defined-only", LIBRARY).out.splitlines()}
        declared = set(re.findall(r"^PETSC_EXTERN [^(\[]*?(\w+)[(\[]", (ROOT / "include/rpipe.h").read_text(), re.M))
        self.assertEqual({name for name in exported if not re.search("^MPI_|^ucp_tag_send|odr_asan", name)},
                         declared | {"PetscDLLibraryRegister_rpipe"})

    def test_an_unsuitable_petsc_is_refused(self):
        root, real = self.dir / "petsc", Path(CONFIG["PETSC_ROOT"])
        self.fails(ROOT / "config/configure", env={"PETSC_DIR": root}, saying="has no lib/petsc/conf/petscvariables")
        for name, change, message in (
            ("lib/pkgconfig/PETSc.pc", lambda text: re.sub("Version: .*", "Version: 3.12.4", text),
             "is version 3.12.4"),
            ("include/petscconf.h", lambda text: text + "#define PETSC_HAVE_MPIUNI 1\n", "without MPI"),
            ("include/petscconf.h", lambda text: text.replace("REAL_DOUBLE", "REAL_SINGLE"), "double precision"),
        ):
            for part in ("lib/pkgconfig/PETSc.pc", "include/petscconf.h", "lib/petsc/conf/petscvariables"):
                (root / part).parent.mkdir(parents=True, exist_ok=True)
                text = (real / part).read_text()
                (root / part).write_text(change(text) if part == name else text)
            self.fails(ROOT / "config/configure", env={"PETSC_DIR": root}, saying=message)

    def test_a_newer_petsc_gets_a_warning_and_a_broken_one_the_compilers_error(self):
        root, real = self.dir / "petsc", Path(CONFIG["PETSC_ROOT"])
        for part in ("lib/pkgconfig/PETSc.pc", "include/petscconf.h", "lib/petsc/conf/petscvariables"):
            (root / part).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(real / part, root / part)
        description, env = root / "lib/pkgconfig/PETSc.pc", {"PETSC_DIR": root}
        description.write_text(re.sub("Version: .*", "Version: 3.26.1", description.read_text()))
        self.assertIn("PETSc 3.26.1 is newer than", self.succeeds(ROOT / "config/configure", env=env).err)
        description.write_text(description.read_text().replace("Libs:", "Libs: -lnowhere"))
        self.fails(ROOT / "config/configure", env=env, saying="cannot find -lnowhere")


@thorough
class Install(Case):
    def build_by_cmake(self, prefix):
        """With the manual's lines."""
        lines, = re.findall(r"(?ms)^```cmake\n(.*?)^```", (prefix / "share/rpipe/doc/install.md").read_text())
        (self.dir / "examples/CMakeLists.txt").write_text("cmake_minimum_required(VERSION 3.13)\nproject(a C)\n"
                                                          + lines)
        env = {**CLEAN, "PKG_CONFIG_PATH": prefix / "lib/pkgconfig"}
        self.succeeds("cmake", "-S", "examples", "-B", "cmake", env=env, limit=120)
        self.succeeds("cmake", "--build", "cmake", env=env, limit=120)
        return "cmake/onesolve"

    def use(self, prefix):
        """Builds the installed examples with pkg-config alone, and kills a rank of each program."""
        shutil.copytree(prefix / "share/rpipe/examples", self.dir / "examples")
        self.succeeds("make", "-C", "examples", env={**CLEAN, "PKG_CONFIG_PATH": prefix / "lib/pkgconfig"})
        flags = ["--spares", 1] if IN_PLACE else ["--restarts", 1]
        command = (prefix / "bin/rpipe-run", "-n", 3, *flags)
        kill = ("-ksp_rpipe_fail", "0@20", "-ksp_rpipe_fail_mode", "kill")
        for program in (["examples/onesolve", "-n", 50], [self.build_by_cmake(prefix), "-n", 50],
                        ["rpipe-solve", "-poisson", 16]):
            job = self.succeeds(*command, *program, *kill)
            self.assertIn("died of signal 9", job.err)
            self.assertLess(float(re.search(r"residual +(\S+)", job.out)[1]), 1.1e-8)
        packages = self.succeeds("pkg-config", "--variable=pythondir", prefix / "lib/pkgconfig/rpipe.pc").out.strip()
        self.succeeds(sys.executable, "-c", "from rpipe import keep, restart_point", env={"PYTHONPATH": packages})
        self.assertTrue(Path(packages, "rpipe/py.typed").exists())
        if CONFIG["FORTRAN_FLAGS"]:
            job = self.succeeds(*command[:3], "--restarts", 1, "--state-dir", "state", "examples/fortran_heat",
                                "-rpipe_restart_every", 20, "-ksp_rpipe_fail", "0@1/30", *kill[2:])
            self.assertIn("going on from the restart point after step 20", job.err)

    def test_from_the_tarball_with_destdir_and_without_root(self):
        self.succeeds("make", "-C", ROOT, "dist", f"DIST={self.dir}/rpipe.tar.gz", env=CLEAN)
        (self.dir / "source").mkdir()
        self.succeeds("tar", "-xf", "rpipe.tar.gz", "-C", "source", "--strip-components=1")
        user = []
        if os.geteuid() == 0:  # as root, but with no right beyond those of a file's owner
            user = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
        self.succeeds(*user, "make", "-C", "source", "install", f"PREFIX={self.dir}/prefix",
                      f"DESTDIR={self.dir}/stage",
                      env=CLEAN, limit=300)
        self.assertFalse((self.dir / "prefix").exists())
        shutil.move(f"{self.dir}/stage{self.dir}/prefix", self.dir / "prefix")
        shutil.rmtree(self.dir / "source")
        self.use(self.dir / "prefix")

    def test_from_a_git_url(self):
        if subprocess.run(["git", "-C", ROOT, "rev-parse"], capture_output=True).returncode:
            self.skipTest("this is no git checkout")
        self.succeeds("git", "clone", f"file://{ROOT}", "source")
        self.succeeds("make", "-C", "source", "install", f"PREFIX={self.dir}/prefix", env=CLEAN, limit=300)
        shutil.rmtree(self.dir / "source")
        self.use(self.dir / "prefix")
