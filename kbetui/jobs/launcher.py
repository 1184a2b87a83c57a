"""Finding MPI, and the command that starts the ranks."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

from kbetui.errors import InputError, KbetuiError, Option
from kbetui.jobs import machine, slurm_queue

INSTALL_HINT = "install the `mpich` package, or load your site's MPI module"
SRUN = "srun --kill-on-bad-exit=1 --export=ALL {pmi} --ntasks={ranks}"
_SRUN_ONE = "srun --export=ALL --mpi=none --nodes=1 --ntasks=1"
OPEN_MPI = "Open MPI"
# For any srun that a launcher calls: end with a dead rank, pass on the environment, and share
# the cores of the step that kbetui was started in.
_SRUN_DEFAULTS = {"SLURM_KILL_BAD_EXIT": "1", "SLURM_OVERLAP": "1"}
_OUTER_JOB = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_")  # the ranks are a job of their own
_MPICH_SEGMENT = re.compile(rb"/dev/shm/mpich_shm_\w+$", re.MULTILINE)


def loaded_mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    name = "Cray MPICH" if "CRAY" in MPI.Get_library_version() else name
    return f"{name} {'.'.join(map(str, version))}"


def unlink_shared_memory() -> None:
    """Unlink MPICH's shared memory once all ranks have started, so that it goes with them.

    MPICH would leave it after a kill, and a later job with the same number would fail on it.
    """
    with suppress(OSError):
        for name in set(_MPICH_SEGMENT.findall(Path("/proc/self/maps").read_bytes())):
            os.unlink(name)


@cache
def mpi_library() -> str | None:
    """The library that the ranks would load. Asked of another process: UCX takes over SIGHUP."""
    probe = f"import {__name__} as module; print(module.loaded_mpi_library())"
    environment = {**os.environ, "MPI4PY_RC_INITIALIZE": "0"}
    done = subprocess.run(
        [sys.executable, "-P", "-c", probe],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=environment,
    )
    return done.stdout.strip().rpartition("\n")[2] if done.returncode == 0 else None


def _is_open_mpi(launcher: str) -> bool:
    program = Path(launcher).resolve()
    beside = program.with_name("ompi_info").exists()
    return program.name in ("orterun", "prterun") or (beside and "hydra" not in program.name)


def find_mpiexec() -> str | None:
    """An mpiexec that fits the library. The mpich wheel's comes first, as its library does."""
    folders = [sysconfig.get_path("scripts"), *os.get_exec_path()]
    names = ("mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich")
    found = [path for name in names for f in folders if (path := shutil.which(name, path=f))]
    open_mpi = (mpi_library() or "").startswith(OPEN_MPI)
    return min(found, key=lambda path: _is_open_mpi(path) != open_mpi, default=None)


def pmi_flags(library: str, offered: str) -> list[str]:
    """How srun must start this library's ranks, given its answer to --mpi=list."""
    wanted = {OPEN_MPI: ("pmix", "pmi2"), "Cray": ("cray_shasta",), "Intel": (), "": ("pmi2",)}
    choices = next(names for vendor, names in wanted.items() if library.startswith(vendor))
    return [f"--mpi={name}" for name in choices if name in offered.split()][:1]


def _pmi_here() -> list[str]:
    if "SLURM_MPI_TYPE" in os.environ:
        return []
    try:
        offered = slurm_queue.call(["srun", "--mpi=list"], both_streams=True)
    except KbetuiError:
        return []
    return pmi_flags(mpi_library() or "", offered)


def custom_launcher(given: str | None) -> str | None:
    return given or os.environ.get("KBETUI_LAUNCHER") or None


def launch_prefix(ranks: int, custom: str | None) -> list[str]:
    """What goes before the Python command. One rank needs no launcher, if it can run here."""
    if custom is None:
        if ranks == 1:
            return shlex.split(_SRUN_ONE) if _is_beside_its_nodes() else []
        program, flags = find_mpiexec() or "mpiexec", []
        if _is_open_mpi(program) and not _spans_nodes():
            # Or it refuses more ranks than cores, and pins every user's ranks to the first cores.
            flags = ["--oversubscribe", "--bind-to", "none"]
        return [program, *flags, "-n", str(ranks)]
    try:
        words = [word.replace("{ranks}", str(ranks)) for word in shlex.split(custom)]
    except ValueError as error:
        raise InputError(f"cannot read the launcher command {custom!r}: {error}") from None
    if not words or shutil.which(words[0]) is None:
        raise InputError(f"the launcher {custom!r} was not found")
    return [flag for word in words for flag in (_pmi_here() if word == "{pmi}" else [word])]


