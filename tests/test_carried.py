"""A recovery in place never changes what the program computes: each thing on its objects is carried over or caught."""
import re
from pathlib import Path
from harness import BUILD, CONFIG, KILL, ROOT, Case, launch, needs_in_place, program, thorough

CARRIED = program("carried")
HEAT = BUILD / "examples/heat"
ROWS = {"Carried over": "carried", "Changes only the speed": "speed", "Caught": "caught", "Needed": "needed"}
NOT_IN_EVERY_RELEASE = {"KSPSetMinimumIterations", "PCSetPreSolve"}
CAUSE = "RPipe: ending the job: .*(which a recovery has lost|after a recovery)|crashed after a recovery"

# The members of PETSc's structures, by what becomes of them. A release that adds one fails the test below.
MEMBERS = {
    "carried": """
        dm dmAuto dmActive max_it min_it guess_zero calc_sings guess_knoll rtol abstol divtol errorifnotconverged
        vec_sol vec_rhs res_hist_len res_hist_max res_hist_reset err_hist_max err_hist_reset chknorm lagnorm nmax pc
        totalits use_explicittranspose normtype normtype_set dscalefix converged_neg_curve setfromoptionscalled
        mat pmat reusepreconditioner useAmat rmap cmap map nullsp transnullsp nearnullsp stencil
        symmetric hermitian structurally_symmetric spd symmetry_eternal structural_symmetry_eternal spd_eternal
        nooffprocentries nooffproczerorows force_diagonals nblocks bsizes stash data name prefix tablevel type_name""",
    "set by options, which are carried": """
        (view|viewer|format)(Pre|Rate|Mat|PMat|Rhs|Sol|MatExp|EV|SV|EVExp|FinalRes|POpExp|DScale)? pauseFinal
        convergedreason(viewer|format) eigviewer""",
    "speed": """
        guess modifysubmatricesP? postsetup skippcsetfromoptions assembly_subset submat_singleis structure_only
        sortedfull form_explicit_transpose boundtocpu bindingpropagates minimum_bytes_pinned_memory pinned_memory
        default(vec|rand)type options noptionhandler option(handler|destroy|ctx) check(symmetry|nullspace)onassembly
        checksymmetrytol""",
    "caught or needed": """
        (pre|post)(solve|ctx) monitor(destroy|context)? numbermonitors reasonview(destroy|context)? numberreasonviews
        converged(destroy)? cnvP user ctx (res|err)_hist(_alloc)? olist qlist product python_(context|destroy) cpp
        (num_)?fortran(_func_pointers|callback)""",
    "never on a protected solve": """
        transpose_solve dscale(fix2)? (true)?diagonal diagonalscale(right|left)? calc_ritz pc_side(_set)? factortype
        trivialsymbolic canuseordering preferredordering solvertype schur(_status)? factor(error.*|prefix)""",
    "PETSc's own": """
        normsupporttable ttol rnorm0? reason err_hist_len nwork work setupstage setupnewmatrix its transpose AT BT
        reuse_transpose guess_not_read (ksp)?nestlevel setupcalled mat(nonzero)?state flag presolvedone erroriffailure
        failedreason(rank)? (was_)?assembled num_ass (ass_)?nonzerostate info insertmode bstash congruentlayouts
        preallocated offloadmask spptr redundant p_(cstart|rank|cend|parallel) n_rank transupdated hash_active dot_vec
        array_gotten petscnative lock(stack)? bops classid comm id refct non_cyclic_references cidx tag class_name
        description mansec state (int|real|scalar)(star)?(_idmax|composedstate|composeddata) ams(mem|publishblock)
        optionsprinted donotPetscObjectPrintClassNamePrefixType""",
}


def header(name):
    """One of PETSc's headers, without its comments and directives."""
    folders = [flag[2:] for flag in CONFIG["PETSC_CFLAGS"].split() if flag.startswith("-I")]
    text = next(path for folder in folders if (path := Path(folder, name)).exists()).read_text()
    return re.sub(r"/\*.*?\*/|//[^\n]*|^ *#[^\n]*", "", text, flags=re.S | re.M)


def members(name, structure):
    body = re.search(rf"struct _p_{structure} {{(.*?)^}}", header(f"petsc/private/{name}.h"), re.S | re.M)[1]
    body = re.sub(r"PETSCHEADER\(.*?\);|\[.*?\]", "", body)
    body = re.sub(r"\(\*+(\w+)\)\(.*?\)|PetscObjectParameterDeclare\(\w+, (\w+)\)", r" \1\2", body)
    return set(re.findall(r"(\w+)\s*[,;]", body))


def answers(job):
    """For each thing, with or without it, its fate and the norms after each step. A relaunch prints them again."""
    found = {}
    for case, fate, step, norms in re.findall(r"^(with\w* \w+) (\w+) (\d): (.*)", job.out, re.M):
        found.setdefault(case, {"fate": fate})[int(step)] = [float(norm) for norm in norms.split()]
    return found


