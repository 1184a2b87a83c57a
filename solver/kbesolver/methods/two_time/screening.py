"""chi = P + K * chi with K = P w, solved row by row at the q-points of one rank.

K * chi is the same convolution as S * G. The new row enters it at s = t, which is taken
implicitly, and through a few corrections near the diagonal, which are iterated.
"""

from typing import Any

import numpy as np

from kbesolver.contour.branch import from_left
from kbesolver.contour.continuation import around_the_diagonal, weighted_past
from kbesolver.contour.row import Workspace
from kbesolver.contour.square import Square
from kbesolver.contour.sums import (
    WHOLE,
    continue_past,
    copy_subdiagonals,
    integrate_columns,
    last_column_integral,
    matrix_times,
    tiles,
)
from kbesolver.history.store import HistoryStore
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile, aligned_zeros, to_planes
from kbesolver.kernels.simd import (
    constant,
    flip,
    load,
    mul_add,
    pick,
    put,
    scale_add,
    store,
    weigh,
    zero,
)
from kbesolver.kernels.threads import ALONE
from kbesolver.methods.two_time.bosons import Bosons
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.stability import Orders
from kbesolver.model import DivergenceError, System
from kbesolver.model.symmetry import Momenta
from kbesolver.parallel import Communicator, own_share, summed
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL
from kbesolver.row import Row
from kbesolver.snapshot import LESSER

