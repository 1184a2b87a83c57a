"""The mixed Green's function, which carries the equilibrium's correlations into real time.

    i d/dt G(t, -i tau) = h G + int_0^t S^R(t, s) G(s, -i tau) ds
                              + int_0^beta S(t, -i tau') G^M(tau' - tau) dtau'

Both I^< and I^> gain -i int_0^beta S(t, -i tau) G(-i tau, t') dtau.
"""

from collections.abc import Mapping

import numpy as np

from kbesolver.adams import CORRECTOR, INSTANT, ON_INTEGRAL, ON_KNOWN, PHASE, PREDICTOR, Adams
from kbesolver.contour.branch import Branch, as_kinds, from_left
from kbesolver.contour.row import Workspace
from kbesolver.contour.sums import summed_with, tiles, weigh_retarded
from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import LANES, Tile, aligned_zeros, chunks_for, from_planes, to_planes
from kbesolver.kernels.simd import constant, flip, load, mul_add, prefetch, put, scale_add, store
from kbesolver.quadrature import PAST
from kbesolver.row import Row
from kbesolver.snapshot import GREATER

_RETARDED, _GAIN = range(2)  # in the scratch


@kernel
def _integrate(
    tile: Tile,
    n: int,
    pauli: float,
    weights: np.ndarray,
    sigma: np.ndarray,
    late: np.ndarray,
    overlaps: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
    over_real: np.ndarray,
    integrals: np.ndarray,
) -> None:
    """One pass over the `values` gives the integral `over_real` times at each tau, and adds the one
    over tau to the `integrals` of the real rows."""
    retarded, gain, nodes = scratch[_RETARDED], scratch[_GAIN], values.shape[1]
    for k in range(len(values)):
        weigh_retarded(tile, n, pauli, weights, sigma[k, n % PAST], late[k], retarded)
        gain[..., : n + LANES] = 0
        for node in range(nodes):
            past, following = values[k, node], values[k, min(node + 1, nodes - 1)]
            for a in tiles(tile, past):
                for b in tiles(tile, past):
                    put(over_real[k, node], a, b, 0, summed_with(tile, n, retarded, past, a, b))
                    for c in tiles(tile, past):
                        weight = constant(tile, overlaps[k, node], a, c)
                        for j in range(0, n, LANES):
                            if not a:
                                prefetch(tile, following, b, c, j)
                            column = flip(load(tile, past, b, c, j))
                            store(gain, a, b, j, mul_add(weight, column, load(tile, gain, a, b, j)))
        for kind in range(integrals.shape[1]):
            integral, share = integrals[k, kind], pauli if kind == GREATER else 1.0
            for a in tiles(tile, gain):
                for b in tiles(tile, gain):
                    for j in range(0, n, LANES):
                        before = load(tile, integral, a, b, j)
                        store(
                            integral, a, b, j, scale_add(share, load(tile, gain, a, b, j), before)
                        )


@kernel
def _set_time(n: int, newest: np.ndarray, values: np.ndarray) -> None:
    """Put G(t, -i tau), as (k, a, tau, b), in the planes at the time n."""
    for k, a, node, b in np.ndindex(newest.shape):
        values[k, node, a, b, 0, n] = newest[k, a, node, b].real
        values[k, node, a, b, 1, n] = newest[k, a, node, b].imag


