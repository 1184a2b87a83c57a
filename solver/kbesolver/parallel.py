"""Sharing k-points among ranks, with or without MPI."""

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np


class Communicator(Protocol):
    """The part of mpi4py's `Intracomm` that is used here. A buffer is [array, counts]."""

    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def allgather(self, value: Any, /) -> list[Any]: ...

    def alltoall(self, values: list[Any], /) -> list[Any]: ...

    def bcast(self, value: Any, /) -> Any: ...

    def send(self, value: Any, /, dest: int) -> None: ...

    def recv(self, *, source: int) -> Any: ...

    def Send(self, values: np.ndarray, dest: int, /) -> None: ...

    def Recv(self, values: np.ndarray, source: int, /) -> None: ...

    def Allgatherv(self, own: np.ndarray, gathered: list[Any], /) -> None: ...

    def Alltoallv(self, sent: list[Any], received: list[Any], /) -> None: ...


class SingleRank:
    """The `Communicator` where there is no MPI."""

    rank = 0
    size = 1

    def allgather(self, value: Any, /) -> list[Any]:
        return [value]

    def alltoall(self, values: list[Any], /) -> list[Any]:
        return values

    def bcast(self, value: Any, /) -> Any:
        return value

    def send(self, value: Any, /, dest: int) -> None:
        raise ValueError(f"there is no rank {dest}")

    def recv(self, *, source: int) -> Any:
        raise ValueError(f"there is no rank {source}")

    Send = Recv = send

    def Allgatherv(self, own: np.ndarray, gathered: list[Any], /) -> None:
        gathered[0].reshape(-1)[: own.size] = own.reshape(-1)

    def Alltoallv(self, sent: list[Any], received: list[Any], /) -> None:
        self.Allgatherv(sent[0][: sent[1][0]], received)


def shares(count: int, ranks: int) -> np.ndarray:
    """Boundaries of near-equal contiguous shares: rank r owns shares[r]..shares[r + 1]."""
    return np.arange(ranks + 1) * count // ranks


def own_share(count: int, comm: Communicator) -> range:
    """This rank's part of `shares`."""
    bounds = shares(count, comm.size)
    return range(bounds[comm.rank], bounds[comm.rank + 1])


@lru_cache(maxsize=64)
def _sizes(count: int, ranks: int, width: int) -> list[int]:
    sizes: list[int] = (width * np.diff(shares(count, ranks))).tolist()
    return sizes


def gathered(own: np.ndarray, count: int, comm: Communicator) -> np.ndarray:
    """All `count` entries of the first axis, of which each rank gives its `own_share`."""
    if comm.size == 1:
        return own
    whole = np.empty((count, *own.shape[1:]), own.dtype)
    comm.Allgatherv(
        np.ascontiguousarray(own), [whole, _sizes(count, comm.size, math.prod(own.shape[1:]))]
    )
    return whole


def largest(own: float, comm: Communicator) -> float:
    """Of all ranks; NaN if any is."""
    return float(gathered(np.array([own], float), comm.size, comm).max())


def summed(own: np.ndarray, comm: Communicator) -> np.ndarray:
    """Over all ranks, in their order."""
    return own if comm.size == 1 else gathered(own[None], comm.size, comm).sum(axis=0)
