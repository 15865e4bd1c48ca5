"""Ordinary command lines, and what each must give under rpipe-run."""
import dataclasses
import functools
from signal import SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2
from harness import BUILD, CONFIG, HYDRA, ROOT, compile_to, program

NONZERO, OVERSUBSCRIBE = "nonzero", "--oversubscribe"


@functools.cache
def habits(in_place):
    """Linked as a user would link it."""
    if in_place:
        compile_to(program("habits-in-place"), CONFIG["MPICC"], "-DIN_PLACE", f"-I{ROOT}/include",
                   *CONFIG["PETSC_CFLAGS"].split(), ROOT / "tests/unchanged/habits.c", f"-L{BUILD}/lib",
                   f"-Wl,-rpath,{BUILD}/lib", "-lrpipe", *CONFIG["PETSC_LIBS"].split())
    return program("habits-in-place" if in_place else "habits")


@functools.cache
def preload(name):
    """The words that run a command with a library of tests/preload."""
    compile_to(program(f"{name}.so"), CONFIG["MPICC"], "-D_GNU_SOURCE", "-shared", "-fPIC", "-Wl,--as-needed",
               ROOT / f"tests/preload/{name}.c")
    return ["env", f"LD_PRELOAD={program(name)}.so"]


@dataclasses.dataclass
class Day:
    options: str = ""  # of habits.c
    wrapper: str = ""  # a bash script that each rank is, with the program as "$@"
    around: str = ""  # a bash script with the whole launch as "$@"
    signal: int = 0  # sent once the program is ready
    to: str = "launcher"  # or "group", or "all" for every process
    flags: tuple = ()  # for mpiexec
    status: object = 0
    files: dict = dataclasses.field(default_factory=lambda: {"result": "1\n"})
    lines: int = 1  # of output
    worse: str = ""  # what a plain mpiexec does instead; then only rpipe-run's result is checked
    quick: bool = False  # it is in make test


def saving(number, to, **more):
    """Open MPI gives the ranks TERM for any signal that stops the job, and a second for it."""
    stops = number in (SIGTERM, SIGINT, SIGHUP)
    seen = SIGTERM if stops and not HYDRA and to != "all" else number
    once = to != "all"
    worse = ("it dies of the signal" if number in (SIGHUP, SIGUSR2) else "") if HYDRA else "it fails" * stops
    if number == SIGINT and HYDRA:
        worse = "it adds to the output"
    return Day(**{"options": "-await -flush 100" + " -count" * once, "signal": number, "to": to, "lines": 2,
                  "files": {"saved": f"{seen + 100 * once}\n", "result": "1\n"}, "worse": worse, **more})


