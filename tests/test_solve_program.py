"""rpipe-solve as a program: its command line, its messages and its output files."""
import json
import os
import stat
import threading
from xml.etree import ElementTree

from harness import SOLVE, Case, launch, matrix, mpiexec, needs_in_place, poisson_entries, read_vector, residual

SVG = "{http://www.w3.org/2000/svg}"
UPPER = "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 2\n1 2 1\n2 2 4\n"
DIAGONAL = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 {0}\n2 2 {0}\n"


class ProgramCase(Case):
    def write(self, name, text):
        (self.dir / name).write_text(text)
        return name

    def write_b(self, values):
        lines = ["%%MatrixMarket matrix array real general", f"{len(values)} 1", *map(repr, values)]
        return self.write("b.mtx", "\n".join(lines))

    def refuses(self, *arguments, saying, launcher=()):
        """The program says one line, and does not solve."""
        job = self.fails(*launcher, SOLVE, *arguments, saying=saying, limit=8)
        self.assertEqual(job.err.count("rpipe-solve: "), 1, job)
        self.assertNotIn("PETSC ERROR", job.err, job)
        self.assertNotIn("iterations", job.out, job)


class CommandLine(ProgramCase):
    def test_help_and_version(self):
        usage = self.succeeds(SOLVE, "--help").out
        for option in ("-f", "-poisson", "-b", "-o", "-json", "-plot", "--version"):
            self.assertIn(f"\n  {option} ", usage)
        self.assertRegex(self.succeeds(SOLVE, "--version").out, r"^rpipe-solve \d+\.\d+\.\d+ \(PETSc 3")
        self.assertIn("-ksp_rpipe_copies", self.succeeds(SOLVE, "-help").out)

    def test_mistakes_are_refused_in_one_line(self):
        for arguments, message in [("", "give -f MATRIX or -poisson N"),
                                   ("-poisson 3 -f a", "not both"),
                                   ("-poisson 3 -o", "-o needs a value"),
                                   ("a.mtx", "unexpected argument 'a.mtx'"),
                                   ("-poisson 3 -jsno r", "unknown option -jsno"),
                                   ("-poisson 3 --json r", "unknown option --json"),
                                   ("-poisson 0", "the grid size 0 is out of the range"),
                                   ("-poisson 3 -ksp_type rpipe", "KSP type rpipe"),
                                   ("-poisson 3 -mat_block_size 2", "2 does not divide the matrix's 27 rows")]:
            with self.subTest(arguments):
                self.refuses(*arguments.split(), saying=message)

    def test_bad_input_ends_every_rank_with_one_line(self):
        for arguments, message in [(["-f", self.write("u.mtx", UPPER)], "u.mtx, line 4: the matrix is not symmetric"),
                                   (["-poisson", 2, "-b", self.write_b([1, 2])], "b.mtx, line 2: .*wrong size"),
                                   (["-poisson", "x"], "x has no integer value")]:
            self.refuses(*arguments, saying=message, launcher=mpiexec(2))

    @needs_in_place
    def test_bad_input_releases_the_spares(self):
        self.refuses("-f", "absent", saying="absent: cannot open", launcher=launch(2, "--spares", 1))

    def test_a_mistyped_solver_option_draws_one_warning(self):
        job = self.succeeds("sh", "-c", 'exec "$@" 2>&1', "sh", SOLVE, "-poisson", 3, "-ksp_monitor", "-ksp_rtoll", 1,
                            "-ksp_veiw", "-mat_tipe", "aij", "-rpipe_local_pc_tipe", "lu")
        for option in ("-ksp_rtoll", "-ksp_veiw", "-mat_tipe", "-rpipe_local_pc_tipe"):
            self.assertEqual(job.out.count(f"warning: option {option} "), 1, job)
        self.assertLess(job.out.index("-ksp_rtoll"), job.out.index("KSP Residual norm"), job)

    def test_options_that_are_read_late_draw_none(self):
        job = self.succeeds(*launch(2), SOLVE, "-poisson", 4, "-ksp_view", "-ksp_converged_reason", "-log_view",
                            "-pc_type", "bjacobi", "-sub_pc_type", "icc", "-rpipe_local_pc_type", "lu")
        self.assertNotIn("warning", job.err, job)


