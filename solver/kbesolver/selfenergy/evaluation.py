"""From a row of G to the row of S, through real space.

S couples all k at one pair of times, while a rank owns all times of a few k. So each new row
is transposed among the ranks, every rank works on its share of t', and the result goes back.
"""

from __future__ import annotations

import math

import numpy as np

from kbesolver.kernels.compiling import aligned_zeros, from_planes, kernel, to_planes
from kbesolver.model import System
from kbesolver.parallel import Communicator, shares
from kbesolver.selfenergy.second_born import SecondBorn
from kbesolver.selfenergy.term import Pairs, Term
from kbesolver.selfenergy.transforms import transform_for
from kbesolver.stepping import LANES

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


class SelfEnergy:
    """For the k-points of this rank. `exchange` holds G before `evaluate`, and S after it."""

    def __init__(self, system: System, dt: float, points: int, comm: Communicator) -> None:
        self._comm, count, chunks = comm, system.distinct, points // LANES + 1
        self._columns = np.arange(chunks * LANES).reshape(chunks, LANES)
        times = dt * self._columns.ravel()
        self._terms: list[Term] = [SecondBorn(system, times)] if system.scatters else []
        self._transform = transform_for(system)
        shape = system.components, system.orbitals, system.orbitals, 2, LANES
        per_point, cells = math.prod(shape), self._transform.cells
        size = max(_BATCH_BYTES // (8 * per_point * cells), 1)
        self._by_momentum = aligned_zeros((size, count, *shape))
        self._green, self._sigma = aligned_zeros((2, size, cells, *shape))

        owners = shares(count, comm.size)
        self._widths = np.diff(owners) * per_point
        self._owner_start = np.repeat(owners[:-1], np.diff(owners)) * per_point
        self._within_owner = np.arange(count) * per_point - self._owner_start
        self._strides = np.repeat(self._widths, np.diff(owners))
        self.exchange = aligned_zeros((chunks, int(np.diff(owners)[comm.rank]), *shape))
        self._transposed = aligned_zeros(((chunks // comm.size + 1) * count * per_point,))
        self._planned = 0

    def _plan(self, chunks: int) -> None:
        rank, bounds = self._comm.rank, shares(chunks, self._comm.size)
        self._planned, self._mine = chunks, slice(*bounds[rank : rank + 2])
        portions = np.diff(bounds)
        self._starts = self._owner_start * portions[rank] + self._within_owner
        self._by_k = [self.exchange.reshape(-1), (portions * self._widths[rank]).tolist()]
        self._by_time = [self._transposed, (self._widths * portions[rank]).tolist()]

    def _replace(self, data: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        for first in range(0, len(rows), len(self._green)):
            batch = slice(first, first + len(self._green))
            count = len(rows[batch])
            by_k, green, sigma = self._by_momentum[:count], self._green[:count], self._sigma[:count]
            place = (
                data,
                self._starts,
                self._strides,
                first,
                by_k.reshape(count, len(self._starts), -1),
            )
            _transfer(*place, False)
            self._transform.to_cells(by_k, green)
            sigma[:] = 0
            for term in self._terms:
                term.add_to(sigma, Pairs(green, rows[batch], columns[batch]))
            self._transform.to_momenta(sigma, by_k)
            _transfer(*place, True)

    def _evaluate(self, rows: np.ndarray, columns: np.ndarray) -> None:
        if len(rows) != self._planned:
            self._plan(len(rows))
        if not self._terms:
            self.exchange[: len(rows)] = 0
        elif self._comm.size == 1:
            self._replace(self.exchange.reshape(-1), rows, columns)
        else:
            self._comm.Alltoallv(self._by_k, self._by_time)
            self._replace(self._transposed, rows[self._mine], columns[self._mine])
            self._comm.Alltoallv(self._by_time, self._by_k)

    def evaluate(self, n: int) -> None:
        """For the row t = n. Collective."""
        columns = self._columns[: n // LANES + 1]
        self._evaluate(np.full_like(columns, n), columns)

    def of_square(self, green: np.ndarray) -> np.ndarray:
        """S for G of shape (t, local k, component, LANES of t', n, n). Collective."""
        self.exchange[: len(green)] = to_planes(green)
        self._evaluate(*np.indices((len(green), LANES)))
        return from_planes(self.exchange[: len(green)])
