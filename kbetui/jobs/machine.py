"""What this process may use of the machine, and how to be a good guest on it."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
GUEST_RANKS = 4
# By the variable that overrides it: a parameter of mallopt, and its value.
_KEPT_MEMORY = {"MALLOC_TRIM_THRESHOLD_": (-1, 64 << 20), "MALLOC_MMAP_THRESHOLD_": (-3, 16 << 20)}
_AMPLE_THREADS = 20_000  # above this limit, counting the user's threads is not worth its time


def cap_threads() -> None:
    """One thread per process, unless the user chose otherwise. Call before importing NumPy."""
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")


def keep_freed_memory() -> None:
    """Keep glibc from returning each large temporary to the system, and faulting it in again."""
    import ctypes

    with suppress(OSError, AttributeError):  # another C library
        for name, (parameter, size) in _KEPT_MEMORY.items():
            if name not in os.environ:
                ctypes.CDLL(None).mallopt(parameter, size)


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """This process's cgroup and each of its ancestors."""
    for membership in _words(root / "proc/self/cgroup"):
        _, controllers, group = [*membership.split(":", 2), "", ""][:3]
        if controller in controllers.split(",") and group.startswith("/"):
            for folder in (Path(group), *Path(group).parents):
                yield root / "sys/fs/cgroup" / controllers / folder.relative_to("/")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """The numbers in these files, without "max" and -1, which stand for no limit."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def usable_cores(root: Path = Path("/")) -> int:
    """The cores within the CPU affinity and the cgroup's quota, not counting hardware threads."""
    affinity = getattr(os, "sched_getaffinity", None)
    cpus = affinity(0) if affinity else range(os.cpu_count() or 1)
    topology = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    limits = [len({"".join(_words(root / topology.format(cpu))) or cpu for cpu in cpus})]
    quotas = [_numbers(folder / "cpu.max") for folder in _cgroups("", root)]
    for folder in _cgroups("cpu", root):
        quotas.append(_numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"))
    return max(min(limits + [quota[0] // quota[1] for quota in quotas if len(quota) == 2]), 1)


def usable_memory(root: Path = Path("/")) -> int:
    """The bytes of RAM that are free, or that a cgroup has left if that is less."""
    import psutil

    left = [psutil.virtual_memory().available]
    for controller, limits, usage, prefix in (
        ("", ("memory.max", "memory.high"), "memory.current", ""),
        ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
    ):
        for folder in _cgroups(controller, root):
            words = _words(folder / "memory.stat")
            sizes = dict(zip(words[::2], words[1::2], strict=False))
            cached = sum(int(sizes.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            used = max(sum(_numbers(folder / usage)) - cached, 0)
            left += [limit - used for limit in _numbers(*(folder / name for name in limits))]
    return int(max(min(left), 0))


def spare_threads() -> float:
    """How many more processes and threads `ulimit -u` allows this user. It does not bind root."""
    import psutil

    limit = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    if limit == resource.RLIM_INFINITY or limit > _AMPLE_THREADS or os.getuid() == 0:
        return float("inf")
    everyone = (process.info for process in psutil.process_iter(["uids", "num_threads"]))
    own = (one for one in everyone if one["uids"] and one["uids"].real == os.getuid())
    return limit - sum(one["num_threads"] or 1 for one in own)


def threads_for(ranks: int) -> int:
    """The threads that a run needs, with those of MPI and those that watch it."""
    return 4 if ranks == 1 else 10 + 4 * ranks


def limits_in_force() -> str:
    """The low limits that could explain a failure to load a library or to start a thread."""
    memory, threads = address_space_limit(), resource.getrlimit(resource.RLIMIT_NPROC)[0]
    named = [f"ulimit -v {memory / 1024:.0f}"] if memory < 4e9 else []
    return " and ".join(named + ([f"ulimit -u {threads}"] if 0 <= threads < 256 else []))


def allocated_nodes() -> int | None:
    nodes = os.environ.get("SLURM_JOB_NUM_NODES") or os.environ.get("SLURM_NNODES", "")
    return int(nodes) if nodes.isdigit() else None


def address_space_limit() -> float:
    """Bytes that one process may map (`ulimit -v`)."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit


def default_ranks() -> int:
    """The job's tasks inside a Slurm allocation; elsewhere only a few, as others share the node."""
    tasks = os.environ.get("SLURM_NTASKS") or os.environ.get("SLURM_TASKS_PER_NODE", "")
    counts = re.findall(r"(\d+)(?:\(x(\d+)\))?", tasks)  # as in 4(x2),2
    return sum(int(each) * int(nodes or 1) for each, nodes in counts) or min(
        usable_cores(), GUEST_RANKS
    )