def _spans_nodes() -> bool:
    """Whether this is a Slurm allocation that reaches beyond this machine."""
    on_its_node = "SLURMD_NODENAME" in os.environ and machine.allocated_nodes() == 1
    return "SLURM_JOB_ID" in os.environ and not on_its_node


def _is_beside_its_nodes() -> bool:
    """Whether this process has an allocation but runs outside it, as under salloc."""
    allocated = "SLURM_JOB_ID" in os.environ and "SLURM_JOB_NODELIST" in os.environ
    return allocated and "SLURMD_NODENAME" not in os.environ and bool(shutil.which("srun"))


class SpareCopy(KbetuiError):
    """Another copy of this command does the work. An error would make srun end that one too."""

    exit_code = 0


def leave_to_the_first_copy(ranks: int | None) -> None:
    """Raise `SpareCopy` in all but task 0 of `srun --pty`, which alone has the terminal."""
    task = os.environ.get("SLURM_PROCID", "0")
    if "SLURM_PTY_PORT" in os.environ and task != "0" and ranks != 1:
        raise SpareCopy(f"task {task} of srun leaves this to task 0")


def refuse_copies(ranks: int | None) -> None:
    """Refuse `srun -n 2 kbetui run`, each copy of which would start ranks of its own."""
    for name, program in (
        ("SLURM_STEP_NUM_TASKS", "srun"),
        ("OMPI_COMM_WORLD_SIZE", "mpiexec"),
        ("PMI_SIZE", "mpiexec"),
    ):
        copies = os.environ.get(name, "")
        if (
            copies.isdigit()
            and int(copies) > 1
            and ranks != 1
            and "SLURM_PTY_PORT" not in os.environ
        ):
            allocate = f"`salloc -n {copies}` or `kbetui submit`" if program == "srun" else ""
            raise InputError(
                f"{program} has started {copies} copies of kbetui, which starts its ranks itself",
                hint=f"leave {program} out and pass --ranks {copies}"
                + (f", under {allocate}" if allocate else ""),
                option=Option("ranks", "1", "if the copies are separate runs"),
            )


def python_command(module: str, *arguments: str) -> list[str]:
    """The command that runs a module. -P keeps the user's files from shadowing modules."""
    return [sys.executable, "-P", "-u", "-m", module, *arguments]


def start_detached(
    module: str, *arguments: str, output: IO[bytes] | int = subprocess.DEVNULL
) -> subprocess.Popen[bytes]:
    """Run a Python module so that it outlives this process and its terminal."""
    command = python_command(module, *arguments)
    return subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
    )


def rank_environment(ranks: int, custom: str | None = None) -> dict[str, str]:
    defaults = dict.fromkeys(machine.THREAD_VARIABLES, "1")
    if custom or _spans_nodes():
        environment = defaults | _SRUN_DEFAULTS | os.environ | {"SLURM_EXPORT_ENV": "ALL"}
        if cpus := os.environ.get("SLURM_CPUS_PER_TASK"):  # some versions of srun ignore that one
            environment.setdefault("SRUN_CPUS_PER_TASK", cpus)
    else:  # or mpiexec would call srun, and wait for cores that this very step holds
        environment = {
            name: value
            for name, value in (defaults | os.environ).items()
            if not name.startswith("SLURM") or name == "SLURM_CONF"
        }
    if ranks > machine.usable_cores() and not _spans_nodes():  # or waiting ranks spin
        environment.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
        environment.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    inherited = [
        name for name in environment if name.startswith(_OUTER_JOB) and "_MCA_" not in name
    ]
    return {name: value for name, value in environment.items() if name not in inherited}


def size_mismatch(found: int, expected: int) -> str:
    if found > 1:
        return f"the launcher started {found} ranks, not {expected}; put {{ranks}} in its command"
    return (
        f"the launcher started separate one-rank jobs, not one job of {expected} ranks: it does "
        "not match the MPI library. Use that library's mpiexec, or srun {pmi}; see `kbetui doctor`"
    )


def was_killed(code: int, lines: list[str]) -> bool:
    """Whether the first rank to end got signal 9.

    MPICH's own exit code and last words mix in those of the ranks that fail after it.
    """
    first = next(filter(None, (re.search(r"EXIT CODE: (\d+)", line) for line in lines)), None)
    if first:
        return int(first[1]) in (9, 137)
    return code in (-9, 9, 137) or any("signal 9" in line for line in lines)


def cause_in(lines: list[str]) -> list[str]:
    """The first and the last lines of an output: launchers name the cause first, Python last."""
    return lines if len(lines) <= 12 else [*lines[:8], "...", *lines[-3:]]
