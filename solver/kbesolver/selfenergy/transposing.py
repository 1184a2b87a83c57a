"""A row on its way from the ranks that own its momenta to real space, and back.

S couples all k at one pair of times, while a rank owns all times of a few k. So each new row
is transposed among the ranks, and every rank works on its share of t'.
"""

from __future__ import annotations

import math

import numpy as np

from kbesolver.kernels.compiling import aligned_zeros, kernel
from kbesolver.model.symmetry import Momenta
from kbesolver.parallel import Communicator, shares
from kbesolver.selfenergy.transforms import transform_for

_BATCH_BYTES = 200_000  # of the chunks that pass through all stages together, inside the cache


@kernel
def _transfer(
    data: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    first: int,
    batch: np.ndarray,
    back: bool,
) -> None:
    """Copy between `batch` and `data`, which has chunk c of k at starts[k] + c strides[k]."""
    for chunk in range(len(batch)):
        for k in range(len(starts)):
            there, here = data[starts[k] + (first + chunk) * strides[k] :], batch[chunk, k]
            source, target = (here, there) if back else (there, here)
            for at in range(len(here)):
                target[at] = source[at]


class Transposer:
    """`exchange` is this rank's side, as (chunk, own k, component, a, b, part, pair)."""

    def __init__(
        self,
        momenta: Momenta,
        every_cell: bool,
        shape: tuple[int, ...],
        chunks: int,
        comm: Communicator,
    ) -> None:
        self._comm, self._transform = comm, transform_for(momenta, every_cell)
        count, per_point, cells = (
            len(momenta.representatives),
            math.prod(shape),
            self._transform.cells,
        )
        self.batch = max(_BATCH_BYTES // (8 * per_point * cells), 1)
        self._by_momentum = aligned_zeros((self.batch, count, *shape))
        self._given, self._result = aligned_zeros((2, self.batch, cells, *shape))
        owners = shares(count, comm.size)
        self._widths = np.diff(owners) * per_point
        self._owner_start = np.repeat(owners[:-1], np.diff(owners)) * per_point
        self._within_owner = np.arange(count) * per_point - self._owner_start
        self._strides = np.repeat(self._widths, np.diff(owners))
        self.exchange = aligned_zeros((chunks, int(np.diff(owners)[comm.rank]), *shape))
        transposed = (chunks // comm.size + 1) * count * per_point
        self._data = self.exchange.reshape(-1) if comm.size == 1 else aligned_zeros((transposed,))
        self._planned = 0

    def plan(self, chunks: int) -> slice:
        """Returns this rank's share of the chunks."""
        if chunks != self._planned:
            rank, bounds = self._comm.rank, shares(chunks, self._comm.size)
            self._planned, self._mine, portions = (
                chunks,
                slice(*bounds[rank : rank + 2]),
                np.diff(bounds),
            )
            self._starts = self._owner_start * portions[rank] + self._within_owner
            self._by_k = [self.exchange.reshape(-1), (portions * self._widths[rank]).tolist()]
            self._by_time = [self._data, (self._widths * portions[rank]).tolist()]
        return self._mine

    def gather(self) -> None:
        if self._comm.size > 1:
            self._comm.Alltoallv(self._by_k, self._by_time)

    def scatter(self) -> None:
        if self._comm.size > 1:
            self._comm.Alltoallv(self._by_time, self._by_k)

    def _copy(self, first: int, count: int, back: bool) -> None:
        batch = self._by_momentum[:count].reshape(count, len(self._starts), -1)
        _transfer(self._data, self._starts, self._strides, first, batch, back)

    def read(self, first: int, count: int) -> np.ndarray:
        """Some chunks of this rank's share, in real space."""
        self._copy(first, count, False)
        self._transform.to_cells(self._by_momentum[:count], self._given[:count])
        return self._given[:count]

    def blank(self, count: int) -> np.ndarray:
        """Zeros in real space, for `write`."""
        self._result[:count] = 0
        return self._result[:count]

    def write(self, first: int, values: np.ndarray) -> None:
        self._transform.to_momenta(values, self._by_momentum[: len(values)])
        self._copy(first, len(values), True)
