"""Finding MPI, and the command that starts the ranks."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from functools import cache

from kbetui.errors import InputError
from kbetui.jobs import machine

INSTALL_HINT = "install the `mpich` package, or load your site's MPI module"
# Without these, glibc returns each large temporary array to the system, and faults it in again.
_KEPT_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(64 << 20), "MALLOC_MMAP_THRESHOLD_": str(16 << 20)}


def loaded_mpi_library() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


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


def find_mpiexec() -> str | None:
    """The mpich wheel's launcher comes first, because its library wins over the site's."""
    wheel = shutil.which("mpiexec", path=sysconfig.get_path("scripts"))
    return wheel or shutil.which("mpiexec") or shutil.which("mpirun")


def custom_launcher(given: str | None) -> str | None:
    return given or os.environ.get("KBETUI_LAUNCHER") or None


def launch_prefix(ranks: int, custom: str | None) -> list[str]:
    """What goes before the Python command. One rank needs no launcher."""
    if custom is None:
        return [find_mpiexec() or "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    try:
        words = [word.replace("{ranks}", str(ranks)) for word in shlex.split(custom)]
    except ValueError as error:
        raise InputError(f"cannot read the launcher command {custom!r}: {error}") from None
    if not words or shutil.which(words[0]) is None:
        raise InputError(f"the launcher {custom!r} was not found")
    return words


def python_command(module: str, *arguments: str) -> list[str]:
    """-P keeps a user's files in the current folder from shadowing modules."""
    return [sys.executable, "-P", "-u", "-m", module, *arguments]


def rank_environment(ranks: int) -> dict[str, str]:
    environment = {**dict.fromkeys(machine.THREAD_VARIABLES, "1"), **_KEPT_MEMORY, **os.environ}
    if ranks > machine.usable_cores() and "SLURM_JOB_ID" not in environment:
        environment.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # or waiting ranks spin
    return environment


def size_mismatch(found: int, expected: int) -> str:
    if found > 1:
        return f"the launcher started {found} ranks, not {expected}; put {{ranks}} in its command"
    return (
        "the launcher started separate one-rank jobs, "
        f"not one job of {expected} ranks: it does not "
        "match the MPI library. Use that library's mpiexec, or srun --mpi=pmi2; see `kbetui doctor`"
    )