FIRST = '[ "${PMI_RANK:-$PMIX_RANK}" != 0 ] ||'
DAYS = {
    "a solve": Day(quick=True),
    "input": Day("-cat", around='seq 3 | "$@"', lines=4),
    "much output": Day("-lines 50000", lines=50001, worse="" if HYDRA else "it mixes the two streams"),
    "a slow reader of both streams": Day("-lines 30000",
                                         around='"$@" 2>&1 | { sleep 1.5; grep -v "plm:ssh: Warn"; } | wc -c >bytes',
                                         files={"result": "1\n", "bytes": "2103195\n"}, lines=0, quick=True,
                                         worse="" if HYDRA else "ssh may make it lose lines"),
    "a slow reader of a short output": Day("-lines 6000", around='"$@" 2>/dev/null | { sleep 3; cat; } | wc -l >count',
                                           files={"result": "1\n", "count": "6001\n"}, lines=0,
                                           worse="" if HYDRA else "ssh may make it lose lines"),
    "a compressor of the output": Day("-lines 1000", around='( exec "$@" > >(sleep 1; gzip | zcat | wc -l >count) '
                                      '2>/dev/null ) 2>&1 | cat', files={"result": "1\n", "count": "1001\n"}, lines=0,
                                      worse="" if HYDRA else "it mixes the two streams"),
    "a job of the same shell": Day(around='( (sleep 1; echo >other) & exec "$@" ) | cat',
                                   files={"result": "1\n", "other": "\n"}, quick=True),
    "a full disk": Day("-lines 1000", around='"$@" >/dev/full', status=NONZERO, lines=0,
                       worse="" if HYDRA else "it succeeds"),
    "a reader that leaves": Day("-lines 500000", around='set -o pipefail; "$@" | head -2', status=NONZERO, lines=2,
                                worse="" if HYDRA else "it goes on"),
    "closed streams": Day(around='"$@" <&- 2>&-', worse="it may fail"),
    "errors in files": Day("-say hello",
                           flags=("-errfile-pattern", "err") if HYDRA else ("--merge-stderr-to-stdout", OVERSUBSCRIBE),
                           around='"$@" | grep -v own:; status=${PIPESTATUS[0]}; rm -f err; exit $status'),
    "talk of an abort": Day("-say MPI_Abort,has_lost_communication"),
    "a status": Day("-status 3", status=3),
    "a status while rank 0 works on": Day("-status 3 -epilogue 4000", status=3,
                                          worse="" if HYDRA else "it kills rank 0",
                                          files={"result": "1\n", "epilogue": "1\n"}),
    "an abort": Day("-abort 9", status=9, files={}, lines=0),
    "an abort with -1": Day("-abort -1", status=255, files={}, lines=0),
    "an error of PETSc": Day("-ksp_type nonsense", status=86, files={}, lines=0),
    "a script with exec": Day(wrapper='exec "$@"'),
    "a script that goes on": Day(wrapper=f'"$@"; {FIRST} {{ sleep 0.5; echo >after; }}',
                                 files={"result": "1\n", "after": "\n"}, quick=True),
    "a script that fails afterwards": Day(wrapper=f'"$@"; {FIRST} exit 5', status=5),
    "a script that hides a status": Day("-status 3", wrapper='"$@"; true', status=3, worse="it succeeds"),
    "a script above an abort": Day("-abort 9", wrapper='"$@"; exit', status=9, files={}, lines=0),
    "a script above _exit": Day("-quick_exit", wrapper='"$@"; exit'),
    "a script that takes low descriptors": Day(wrapper='for n in {3..9}; do [ $n = "$PMI_FD" ] || eval "exec $n<&0"; '
                                               'done; "$@"; exit'),
    "a timer": Day(wrapper='time timeout 60 "$@"'),
    "a pipeline": Day(wrapper='"$@" | tr a-z A-Z'),
    "a filter that outlives its script": Day(wrapper=f'{FIRST} exec > >(sleep 1; cat >copy); exec "$@"', lines=0,
                                             files={"result": "1\n", "copy": "solved\n"}),
    "nohup": Day("-await", around='trap "" HUP; exec "$@"', signal=SIGUSR1, lines=2,
                 files={"result": "1\n", "saved": f"{SIGUSR1:d}\n"}),
    "TERM to the launcher": saving(SIGTERM, "launcher", quick=True),
    "INT to the group": saving(SIGINT, "group"),
    "HUP to the launcher": saving(SIGHUP, "launcher"),
    "USR1 to the launcher": saving(SIGUSR1, "launcher", quick=True),
    "USR2 to the group": saving(SIGUSR2, "group"),
    "USR1 to every process": saving(SIGUSR1, "all", worse="it kills its ssh"),
    "USR1 to a script's trap": saving(SIGUSR1, "launcher",
                                      wrapper=f'trap \'{FIRST} echo >trapped\' USR1; "$@"; exit',
                                      files={"saved": f"{100 + SIGUSR1}\n", "result": "1\n", "trapped": "\n"}),
    "TERM to a script with no trap": saving(SIGTERM, "launcher", wrapper='"$@"; exit', status=128 + SIGTERM,
                                            worse="it kills the program"),
    "TERM with no handler": Day("-endless", signal=SIGTERM, status=NONZERO, files={}),
    "TERM to every process with no handler": Day("-endless", signal=SIGTERM, to="all", status=NONZERO, files={},
                                                 worse="it sometimes succeeds"),
    "USR2 to every process with no handler": Day("-endless", signal=SIGUSR2, to="all", status=NONZERO, files={},
                                                 worse="it sometimes succeeds"),
}
if HYDRA:  # Open MPI's mpiexec gives the ranks a second, and ends the job whatever they do
    DAYS["TERM to every process"] = saving(SIGTERM, "all", worse="it kills its ssh")
    DAYS["a container's starter"] = Day(wrapper='UCX_TLS=self,tcp unshare -Urpf "$@"; exit')