class Solving(ProgramCase):
    def test_defaults_and_summary(self):
        report = self.solve([], 6)
        expected = {"ksp_type": "rpipecg", "pc_type": "jacobi", "reason": "CONVERGED_RTOL", "rows": 216, "ranks": 1,
                    "nonzeros": 1296, "failures": 0, "recovery_seconds": 0, "recoveries": [], "err": ""}
        self.assertEqual({key: report[key] for key in expected}, expected)
        self.assertRegex(report["out"], rf"iterations +{report['iterations']}\nreason +CONVERGED_RTOL\n"
                                        rf"true residual +{report['true_residual']:.2e}\n")

    def test_other_solvers_and_matrix_types(self):
        for options in ("-ksp_type minres -ksp_rtol 1e-10", "-ksp_type cg -mat_type baij -mat_block_size 3",
                        "-ksp_type cg -mat_type sbaij"):
            with self.subTest(options):
                report = self.solve(mpiexec(2), 3, *options.split(), "-ksp_view")
                self.assertRegex(report["out"], "type: mpis?baij" if "baij" in options else "type: mpiaij")

    def test_gmres_takes_a_nonsymmetric_matrix(self):
        report = self.solve([], self.dir / self.write("u.mtx", UPPER), "-ksp_type", "gmres")
        self.assertEqual(report["ksp_type"], "gmres")

    def test_a_rising_residual_is_not_divergence(self):
        self.assertGreater(self.solve([], matrix("bcsstk18"), "-ksp_type", "cg")["iterations"], 1000)

    def test_b_of_any_magnitude(self):
        for scale in (1e-200, 1e-20, 1e200):
            with self.subTest(scale):
                b = [scale * (i % 5 + 1) for i in range(64)]
                self.succeeds(SOLVE, "-poisson", 4, "-b", self.write_b(b), "-o", "x.mtx")
                self.assertLess(residual(poisson_entries(4), read_vector(self.dir / "x.mtx"), b), 1.1e-8)
        self.succeeds(SOLVE, "-poisson", 2, "-b", self.write_b([0] * 8), "-o", "x.mtx", "-json", "report.json",
                      "-plot", "p.svg")
        self.assertEqual((read_vector(self.dir / "x.mtx"), self.report()["true_residual"]), ([0] * 8, 0))
        self.assertNotRegex((self.dir / "p.svg").read_text(), "nan|inf")

    def test_a_solution_that_overflows_is_a_failure(self):
        self.fails(SOLVE, "-f", self.write("a.mtx", DIAGONAL.format(1e-50)), "-b", self.write_b([1e300] * 2),
                   "-json", "report.json", saying="DIVERGED_NANORINF")
        self.assertIsNone(self.report()["true_residual"])

    def test_progress_shows_only_on_a_terminal(self):
        """The monitor's output fills a pipe that is not read for a while, which makes the solve slow."""
        for terminal in ("1", "0"):
            job = self.succeeds("sh", "-c", '"$@" | { read -r first; sleep 0.6; cat; }', "sh", SOLVE, "-poisson", 4,
                                "-ksp_type", "richardson", "-ksp_richardson_scale", 0.01, "-ksp_monitor",
                                env={"RPIPE_TERMINAL": terminal})
            self.assertRegex(job.err, r"iteration \d+: residual .*\r\x1b\[K$" if terminal == "1" else "^$")


