"""What this process may use of the machine, and how to be a good guest on it."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
GUEST_RANKS = 4


def cap_threads() -> None:
    """One thread per process, unless the user chose otherwise. Call before importing NumPy."""
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")


def _cgroup_values(controller: str, name: str, root: Path) -> Iterator[list[str]]:
    """The words of a limit file in this process's cgroup and each of its ancestors."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controller in controllers.split(","):
            for folder in (Path(group), *Path(group).parents):
                try:
                    path = root / "sys/fs/cgroup" / controllers / folder.relative_to("/") / name
                    yield path.read_text().split()
                except (OSError, ValueError):
                    continue


def usable_cores(root: Path = Path("/")) -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits: list[float] = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += [int(q) / int(p) for q, p in _cgroup_values("", "cpu.max", root) if q != "max"]
    quotas = _cgroup_values("cpu", "cpu.cfs_quota_us", root)
    periods = _cgroup_values("cpu", "cpu.cfs_period_us", root)
    limits += [int(q) / int(p) for (q,), (p,) in zip(quotas, periods, strict=False) if int(q) > 0]
    return max(int(min(limits)), 1)


def usable_memory(root: Path = Path("/")) -> int:
    """Bytes: what is free, or a cgroup's limit if that is less."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [
            int(value) for (value,) in _cgroup_values(controller, name, root) if value != "max"
        ]
    return int(min(limits))


def address_space_limit() -> float:
    """Bytes that one process may map (`ulimit -v`)."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit


def default_ranks() -> int:
    """The job's tasks inside a Slurm allocation; elsewhere only a few, as others share the node."""
    tasks = os.environ.get("SLURM_NTASKS", "")
    return int(tasks) if tasks.isdigit() else min(usable_cores(), GUEST_RANKS)
