"""Checks of the installation and the machine, each with its fix."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Final, Literal

from kbetui import __version__
from kbetui.common import wording
from kbetui.errors import InputError
from kbetui.jobs import launcher, machine

OK: Final = "ok"
WARNING: Final = "warning"
FAULT: Final = "FAULT"
_TRIAL = "from mpi4py import MPI; print('ranks=%d;' % MPI.COMM_WORLD.allreduce(1))"
_TRIAL_SECONDS = 60


@dataclass(frozen=True)
class Finding:
    topic: str
    detail: str
    level: Literal["ok", "warning", "FAULT"] = OK
    fix: str = ""


def _trial(prefix: list[str]) -> Finding:
    fix = "pass --launcher, or set KBETUI_LAUNCHER, for example 'srun --mpi=pmi2 -n {ranks}'"
    with subprocess.Popen(
        [*prefix, sys.executable, "-P", "-c", _TRIAL],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=launcher.rank_environment(2),
        text=True,
        errors="replace",
    ) as process:
        try:
            output = process.communicate(timeout=_TRIAL_SECONDS)[0]
        except subprocess.TimeoutExpired:
            process.terminate()
            return Finding("two-rank trial", f"no answer in {_TRIAL_SECONDS} s", FAULT, fix)
    if output.count("ranks=2;") == 2:
        return Finding("two-rank trial", "2 ranks started and exchanged data")
    if "ranks=1;" in output:
        return Finding(
            "two-rank trial", launcher.size_mismatch(1, 2).partition(". ")[0], FAULT, fix
        )
    return Finding("two-rank trial", f"failed: {' '.join(output.split())[-300:]}", FAULT, fix)


def _mpi(custom: str | None) -> Iterator[Finding]:
    library = launcher.mpi_library()
    if library is None:
        yield Finding("MPI library", "none found; runs use one rank", FAULT, launcher.INSTALL_HINT)
    else:
        yield Finding("MPI library", library)
    try:
        if not (custom or launcher.find_mpiexec()):
            raise InputError("no mpiexec found")
        prefix = launcher.launch_prefix(2, custom)
    except InputError as error:
        yield Finding(
            "launcher", str(error), FAULT, f"{launcher.INSTALL_HINT}, or correct --launcher"
        )
        return
    yield Finding("launcher", " ".join(prefix))
    if library:
        yield _trial(prefix)


def _resources() -> Iterator[Finding]:
    import resource

    cores = machine.usable_cores()
    yield Finding(
        "cores", f"{cores} usable of {os.cpu_count()}; {machine.default_ranks()} ranks by default"
    )
    raised = [
        f"{name}={os.environ[name]}"
        for name in machine.THREAD_VARIABLES
        if os.environ.get(name, "1") != "1"
    ]
    if raised:
        yield Finding(
            "threads", ", ".join(raised), WARNING, "unset these: each rank is meant to use one core"
        )
    else:
        yield Finding("threads", "1 per rank")
    if 0 <= (processes := resource.getrlimit(resource.RLIMIT_NPROC)[0]) < 64:
        yield Finding(
            "processes", f"limited to {processes}", WARNING, "use --ranks 1, or `kbetui submit`"
        )
    memory, mappable = machine.usable_memory(), machine.address_space_limit()
    detail = f"{wording.size(memory)} usable"
    detail += (
        f", {wording.size(mappable)} per process (ulimit -v)" if mappable < float("inf") else ""
    )
    if min(memory, mappable) < 2e9:
        yield Finding("memory", detail, WARNING, "run the paper's presets through `kbetui submit`")
    else:
        yield Finding("memory", detail)


def examine(custom_launcher: str | None) -> Iterator[Finding]:
    yield Finding("kbetui", f"{__version__} on Python {sys.version.split()[0]}")
    yield from _mpi(launcher.custom_launcher(custom_launcher))
    yield from _resources()
    yield Finding("Slurm", shutil.which("sbatch") or "not found; `kbetui submit` needs it")
    yield Finding(
        "figures",
        "matplotlib found"
        if find_spec("matplotlib")
        else "CSV and .npz only; the `plot` extra adds figures",
    )