class Outputs(ProgramCase):
    def test_a_failed_solve_keeps_the_old_solution_and_reports(self):
        self.fails(SOLVE, "-poisson", 6, "-ksp_max_it", 2, "-o", self.write("x.mtx", "old"), "-json", "report.json",
                   saying="DIVERGED_ITS")
        self.assertEqual((self.report()["reason"], self.report()["iterations"]), ("DIVERGED_ITS", 2))
        self.refuses("-f", "absent", "-o", "x.mtx", "-json", "report.json", saying="cannot open")
        self.assertEqual(((self.dir / "x.mtx").read_text(), self.report()["iterations"]), ("old", 2))
        self.assertEqual(sorted(os.listdir(self.dir)), ["report.json", "x.mtx"])

    def test_a_bad_path_is_refused_before_the_solve(self):
        self.refuses("-poisson", 2, "-o", "no/x", saying="no/x: cannot write: No such file", launcher=mpiexec(2))
        self.refuses("-poisson", 2, "-plot", ".", saying="cannot write: Is a directory")
        self.refuses("-f", self.write("a.mtx", DIAGONAL.format(1)), "-o", "./a.mtx", saying="it is also the matrix")

    def test_a_full_device_is_a_failure(self):
        self.fails(SOLVE, "-poisson", 2, "-o", "/dev/full", saying="/dev/full: cannot write: No space left")

    def test_streams_pipes_and_links_are_not_replaced(self):
        os.mkfifo(self.dir / "pipe")
        (self.dir / self.write("old.svg", "old")).chmod(0o640)
        (self.dir / "link.svg").symlink_to("old.svg")
        piped = []
        reader = threading.Thread(target=lambda: piped.extend(read_vector(self.dir / "pipe")), daemon=True)
        reader.start()
        job = self.succeeds(SOLVE, "-poisson", 2, "-json", "/dev/stdout", "-o", "pipe", "-plot", "link.svg")
        reader.join(10)
        self.assertEqual((json.loads(job.out)["rows"], len(piped)), (8, 8))
        self.assertTrue((self.dir / "pipe").is_fifo() and (self.dir / "link.svg").is_symlink())
        self.assertEqual(ElementTree.parse(self.dir / "old.svg").getroot().tag, SVG + "svg")
        self.assertEqual(stat.S_IMODE((self.dir / "old.svg").stat().st_mode), 0o640)

    def test_a_solution_of_several_pieces_keeps_its_order_and_its_digits(self):
        size = 140000
        b = [1 / (i + 3) for i in range(size)]
        self.write("i.mtx", f"%%MatrixMarket matrix coordinate pattern general\n{size} {size} {size}\n"
                   + "".join(f"{i} {i}\n" for i in range(1, size + 1)))
        self.succeeds(*mpiexec(2), SOLVE, "-f", "i.mtx", "-b", self.write_b(b), "-ksp_type", "preonly", "-o", "x.mtx")
        self.assertTrue(read_vector(self.dir / "x.mtx") == b)

    def test_any_file_name_is_safe_in_the_json_and_the_plot(self):
        name = "a \"b\" 'c' <d> & \\ %s é\t\udcff.mtx"
        self.succeeds(SOLVE, "-f", self.write(name, DIAGONAL.format(2)), "-json", "report.json", "-plot", "<p> 'q'.svg")
        self.assertEqual(self.report()["problem"], name.replace("\udcff", "\ufffd"))
        title = ElementTree.parse(self.dir / "<p> 'q'.svg").find(SVG + "text").text
        self.assertEqual(title, name.replace("\t\udcff", "\ufffd\ufffd"))

    @needs_in_place
    def test_a_spare_that_replaces_rank_0_reports_everything(self):
        b = [1e-200] * 12 ** 3
        job = self.succeeds(*launch(2, "--spares", 1), SOLVE, "-poisson", 12, "-b", self.write_b(b),
                            "-o", 'x "1".mtx', "-json", "report.json", "-plot", "p.svg", "-ksp_rpipe_fail", "0@10",
                            "-ksp_rpipe_fail_mode", "kill")
        report = self.report()
        self.assertLess(residual(poisson_entries(12), read_vector(self.dir / 'x "1".mtx'), b), 1.1e-8)
        self.assertEqual((report["failures"], len(report["recoveries"])), (1, 1))
        self.assertTrue(0 < report["recovery_seconds"] <= report["solve_seconds"] < job.seconds, report)
        self.assertRegex(job.out, r"recovery +1 rank lost at iteration \d+: " + report["recoveries"][0]["strategy"])
        self.assertNotIn("warning", job.err, job)
        plot = ElementTree.parse(self.dir / "p.svg")
        self.assertEqual(len(plot.find(SVG + "polyline").get("points").split()), report["iterations"] + 1)
        self.assertEqual(len(plot.findall(f"{SVG}g[@class='recovery']/{SVG}circle")), 1)
