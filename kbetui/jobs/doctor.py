"""Checks of the installation and the machine, each with its fix."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Final, Literal

from kbetui import __version__
from kbetui.common import wording
from kbetui.errors import InputError
from kbetui.jobs import launcher, machine

OK: Final = "ok"
WARNING: Final = "warning"
FAULT: Final = "FAULT"
_TRIAL = "from mpi4py import MPI; print('ranks=%d;' % MPI.COMM_WORLD.allreduce(1))"
_TRIAL_SECONDS = 30
_FIXES = (
    (
        ("as root",),
        "work as an ordinary user, or set OMPI_ALLOW_RUN_AS_ROOT=1 and "
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1",
    ),
    (("not enough slots",), "use fewer ranks, or add --oversubscribe to the launcher"),
    (
        ("step creation", "waiting for resources", "more processors requested"),
        "Slurm has no free cores for the ranks: ask for more tasks, or use `kbetui submit`",
    ),
    (
        ("pmi support", "pmi_init", "pmix_init", "--mpi="),
        "srun's PMI does not fit the library: write {pmi} in the launcher in place of --mpi",
    ),
    (("cannot open shared object", "cannot load mpi"), launcher.INSTALL_HINT),
)


@dataclass(frozen=True)
class Finding:
    topic: str
    detail: str
    level: Literal["ok", "warning", "FAULT"] = OK
    fix: str = ""


def _fix_for(output: str, library: str) -> str:
    text = " ".join(output.casefold().split())
    for signs, fix in _FIXES:
        if any(sign in text for sign in signs):
            return fix
    if limits := machine.limits_in_force():
        return f"{limits} may be too low for MPI; use --ranks 1, or `kbetui submit`"
    return (
        f"pass --launcher, or set KBETUI_LAUNCHER, to the mpiexec of {library}, with -n {{ranks}}"
    )


def _trial(prefix: list[str], custom: str | None, library: str) -> Finding:
    with subprocess.Popen(
        [*prefix, sys.executable, "-P", "-c", _TRIAL],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=launcher.rank_environment(2, custom),
        text=True,
        errors="replace",
    ) as process:
        try:
            output, failure = process.communicate(timeout=_TRIAL_SECONDS)[0], "failed"
        except subprocess.TimeoutExpired as late:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(2)
            process.kill()
            output = (late.output or b"").decode(errors="replace")
            failure = f"no answer in {_TRIAL_SECONDS} s"
    if output.count("ranks=2;") == 2:
        return Finding("two-rank trial", "2 ranks started and exchanged data")
    lines = launcher.cause_in([line.strip() for line in output.splitlines() if line.strip("=- ")])
    detail = f"{failure}: {' '.join(lines)[:600]}"
    if "ranks=1;" in output:
        detail = launcher.size_mismatch(1, 2).partition(". ")[0]
        output = "--mpi=" if Path(prefix[0]).name == "srun" else ""
    return Finding("two-rank trial", detail, FAULT, _fix_for(output, library))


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
    if library and machine.spare_threads() >= machine.threads_for(2):
        yield _trial(prefix, custom, library)


def _resources() -> Iterator[Finding]:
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
    if (spare := machine.spare_threads()) < machine.threads_for(machine.GUEST_RANKS):
        detail = f"ulimit -u leaves {max(spare, 0):.0f}"
        yield Finding("processes", detail, WARNING, "use --ranks 1, or `kbetui submit`")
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