def distance(one, other):
    return max(abs(a - b) / abs(b) for step in range(5) for a, b in zip(one[step], other[step]))


@needs_in_place
class Things(Case):
    known = {}

    def undisturbed(self, *options):
        if options not in self.known:
            self.known[options] = answers(self.succeeds(*launch(2, "--spares", 1), CARRIED, *options, limit=120))
        return self.known[options]

    def fates(self):
        return {case.split()[1]: found["fate"] for case, found in self.undisturbed().items()}

    def survive(self, name, *options, relaunches=0, spares=1, restarts=1, env=None, kills=None, matrix=()):
        """Kills a rank in the second of four solves, and compares every step with the undisturbed one."""
        job = self.succeeds(*launch(2, "--spares", spares, "--restarts", restarts), CARRIED, "-thing", name, *options,
                            *matrix, *KILL, kills or f"{len(name) % 2}@5/2", env=env)
        expected = self.undisturbed(*(("-thing", name, *matrix) if matrix else ()))[f"with {name}"]
        self.assertLess(distance(answers(job)[f"with {name}"], expected), 1e-8, job)
        self.assertIn("died of signal 9", job.err)
        self.assertEqual(job.err.count("launching again"), relaunches, job)
        return job

    def check(self, name):
        fate = self.fates()[name]
        if fate == "caught":
            job = self.survive(name, relaunches=1)
            self.assertRegex(job.err, CAUSE)
            self.assertEqual(job.out.count("caught 1:"), 2, job)  # the interrupted solve finished in place
            self.survive(name, "-again")
        elif fate == "needed":
            self.assertIn("a death in this solve will end the job", self.survive(name, relaunches=1).err)
            self.assertIn("RPipeSetConfigure() has not set", self.survive(name, relaunches=1, env={"CONFIGURE": 0}).err)
            self.survive(name, env={"CONFIGURE": 1})
        else:
            self.survive(name)

    def test_the_list_has_all_that_petsc_has_and_the_manual_agrees(self):
        fates = self.fates()
        for name, kind in (("petscmat.h", "MatOption"), ("petscvec.h", "VecOption")):
            options = set(re.findall(r"\b[A-Z_]{9,}", re.search(rf"{{([^{{]*)}} {kind};", header(name))[1]))
            self.assertGreaterEqual(len(options), 3)
            self.assertEqual(options - set(fates) - {"MAT_OPTION_MIN", "MAT_OPTION_MAX"}, set())
        known = "|".join(" ".join(MEMBERS.values()).split())
        for name, structure in (("kspimpl", "KSP"), ("pcimpl", "PC"), ("matimpl", "Mat"), ("vecimpl", "Vec"),
                                ("petscimpl", "PetscObject")):
            found = members(name, structure)
            self.assertGreater(len(found), 8)
            self.assertEqual({member for member in found if not re.fullmatch(known, member)}, set(), structure)
        manual = (ROOT / "share/doc/application.md").read_text()
        listed = {name: fate for title, fate in ROWS.items() for row in re.findall(rf"^\| {title}\b.*", manual, re.M)
                  for name in re.findall(r"`(\w+)(?:\(\))?`", row)}
        self.assertEqual({name: fate for name, fate in listed.items() if name in fates.keys() or
                          name not in NOT_IN_EVERY_RELEASE}, fates)

    def test_the_list_shows_each_thing_in_the_answer_unless_it_is_for_speed(self):
        found = self.undisturbed()
        idle = {name for name in self.fates() if distance(found[f"with {name}"], found[f"without {name}"]) < 1e-8}
        self.assertEqual(idle, {name for name, fate in self.fates().items() if fate == "speed"})

    def test_the_commonest(self):
        for name in ("MAT_IGNORE_OFF_PROC_ENTRIES", "VecCreateGhost", "DMDA", "KSPSetComputeRHS"):
            with self.subTest(name):
                self.check(name)

    @thorough
    def test_each_in_turn(self):
        for name in self.fates():
            with self.subTest(name):
                self.check(name)

    @thorough
    def test_the_block_formats(self):
        for kind in ("baij", "sbaij"):
            for name in ("MAT_IGNORE_OFF_PROC_ENTRIES", "MAT_NEW_NONZERO_LOCATIONS"):
                self.survive(name, matrix=("-mat_type", kind))

    @thorough
    def test_hooks_that_the_callback_sets_do_not_make_the_system_twice(self):
        for name in ("KSPSetPreSolve", "KSPSetComputeRHS", "KSPSetComputeOperators"):
            self.survive(name, env={"CONFIGURE": 1})

    @thorough
    def test_a_second_death_in_the_solve_forgets_nothing(self):
        for name, relaunches in (("KSPSetPreSolve", 1), ("MatSetOperation", 1), ("KSPMonitorSet", 1), ("DMDA", 0),
                                 ("MatSetTransposeNullSpace", 0)):
            job = self.survive(name, spares=2, kills="0@5/2,1@12/2", relaunches=relaunches)
            self.assertEqual(job.err.count("died of signal 9"), 2, job)

    def test_files_that_grow_with_each_solve_are_continued(self):
        def written():
            monitored = re.findall(r"^ *(\d+) KSP Res", (self.dir / "monitor").read_text(), re.M)
            return [(self.dir / name).stat().st_size for name in ("binaryoutput", "solutions")], monitored.count("0")

        options = ("-series", "-ksp_monitor", ":monitor", "-ksp_view_solution", "binary:solutions")
        self.succeeds(*launch(2, "--spares", 1), CARRIED, "-thing", "MAT_SPD", *options)
        undisturbed = written()
        self.assertEqual(undisturbed[1], 4)
        for kill in ("0@5/3", "1@5/1"):
            self.survive("MAT_SPD", *options, kills=kill)
            self.assertEqual(written(), undisturbed)

    @thorough
    def test_kept_vectors_on_other_communicators(self):
        self.survive("RPipeKeepVec", "-self")
        self.survive("RPipeKeepVec", "-self", spares=0, kills="1@5/2")
        self.fails(*launch(4, "--spares", 1), CARRIED, "-thing", "RPipeKeepVec", "-halves", *KILL, "1@5/2",
                   saying="a kept vector on another communicator")

    def test_the_options_of_a_later_petsc_are_caught(self):
        job = self.survive("MAT_USE_INODES", relaunches=1, env={"NEWER_PETSC": 1})
        self.assertIn("a PETSc that is newer than RPipe", job.err)

    @thorough
    def test_another_dm_is_warned_of_once(self):
        job = self.survive("KSPSetComputeRHS", spares=2, kills="0@5/2,1@12/2", relaunches=1)
        self.assertEqual(job.err.count("the DM of type shell is lost"), 1, job)

    @thorough
    def test_a_local_numbering_does_not_fit_fewer_ranks(self):
        self.assertRegex(self.survive("MatSetLocalToGlobalMapping", spares=0, relaunches=1).err, CAUSE)

    @thorough
    def test_a_replacement_that_takes_another_path(self):
        self.assertIn("has taken another path", self.survive("MAT_SPD", "-stray", relaunches=1).err)

    @thorough
    def test_the_warning_inside_a_time_stepper_names_it(self):
        job = self.succeeds(*launch(2), CARRIED, "-thing", "MAT_SPD", "-in_ts")
        self.assertIn("the SNES, TS or TAO around it", job.err)
        self.assertNotIn("hook", job.err)


