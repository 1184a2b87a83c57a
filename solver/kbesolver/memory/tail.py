"""The forgotten lines of one k past their strip, where they all obey one linear equation:

    i d/dt G^X(t, t') = h G^X + int_horizon^t (S^> - S^<)(t, s) G^X(s, t') ds

Few of its solutions outlive the memory, so a few *modes* are stepped in place of all lines. Each
cut adds its lines to the modes, and drops what has decayed. `Link` records how.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.adams import CORRECTOR, INSTANT, ON_INTEGRAL, ON_KNOWN, PHASE
from kbesolver.contour.row import Workspace
from kbesolver.contour.sums import matrix_times, summed_with, tiles, weigh_retarded
from kbesolver.history.lowrank import leading_rows
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile, aligned_zeros, from_planes, to_planes
from kbesolver.kernels.simd import (
    constant,
    load,
    mul_add,
    pick,
    put,
    scale_add,
    store,
    zero,
)
from kbesolver.quadrature import PAST
from kbesolver.snapshot import Cut, Link

_KNOWN, _INTEGRAL = 0, LANES  # places in the scratch
_GONE = 1e-9  # a G that has fallen to this is not followed further back


@helper
def _known(
    tile: Tile, n: int, a: int, b: int, adams: np.ndarray, mode: np.ndarray, rates: np.ndarray
) -> Any:
    """The corrector's past terms."""
    summed = zero(tile, mode)
    for c in tiles(tile, mode):
        last = pick(tile, mode, c, b, n - 1)
        summed = mul_add(constant(tile, adams[PHASE, 0], a, c), last, summed)
        for back in range(1, PAST + 1):
            rate = pick(tile, rates, c, b, (n - back) % PAST)
            summed = mul_add(constant(tile, adams[CORRECTOR, back], a, c), rate, summed)
    return summed