class MixedGreen:
    """For the k of this rank, stepped with the same formulas as the real-time rows.

    Its past is planes that lead with (k, tau). Plain arrays have the axes (k, t, a, tau, b).

    Attributes
    ----------
    collisions : after `take_sigma`, what I^<(t, t) gains, as (k, n, n).
    column_rates : after `correct`, what the rates gain in the new column, as
        (k, row of the ring, kind, n, n, part).
    """

    def __init__(self, branch: Branch, adams: Adams, work: Workspace) -> None:
        self._branch, self._work = branch, work
        count, size, nodes, _ = branch.start.shape
        self._newest = np.zeros((count, size, nodes, size), complex)
        self._over_real = np.zeros((count, nodes, size, size, 2, 1))
        self._values = self._over_real[..., :0]
        self.make_room()
        self._rates, self._sigma = np.zeros((2, count, PAST, size, nodes, size), complex)
        # Both formulas as one matrix, which acts on the last value and the PAST rates.
        formulas = adams.matrices[:, [PREDICTOR, CORRECTOR]]
        formulas[:, :, 0] = adams.matrices[:, None, PHASE, 0]
        self._formulas = formulas.swapaxes(2, 3).reshape(count, 2, size, (PAST + 1) * size)

    def _load(self, slot: int, values: np.ndarray) -> None:
        self._values[slot, ..., : len(values)] = to_planes(values.transpose(2, 0, 1, 3))
        self._newest[slot] = values[-1]

    def _plain(self, slot: int, times: slice) -> np.ndarray:
        return from_planes(self._values[slot, ..., times]).transpose(1, 2, 0, 3)

    def begin(self, values: np.ndarray, sigma: np.ndarray, rates: np.ndarray) -> None:
        """Take over the starting square."""
        for slot, own in enumerate(values):
            self._load(slot, own)
        self._sigma[:] = sigma
        self._rates[:] = rates

    def make_room(self) -> None:
        """Follow the workspace."""
        *shape, times = self._values.shape
        larger = aligned_zeros((*shape, LANES * chunks_for(self._work.room)))
        larger[..., :times] = self._values
        self._values = larger

    def lines(self, slot: int, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The values at one k, and the ring of their rates."""
        return self._plain(slot, slice(points)), self._rates[slot]

    def predict(self, n: int) -> None:
        count, size, nodes, _ = self._newest.shape
        newest_first = (n - 1 - np.arange(PAST)) % PAST
        past = np.concatenate([self._newest[:, None], self._rates[:, newest_first]], axis=1)
        both = self._formulas @ past.reshape(count, 1, (PAST + 1) * size, nodes * size)
        self._newest, self._known = both.reshape(count, 2, size, nodes, size).swapaxes(0, 1)

    def give_row(self, green: Row) -> None:
        green.set_mixed(as_kinds(self._newest.swapaxes(1, 2)))

    def take_sigma(self, n: int, sigma: Row) -> None:
        self._sigma[:, n % PAST] = newest = sigma.mixed()
        self._overlaps = np.ascontiguousarray(self._branch.overlaps(newest))
        self.collisions = self._branch.real_integral(newest[:, None], self._newest[:, None])[
            :, 0, 0
        ]

    def integrate(self, n: int, sigma: np.ndarray, late: np.ndarray, integrals: np.ndarray) -> None:
        """Add to the `integrals` of row n, given the ring of S, and prepare `correct`."""
        work, own = self._work, (self._overlaps, self._values)
        scratch, given = work.vectors_by_kind[0], (work.pauli, work.weights, sigma, late)
        _integrate(work.tile, n, *given, *own, scratch, self._over_real, integrals)

    def correct(self, n: int, implicit: np.ndarray) -> None:
        """`implicit` is from `Adams.implicit`."""
        integral = self._branch.over_tau(self._sigma[:, n % PAST, None])[:, 0]
        integral += self._over_real[..., 0].view(complex)[..., 0].swapaxes(1, 2)
        row = from_left(implicit[:, ON_KNOWN], self._known)
        row += from_left(implicit[:, ON_INTEGRAL], integral)
        self._newest = row
        _set_time(n, row, self._values)
        self._rates[:, n % PAST] = -1j * (from_left(implicit[:, INSTANT], row) + integral)
        in_column = self._branch.real_integral(self._sigma, row[:, None])
        shares = np.array([1, self._work.pauli])[: self._work.row_shape[0], None, None, None]
        self.column_rates = to_planes(-1j * shares * in_column[:, :, None])[..., 0]

    def recall(self, n: int) -> None:
        """In place of `predict`, where row n is solved already."""
        self._newest = self._known = from_planes(self._values[..., n : n + 1])[:, :, 0].swapaxes(
            1, 2
        )

    def _rings(self, slot: int) -> dict[str, np.ndarray]:
        return {"mixed_rates": self._rates[slot], "mixed_sigma": self._sigma[slot]}

    def state(self, slot: int, points: int, slim: bool) -> dict[str, np.ndarray]:
        return {"mixed": self._plain(slot, slice(points))} | ({} if slim else self._rings(slot))

    def load_state(self, slot: int, state: Mapping[str, np.ndarray]) -> None:
        self._load(slot, state["mixed"])
        for name, ring in self._rings(slot).items():
            ring[...] = state.get(name, 0)