@needs_in_place
class Grids(Case):
    def heat(self, *options, flags=()):
        job = self.succeeds(*launch(4, *flags), HEAT, "-steps", 4, "-da_grid_x", 20, "-da_grid_y", 14, "-view_solution",
                            "::ascii_matlab", "-view_matrix", "ascii:matrix", *options)
        job.written = re.split(r"(-?\d+\.\d*(?:e[-+]\d+)?)",
                               job.out[job.out.rindex("%Vec"):] + (self.dir / "matrix").read_text())
        return job

    def assert_same_files(self, job, undisturbed):
        self.assertGreater(len(undisturbed.written), 2000)
        self.assertEqual(job.written[::2], undisturbed.written[::2], job)
        for found, expected in zip(job.written[1::2], undisturbed.written[1::2]):
            self.assertAlmostEqual(float(found), float(expected), delta=2e-5 if len(expected) < 12 else 1e-8)

    def test_the_example_writes_the_same_files_after_deaths(self):
        self.assertLessEqual((ROOT / "share/examples/heat.c").read_text().count("/* RPipe"), 12)
        undisturbed = self.heat()
        job = self.heat(*KILL, "0@5/2,3@5/3", flags=("--spares", 2))
        self.assertEqual(job.out.count("RPipe recovery"), 2, job)
        self.assertNotIn("lost in this recovery", job.err)
        self.assert_same_files(job, undisturbed)
        job = self.heat(*KILL, "1@5/2", flags=("--spares", 0, "--restarts", 1))
        self.assertEqual(job.err.count("the program's DM does not fit fewer ranks"), 1, job)
        self.assert_same_files(job, undisturbed)

    @thorough
    def test_shrinking(self):
        last = ("-steps", 1, *KILL, "1@5")
        for flags, options in (((), ()), (("--spares", 0, "--restarts", 1), ("-ksp_rpipe_shrink",))):
            job = self.succeeds(*launch(3, *flags), HEAT, *last, *options)
            self.assertEqual((job.err.count("the rows keep their numbering"), job.err.count("launching")), (1, 0), job)
        job = self.heat(*last, "-ksp_rpipe_shrink", flags=("--spares", 0, "--restarts", 1))
        self.assertIn("the order in which its DM views", job.err)
        self.assert_same_files(job, self.heat("-steps", 1))
        self.fails(*launch(3), BUILD / "examples/onesolve", *KILL, "1@5", "-ksp_rpipe_shrink", 0,
                   saying="no spare is left, and -ksp_rpipe_shrink is false")
