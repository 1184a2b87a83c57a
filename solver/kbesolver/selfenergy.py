"""The second-Born self-energy, direct and exchange, evaluated in real space.

    S^>(x; t, t') = U^2 det G^>(x; t, t') adj G^<(-x; t', t),   and the same with < and > swapped.

It couples all k at one pair of times, while a rank owns all times of a few k. So each new row
is transposed among the ranks, every rank works on its share of t', and the result goes back.
"""

from __future__ import annotations

import numpy as np

from kbesolver.kernels.compiling import aligned_zeros, from_planes, helper, kernel, to_planes
from kbesolver.kernels.simd import det_times, load, mirror, scale_rows_add, store, zero
from kbesolver.model import Model
from kbesolver.parallel import Communicator, shares

LANES = 8
BLOCK = 8 * LANES


@helper
def _transform(
    cosines: np.ndarray, source: np.ndarray, target: np.ndarray, start: int, stride: int
) -> None:
    for x in range(0, cosines.shape[0], 2):
        even = odd = zero(source)
        for k in range(cosines.shape[1]):
            value = load(source, start + k * stride)
            even = scale_rows_add(cosines[x, k], cosines[x, k], value, even)
            odd = scale_rows_add(cosines[x + 1, k], cosines[x + 1, k], value, odd)
        store(target, start + x * stride, even)
        store(target, start + (x + 1) * stride, odd)


@kernel
def _second_born(
    data: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    chunks: int,
    components: int,
    transforms: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Turn G into S in place; chunk c of point k is at starts[k] + c * strides[k]."""
    momentum, space = scratch[0], scratch[1]
    stride = components * BLOCK
    for chunk in range(chunks):
        for k in range(len(starts)):
            for at in range(0, stride, BLOCK):
                store(momentum, k * stride + at, load(data, starts[k] + chunk * strides[k] + at))
        for at in range(0, stride, BLOCK):
            _transform(transforms[0], momentum, space, at, stride)
        for site in range(0, len(starts) * stride, stride):
            lesser = load(space, site)
            greater = load(space, site + BLOCK) if components == 2 else mirror(lesser)
            # adj G(t', t) = -mirror(G(t, t')); the sign and U^2 are in the second transform.
            store(space, site, det_times(lesser, mirror(greater)))
            if components == 2:
                store(space, site + BLOCK, det_times(greater, mirror(lesser)))
        for at in range(0, stride, BLOCK):
            _transform(transforms[1], space, momentum, at, stride)
        for k in range(len(starts)):
            for at in range(0, stride, BLOCK):
                store(data, starts[k] + chunk * strides[k] + at, load(momentum, k * stride + at))


class SelfEnergy:
    """Maps one row of G to the row of S, for the k-points of this rank."""

    def __init__(self, model: Model, points: int, comm: Communicator) -> None:
        self._comm, self._components = comm, model.components
        count = model.distinct
        cosines = np.cos(np.outer(np.arange(count), model.momenta))
        self._transforms = np.zeros((2, count + count % 2, count))
        self._transforms[0, :count] = cosines * model.multiplicity / model.nk
        self._transforms[1, :count] = -(model.U**2) * cosines.T * model.multiplicity
        per_point = model.components * BLOCK
        self._scratch = aligned_zeros((2, (count + 1) * per_point))

        owners = shares(count, comm.size)
        self._widths = np.diff(owners) * per_point
        self._owner_start = np.repeat(owners[:-1], np.diff(owners)) * per_point
        self._within_owner = np.arange(count) * per_point - self._owner_start
        self._strides = np.repeat(self._widths, np.diff(owners))
        chunks = points // LANES + 1
        local = int(np.diff(owners)[comm.rank])
        self.exchange = aligned_zeros((chunks, local, model.components, 8, LANES))
        """Holds G before `evaluate` and S after it."""
        self._transposed = aligned_zeros(((chunks // comm.size + 1) * count * per_point,))
        self._planned = 0

    def _plan(self, chunks: int) -> None:
        rank, portions = self._comm.rank, np.diff(shares(chunks, self._comm.size))
        self._planned, self._chunks = chunks, int(portions[rank])
        self._starts = self._owner_start * self._chunks + self._within_owner
        self._by_k = [self.exchange.reshape(-1), (portions * self._widths[rank]).tolist()]
        self._by_time = [self._transposed, (self._widths * self._chunks).tolist()]

    def evaluate(self, points: int) -> None:
        """Replace the first `points` columns of `exchange`. Collective."""
        chunks = -(-points // LANES)
        if chunks != self._planned:
            self._plan(chunks)
        alone = self._comm.size == 1
        if not alone:
            self._comm.Alltoallv(self._by_k, self._by_time)
        data = self.exchange.reshape(-1) if alone else self._transposed
        layout = self._starts, self._strides, self._chunks, self._components
        _second_born(data, *layout, self._transforms, self._scratch)
        if not alone:
            self._comm.Alltoallv(self._by_time, self._by_k)

    def of_square(self, green: np.ndarray) -> np.ndarray:
        """S for G of shape (rows, local k, components, LANES, 2, 2). Collective."""
        self.exchange[: len(green)] = to_planes(green)
        self.evaluate(len(green) * LANES)
        return from_planes(self.exchange[: len(green)])
