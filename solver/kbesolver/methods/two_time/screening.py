"""chi = P + K * chi with K = P w, solved row by row at the q-points of one rank.

K * chi is the same convolution as S * G. The new row enters it at s = t, which is taken
implicitly, and through a few corrections near the diagonal, which are iterated.
"""

from typing import Any

import numpy as np

from kbesolver.contour.continuation import around_the_diagonal
from kbesolver.contour.row import Workspace
from kbesolver.contour.sums import matrix_times, tiles
from kbesolver.history.store import HistoryStore
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile
from kbesolver.kernels.simd import constant, load, mul_add, store, weigh, zero
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.stability import Orders
from kbesolver.methods.two_time.volterra import OnBranch, Volterra
from kbesolver.model import DivergenceError, System
from kbesolver.model.symmetry import Momenta
from kbesolver.parallel import Communicator, own_share, summed
from kbesolver.quadrature import HALF_STENCIL
from kbesolver.row import Row
from kbesolver.snapshot import LESSER


@helper
def _times_matrix(tile: Tile, row: np.ndarray, matrix: np.ndarray, a: int, b: int) -> Any:
    product = zero(tile, row)
    for c in tiles(tile, row):
        product = mul_add(load(tile, row, a, c, 0), constant(tile, matrix, c, b), product)
    return product


@kernel
def _read_source(
    tile: Tile,
    n: int,
    chunks: np.ndarray,
    slot: int,
    couplings: np.ndarray,
    strengths: np.ndarray,
    source: np.ndarray,
    factor: np.ndarray,
) -> None:
    """The rows of P and of K, from the q `slot` of `chunks`."""
    for j in range(0, n + HALF_STENCIL + 1, LANES):
        for kind in range(2):
            given = chunks[j // LANES, slot, kind]
            for a in tiles(tile, source):
                for b in tiles(tile, source):
                    store(source[kind], a, b, j, load(tile, given, a, b, 0))
                    product = _times_matrix(tile, given, couplings, a, b)
                    store(factor[kind], a, b, j, weigh(strengths, j, product))


@kernel
def _write_screened(
    tile: Tile,
    n: int,
    row: np.ndarray,
    couplings: np.ndarray,
    scratch: np.ndarray,
    chunks: np.ndarray,
    slot: int,
) -> None:
    """The row of w chi w, into the q `slot` of `chunks`."""
    for j in range(0, n + HALF_STENCIL + 1, LANES):
        for kind in range(2):
            outgoing = chunks[j // LANES, slot, kind]
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    store(scratch, a, b, 0, matrix_times(tile, couplings, row[kind], a, b, j))
                for b in tiles(tile, row):
                    store(outgoing, a, b, 0, _times_matrix(tile, scratch, couplings, a, b))


class Screening(Volterra):
    """chi at this rank's share of the distinct `momenta`, which are those of pairs.

    Attributes
    ----------
    excess : after a `step`, the mean of i (chi - P)^<(t, t) over q, as (n, n).
    """

    name, saves = "screening", True

    def __init__(
        self,
        system: System,
        momenta: Momenta,
        work: Workspace,
        store: HistoryStore,
        comm: Communicator,
        equilibrium: Equilibrium | None,
        orders: Orders,
    ) -> None:
        own = own_share(len(momenta.representatives), comm)
        branch = (equilibrium.basis, equilibrium.screened) if equilibrium else (None, None)
        super().__init__(own, work, store, orders.continuation, *branch)
        self.momenta, self.unfolding = momenta, momenta.unfolding
        self._system, self._comm = system, comm
        self._couplings = system.couplings_at(momenta.points[own])
        self._weights = momenta.weights[own]
        self.set_horizon(0)

    def set_horizon(self, horizon: int) -> None:
        super().set_horizon(horizon)
        times = self._work.dt * (horizon + np.arange(self._work.row_shape[-1]))
        self._strengths = 1 + self._system.fields(times)[0].interaction

    def make_room(self, room: int) -> None:
        super().make_room(room)
        self.set_horizon(self._horizon)

    def lowest_order(self, source: np.ndarray) -> np.ndarray:
        """w P w, for P as (own q, kind, t', n, n)."""
        couplings = self._couplings[:, None, None]
        return np.asarray(couplings @ source @ couplings)

    def step(self, n: int, source: Row, screened: Row) -> None:
        """Solve row n, given that of P, and write that of w chi w into `screened`. Collective."""
        work, couplings, on_branch = self._work, self._couplings[:, None], None

        def read(slot: int) -> None:
            given = source.real, slot, self._couplings[slot], self._strengths
            _read_source(work.tile, n, *given, self._source, self._factor)

        if self._branch:
            mixed = source.mixed()
            factor = mixed @ couplings * self._system.thermal  # or w is not yet on
            on_branch = OnBranch(mixed, factor, self._as_factor(source.retarded(0, n), 0))
        around = self._as_factor(around_the_diagonal(source, n), n - HALF_STENCIL)
        converged = self._solve_rows(n, around, on_branch, read)
        for slot, row in enumerate(self._rows):
            scratch = work.integral[LESSER]
            _write_screened(work.tile, n, row, self._couplings[slot], scratch, screened.real, slot)
        if self._branch:
            result = couplings @ self._mixed[:, n].swapaxes(1, 2) @ couplings
            screened.set_mixed(np.stack([result, result], axis=1))
        given = source.real[n // LANES, :, LESSER, :, :, 1, n % LANES]
        excess = np.tensordot(self._weights, given - self._rows[:, LESSER, :, :, 1, n], 1)
        sums = summed(np.append(excess, not converged), self._comm)
        self.excess = sums[:-1].reshape(excess.shape)
        if sums[-1]:  # on any rank, so that all can try another step
            time = (self._horizon + n) * work.dt
            raise DivergenceError(f"the screened interaction diverges at t = {time:g}")

    def _as_factor(self, values: np.ndarray, first: int) -> np.ndarray:
        """K from P, both as (q, s, n, n) with s from `first` on."""
        strengths = self._strengths[first : first + values.shape[1], None, None]
        return np.asarray(np.einsum("ksac,kcb->ksab", values, self._couplings) * strengths)