@kernel
def _step(
    tile: Tile,
    n: int,
    weights: np.ndarray,
    sigma: np.ndarray,
    late: np.ndarray,
    adams: np.ndarray,
    implicit: np.ndarray,
    modes: np.ndarray,
    rates: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Adams's corrector for row n. S does not depend on the modes, so they need no prediction."""
    retarded, scratch = vectors[0], vectors[1]
    weigh_retarded(tile, n, 1.0, weights, sigma, late, retarded)
    for group in range(len(modes)):
        mode, rate = modes[group], rates[group]
        for b in tiles(tile, mode):
            for a in tiles(tile, mode):
                store(scratch, a, b, _KNOWN, _known(tile, n, a, b, adams, mode, rate))
                store(scratch, a, b, _INTEGRAL, summed_with(tile, n, retarded, mode, a, b))
            for a in tiles(tile, mode):
                value = matrix_times(tile, implicit[ON_KNOWN], scratch, a, b, _KNOWN)
                rest = matrix_times(tile, implicit[ON_INTEGRAL], scratch, a, b, _INTEGRAL)
                put(mode, a, b, n, value + rest)
            for a in tiles(tile, mode):
                change = load(tile, scratch, a, b, _INTEGRAL)
                for c in tiles(tile, mode):
                    value = pick(tile, mode, c, b, n)
                    change = mul_add(constant(tile, implicit[INSTANT], a, c), value, change)
                put(rate, a, b, n % PAST, scale_add(-1j, change, zero(tile, mode)))


def _grouped(values: np.ndarray, length: int) -> np.ndarray:
    """From (t, n, mode) to planes of this length, whose matrices hold n modes each."""
    times, size, count = values.shape
    filled = np.zeros((times, size, count + -count % size), complex)
    filled[..., :count] = values
    groups = filled.shape[2] // size
    planes = aligned_zeros((groups, size, size, 2, length))
    planes[..., :times] = to_planes(filled.reshape(times, size, groups, size).transpose(2, 0, 1, 3))
    return planes


class Tail:
    """Arrays of lines and of modes have the axes (t, a, line or mode), with t from the horizon.

    Attributes
    ----------
    rank : how many modes are stepped.
    mixed : after a thermal start, what the first link's `earlier` is for G(t, -i tau).
    """

    def __init__(self, work: Workspace, dtype: DTypeLike) -> None:
        self._work, self._dtype = work, dtype
        self._kinds, self._size = work.row_shape[:2]
        self._links: list[Link] = []  # the last one lacks its `later`
        self.mixed = np.zeros((0, 0, self._size), dtype)
        self._set(np.zeros((0, self._size, 0)), np.zeros((PAST, self._size, 0)))

    def _set(self, modes: np.ndarray, rates: np.ndarray) -> None:
        self.rank = modes.shape[2]
        self._modes, self._rates = _grouped(modes, self._work.row_shape[-1]), _grouped(rates, PAST)

    def _values(self, planes: np.ndarray) -> np.ndarray:
        values = from_planes(planes).transpose(1, 2, 0, 3)
        return values.reshape(*values.shape[:2], len(planes) * self._size)[..., : self.rank]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for link in self._links for part in link)

    def make_room(self) -> None:
        self._modes = self._work.moved(self._modes, 0)

    def step(
        self, n: int, sigma: np.ndarray, late: np.ndarray, adams: np.ndarray, implicit: np.ndarray
    ) -> None:
        """Add row n, given that of S."""
        work = self._work
        _step(
            work.tile,
            n,
            work.weights,
            sigma,
            late,
            adams,
            implicit,
            self._modes,
            self._rates,
            work.vectors_by_kind[0],
        )

    def _last_link(self, begin: int, end: int) -> Link:
        later = self._values(self._modes[..., begin:end]).transpose(2, 0, 1)
        return self._links[-1]._replace(later=np.ascontiguousarray(later, self._dtype))

    def links(self, cut: Cut, points: int) -> list[Link]:
        """All so far, where `cut` is the last."""
        last = self._last_link(cut.tail_row - cut.horizon, points - cut.horizon)
        return [*self._links[:-1], last]

    def add(
        self,
        cuts: Sequence[Cut],
        lines: Sequence[np.ndarray],
        rates: np.ndarray,
        influence: np.ndarray,
        tolerance: float,
        working: DTypeLike,
    ) -> None:
        """Take in the `lines` of the last of the `cuts`, and the ring of their `rates`.

        They run over (kind, t', b), and at a first cut then over the mixed function's (tau, b).
        `influence` is how much an error at each of their times would matter later, up to 1.
        The modes are found in the precision `working`.
        """
        cut, size, old = cuts[-1], self._size, self.rank
        if self._links:
            rows = np.array([cuts[-2].tail_row, cut.tail_row]) - cut.first
            self._links[-1] = self._last_link(*rows)
        modes = self._values(self._modes[..., cut.lines : cut.row - cut.first])
        values = np.concatenate([modes, *lines], axis=2)
        influence[cut.tail_row - cut.horizon :] = 1  # these times are kept as they are
        weighted = np.multiply(values, influence[:, None, None], dtype=working, casting="same_kind")
        weighted = weighted.reshape(-1, values.shape[2])
        mixing = leading_rows(weighted, tolerance, old)[1]
        all_rates = np.concatenate([self._values(self._rates), rates], axis=2)
        modes = values.reshape(len(weighted), -1) @ mixing.conj().T
        self._set(modes.reshape(len(values), size, len(mixing)), all_rates @ mixing.conj().T)

        real = self._kinds * cut.lines * size
        carry, earlier, mixed = np.split(mixing.astype(self._dtype), [old, old + real], axis=1)
        earlier = earlier.reshape(len(mixing), self._kinds, cut.lines, size).swapaxes(0, 1)
        self._links.append(Link(np.zeros(0), carry.copy(), earlier.copy()))
        if mixed.shape[1]:
            self.mixed = mixed.reshape(len(mixing), mixed.shape[1] // size, size).copy()

    def reach(self, n: int, rest: float) -> int:
        """The t' before the horizon, beyond which the squares of row n sum to less than `rest`."""
        weights, columns = self._values(self._modes[..., n : n + 1])[0], 0
        for _, carry, earlier in reversed(self._links):
            if np.vdot(weights, weights).real < rest:
                break
            weights, columns = weights @ carry, columns + earlier.shape[2]
        return columns

    def row(self, n: int, columns: int) -> np.ndarray:
        """Row n at so many t' before the horizon, as (kind, t', n, n)."""
        result = np.zeros((self._kinds, columns, self._size, self._size), complex)
        weights = self._values(self._modes[..., n : n + 1])[0]
        for _, carry, earlier in reversed(self._links):
            if columns <= 0 or np.abs(weights).max(initial=0) < _GONE:
                break
            wanted = earlier[:, :, max(earlier.shape[2] - columns, 0) :]
            kinds, rank, count, size = wanted.shape
            values = weights @ wanted.reshape(kinds, rank, count * size)
            values = values.reshape(kinds, size, count, size).swapaxes(1, 2)
            result[:, columns - count : columns] = values
            weights, columns = weights @ carry, columns - count
        return result

    def state(self, points: int) -> dict[str, np.ndarray]:
        """What the next step needs, where `points` are past the horizon."""
        if not self._links:
            return {}
        modes = self._values(self._modes[..., :points])
        return {"tail": modes, "tail_rates": self._values(self._rates)}

    def load(self, state: Mapping[str, Any], links: Sequence[Link], mixed: np.ndarray) -> None:
        self._set(state["tail"][()], state["tail_rates"][()])
        self._links, self.mixed = [Link(*map(np.array, link)) for link in links], np.array(mixed)
