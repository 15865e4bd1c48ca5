"""The wrappers give what MPI gives. Every call that PETSc can block in is wrapped, or listed here with the reason."""
import re
import subprocess
from harness import LIBRARY, Case, launch, program, thorough

NEVER_BLOCKS = r"""
    (Type|Group|Info|Op|Errhandler|Error|Add_error|Status|T)_.* | .*_(c2f|f2c) | (Un)?[Pp]ack.* | (Alloc|Free)_mem
  | Comm_(rank|size|compare|group|test_inter|remote_size|.*_(attr|keyval|errhandler|name)) | Cart_(coords|rank|shift)
  | Get_(address|count|elements|library_version|processor_name|version).* | Reduce_local(_c)? | Dims_create
  | Abort | Cancel | Initialized | Finalized | Query_thread | Wtime | Wtick
  | I(?!nit|ntercomm)[a-z_]*  # a nonblocking call is finished by a wrapped one
"""
NOT_WRAPPED = {
    r"Init(_thread)?": "it comes before anything can be recovered",
    r"Comm_free": "it waits for nobody in MPICH and Open MPI",
    r"File_.*": "MPI-IO has no nonblocking form for opening and closing, and no solve uses it",
    r"Win_.*|Put|R?[Gg]et|Accumulate|Get_accumulate|Fetch_and_op": "one-sided calls serve only -sf_type window",
    r"Neighbor_alltoallv_init(_c)?": "it serves only -sf_neighbor_persistent",
}
FORTRAN = r"mpi_[a-z_0-9]+"  # MPI's Fortran bindings call its PMPI names, so MUMPS passes any wrapper by


def symbols(which, *libraries):
    listing = subprocess.run(["nm", "-DP", which, *libraries], capture_output=True, text=True, check=True).stdout
    return set(re.findall(r"^(MPI_\w+|mpi_\w+)", listing, re.M))


def unaccounted(imported):
    wrapped = symbols("--defined-only", LIBRARY)
    return sorted(name for name in imported - wrapped if not re.fullmatch(FORTRAN, name) and
                  not any(re.fullmatch(pattern, name[4:], re.X) for pattern in (NEVER_BLOCKS, *NOT_WRAPPED)))


class Wrappers(Case):
    def compare(self, ranks, first, seeds):
        job = self.succeeds(*launch(ranks, "--spares", 1), program("wrapped"), "-test", "wrappers", "-first", first,
                            "-seeds", seeds, limit=240)
        compared = re.search(r"^compared:(.*)", job.out, re.M)[1].split()
        self.assertEqual(set(compared), symbols("--defined-only", LIBRARY) - {"MPI_Finalize"})

    def test_each_gives_what_pmpi_gives(self):
        self.compare(2, 0, 2000)

    @thorough
    def test_each_gives_what_pmpi_gives_on_more_ranks(self):
        self.compare(3, 2000, 1000)
        self.compare(4, 3000, 1000)

    def test_what_petsc_and_its_packages_import(self):
        loaded = subprocess.run(["ldd", LIBRARY], capture_output=True, text=True, check=True).stdout
        clients = [path for path in re.findall(r"=> (/\S+)", loaded) if not re.search(r"/lib(mpi|open-)[^/]*$", path)]
        imported = symbols("--undefined-only", *clients)
        self.assertIn("MPI_Waitall", imported)
        self.assertEqual(unaccounted(imported), [])

    def test_a_blocking_call_would_be_noticed(self):
        self.assertEqual(unaccounted({"MPI_Alltoallw", "MPI_Intercomm_merge", "MPI_Ibcast", "MPI_Allreduce"}),
                         ["MPI_Alltoallw", "MPI_Intercomm_merge"])
