"""Threads that share one call of a kernel. Each writes entries of its own, in the usual order."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Share = tuple[int, int]  # a kernel's last argument: which thread it runs in, and of how many
ALONE: Share = 0, 1
_WORTH_SHARING = 500_000  # multiplications; waking a thread takes as long as a third of these

_others: list[Share] = []
_pool = ThreadPoolExecutor(1)  # which starts no thread until it is used


def use_threads(count: int) -> None:
    """From now on, this process takes so many threads for the large products of one k."""
    global _pool
    _others[:] = [(index, count) for index in range(1, count)]
    _pool = ThreadPoolExecutor(count)


def in_threads(multiplications: int, kernel: Callable[..., None], *arguments: Any) -> None:
    """Call a kernel, which takes about so many complex `multiplications`."""
    if not _others or multiplications < _WORTH_SHARING:
        kernel(*arguments, ALONE)
        return
    begun = [_pool.submit(kernel, *arguments, share) for share in _others]
    kernel(*arguments, (0, len(begun) + 1))
    for one in begun:
        one.result()