# Each iteration gains a factor of about K dt, so one that needs more than these diverges.
_MOST_ITERATIONS = 80
_CONVERGED = 1e-13  # a little above the round-off of the sums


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
    continuation: np.ndarray,
    source: np.ndarray,
    factor: np.ndarray,
) -> None:
    """The rows of P and of K, from the q `slot` of `chunks`.

    Past the diagonal, `source` gets what extrapolating P would miss: P is known there, so that
    only the rest of chi needs to be extrapolated.
    """
    for j in range(0, n + HALF_STENCIL + 1, LANES):
        for kind in range(2):
            given = chunks[j // LANES, slot, kind]
            for a in tiles(tile, source):
                for b in tiles(tile, source):
                    store(source[kind], a, b, j, load(tile, given, a, b, 0))
                    product = _times_matrix(tile, given, couplings, a, b)
                    store(factor[kind], a, b, j, weigh(strengths, j, product))
    for kind in range(2):
        for a in tiles(tile, source):
            for b in tiles(tile, source):
                for ahead in range(1, HALF_STENCIL + 1):
                    missed = pick(tile, source[kind], a, b, n + ahead)
                    for back in range(STENCIL):
                        past = pick(tile, source[kind], a, b, n - back)
                        missed = scale_add(-continuation[ahead - 1, back, 0, 0], past, missed)
                    put(source[kind], a, b, n + ahead, missed)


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


@helper
def _solve_diagonal(
    tile: Tile,
    n: int,
    weights: np.ndarray,
    factor: np.ndarray,
    source: np.ndarray,
    scratch: np.ndarray,
    row: np.ndarray,
) -> None:
    """chi(t, t) from the rest of the row, made anti-Hermitian."""
    for a in tiles(tile, row):
        for b in tiles(tile, row):
            store(scratch, a, b, 0, last_column_integral(tile, n, weights, factor, row, a, b))
    for kind in range(2):
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                own = load(tile, scratch, a, b, 0) + pick(tile, source[kind], a, b, n)
                other = load(tile, scratch, b, a, 0) + pick(tile, source[kind], b, a, n)
                put(row[kind], a, b, n, scale_add(0.5, own + flip(other), zero(tile, row)))


@kernel
def _solve_row(
    tile: Tile,
    n: int,
    dt: float,
    weights: np.ndarray,
    inverse: np.ndarray,
    continuation: np.ndarray,
    factor: np.ndarray,
    late: np.ndarray,
    source: np.ndarray,
    vectors: np.ndarray,
    integral: np.ndarray,
    row: np.ndarray,
    subdiagonals: np.ndarray,
) -> bool:
    """chi = inverse (P + integral). False if the columns by the diagonal do not converge."""
    for kind in range(2):
        for j in range(0, n, LANES):
            for b in tiles(tile, row):
                for a in tiles(tile, row):
                    both = load(tile, source[kind], a, b, j) + load(tile, integral[kind], a, b, j)
                    store(integral[kind], a, b, j, both)
                for a in tiles(tile, row):
                    store(row[kind], a, b, j, matrix_times(tile, inverse, integral[kind], a, b, j))
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                put(row[kind], a, b, n, pick(tile, subdiagonals[0, kind], a, b, n - 1))
    copy_subdiagonals(n, row, subdiagonals)

    scratch = integral[LESSER]
    first = (n - HALF_STENCIL) // LANES * LANES  # no earlier column's stencil reaches row n
    for _ in range(_MOST_ITERATIONS):
        continue_past(tile, n, continuation, row, subdiagonals)
        for kind in range(2):
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    for j in range(n + 1, n + HALF_STENCIL + 1):
                        missed = pick(tile, source[kind], a, b, j)
                        put(row[kind], a, b, j, pick(tile, row[kind], a, b, j) + missed)
        integrate_columns(tile, n, first, dt, factor, late, vectors, subdiagonals, integral, ALONE)
        for j in range(n - HALF_STENCIL, n):
            for kind in range(2):
                for b in tiles(tile, row):
                    for a in tiles(tile, row):
                        edge = pick(tile, integral[kind], a, b, j)
                        store(scratch, a, b, 0, pick(tile, source[kind], a, b, j) + edge)
                    for a in tiles(tile, row):
                        put(row[kind], a, b, j, matrix_times(tile, inverse, scratch, a, b, 0))
        _solve_diagonal(tile, n, weights, factor, source, scratch, row)
        if copy_subdiagonals(n, row, subdiagonals) < _CONVERGED:
            return True
    return False


class Screening(Bosons):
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
        self._source, self._factor = aligned_zeros((2, *work.row_shape))
        self.set_horizon(0)

    def set_horizon(self, horizon: int) -> None:
        super().set_horizon(horizon)
        times = self._work.dt * (horizon + np.arange(self._work.row_shape[-1]))
        self._strengths = 1 + self._system.fields(times)[0].interaction

    def make_room(self, room: int) -> None:
        super().make_room(room)
        self._source, self._factor = aligned_zeros((2, *self._work.row_shape))
        self.set_horizon(self._horizon)

    def lowest_order(self, source: np.ndarray) -> np.ndarray:
        """w P w, for P as (own q, kind, t', n, n)."""
        couplings = self._couplings[:, None, None]
        return np.asarray(couplings @ source @ couplings)

    def begin(self, square: Square) -> None:
        """Take over the starting square at this rank's q."""
        self._mixed[:, :PAST] = square.mixed
        for real, past, row in zip(square.real, self._pasts, self._rows, strict=True):
            past.begin(real, row)

    def step(self, n: int, source: Row, screened: Row) -> None:
        """Solve row n, given that of P, and write that of w chi w into `screened`. Collective."""
        work = self._work
        around = self._as_factor(around_the_diagonal(source, n), n - HALF_STENCIL)
        late = self.continuation.end_correction(around)
        inverses = np.linalg.inv(np.eye(late.shape[-1]) - late[:, 0])
        from_branch, converged = None, True
        if self._branch:
            from_branch = self._step_mixed(n, source, screened, late, inverses)
        for slot, (past, row) in enumerate(zip(self._pasts, self._rows, strict=True)):
            couplings, continuation = self._couplings[slot], self.continuation.matrices[slot]
            _read_source(
                work.tile,
                n,
                source.real,
                slot,
                couplings,
                self._strengths,
                continuation,
                self._source,
                self._factor,
            )
            if from_branch is not None:
                self._source[..., : n + 1] += to_planes(from_branch[slot])
            integral = past.integrate(n, self._factor, late[slot])
            converged &= _solve_row(
                work.tile,
                n,
                work.dt,
                work.weights[WHOLE],
                inverses[slot],
                continuation,
                self._factor,
                late[slot],
                self._source,
                work.vectors,
                integral,
                row,
                past.subdiagonals,
            )
            _write_screened(work.tile, n, row, couplings, integral[LESSER], screened.real, slot)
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

    def _step_mixed(
        self, n: int, source: Row, screened: Row, late: np.ndarray, inverses: np.ndarray
    ) -> np.ndarray:
        """Returns what the imaginary branch adds to chi on row n, as (q, t', n, n)."""
        assert self._branch is not None
        couplings, given = self._couplings[:, None], source.mixed()
        factor = (given @ couplings)[:, None] * self._system.thermal  # or w is not yet on
        retarded = self._as_factor(source.retarded(0, n), 0)
        retarded = weighted_past(retarded, self._work.early_weights, late)
        integral = self._branch.mixed_integral(retarded[:, None], factor, self._mixed[:, :n])
        self._mixed[:, n] = from_left(inverses, given + integral[:, 0])
        result = couplings @ self._mixed[:, n].swapaxes(1, 2) @ couplings
        screened.set_mixed(np.stack([result, result], axis=1))
        return self._branch.real_integral(factor, self._mixed[:, : n + 1])[:, 0]
