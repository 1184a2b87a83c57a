"""Volterra's equation of the second kind on the contour, C = P + A * C, one row at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbesolver.contour.branch import from_left
from kbesolver.contour.continuation import weighted_past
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
from kbesolver.imaginary import Basis
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile, aligned_zeros, to_planes
from kbesolver.kernels.simd import flip, load, pick, put, scale_add, store, zero
from kbesolver.kernels.threads import ALONE
from kbesolver.methods.two_time.convolved import Convolved
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL
from kbesolver.snapshot import LESSER

# Each iteration gains a factor of about A dt, so one that needs more than these diverges.
_MOST_ITERATIONS = 80
_CONVERGED = 1e-13  # a little above the round-off of the sums


@kernel
def _leave_what_is_missed(tile: Tile, n: int, continuation: np.ndarray, source: np.ndarray) -> None:
    """Past the diagonal, `source` gets what extrapolating P would miss.

    P is known there, so that only the rest of C needs to be extrapolated.
    """
    for kind in range(2):
        for a in tiles(tile, source):
            for b in tiles(tile, source):
                for ahead in range(1, HALF_STENCIL + 1):
                    missed = pick(tile, source[kind], a, b, n + ahead)
                    for back in range(STENCIL):
                        past = pick(tile, source[kind], a, b, n - back)
                        missed = scale_add(-continuation[ahead - 1, back, 0, 0], past, missed)
                    put(source[kind], a, b, n + ahead, missed)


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
    """C(t, t) from the rest of the row, made anti-Hermitian."""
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
    """C = inverse (P + integral). False if the columns by the diagonal do not converge."""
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
        integrate_columns(
            tile, n, first, dt, 1.0, factor, late, vectors, subdiagonals, integral, ALONE
        )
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


class OnBranch(NamedTuple):
    """The mixed P and A as (k, a, tau, b), and A^R before the diagonal as (k, s, n, n)."""

    source: np.ndarray
    factor: np.ndarray
    retarded: np.ndarray


class Volterra(Convolved):
    """For functions C whose P and A are known on the new row. Only C need be skew-Hermitian."""

    def __init__(
        self,
        own: range,
        work: Workspace,
        store: HistoryStore,
        continued_from: int,
        basis: Basis | None,
        matsubara: np.ndarray | None,
    ) -> None:
        super().__init__(own, work, store, continued_from, basis, matsubara)
        self._source, self._factor = aligned_zeros((2, *work.row_shape))

    def make_room(self, room: int) -> None:
        super().make_room(room)
        self._source, self._factor = aligned_zeros((2, *self._work.row_shape))

    def begin(self, square: Square) -> None:
        """Take over the starting square of this rank's functions."""
        self._mixed[:, :PAST] = square.mixed
        self._past.begin(square.real, self._rows)

    def _solve_mixed(
        self, n: int, given: OnBranch, late: np.ndarray, inverses: np.ndarray
    ) -> np.ndarray:
        """Returns what the imaginary branch adds to the real row, as planes."""
        assert self._branch is not None
        retarded = weighted_past(given.retarded, self._work.early_weights, late)[:, None]
        factor = given.factor[:, None]
        integral = self._branch.mixed_integral(retarded, factor, self._mixed[:, :n])[:, 0]
        self._mixed[:, n] = from_left(inverses, given.source + integral)
        return to_planes(self._branch.real_integral(factor, self._mixed[:, : n + 1])[:, 0])

    def _solve_rows(
        self, n: int, around: np.ndarray, on_branch: OnBranch | None, read: Callable[[int], None]
    ) -> bool:
        """Solve row n of each function. False if that does not converge.

        `around` is A^R as for `Continuation.end_correction`. `read` puts one slot's rows of P and A
        in `_source` and `_factor`.
        """
        work, late, converged = self._work, self.continuation.end_correction(around), True
        inverses = np.linalg.inv(np.eye(self.size) - late[:, 0])
        from_branch = on_branch and self._solve_mixed(n, on_branch, late, inverses)
        for slot, continuation in enumerate(self.continuation.matrices):
            read(slot)
            _leave_what_is_missed(work.tile, n, continuation, self._source)
            if from_branch is not None:
                self._source[..., : n + 1] += from_branch[slot]
            self._past.integrate(slot, n, self._factor, late[slot], work.integral)
            rules = work.dt, work.weights[WHOLE], inverses[slot], continuation
            given = self._factor, late[slot], self._source, work.vectors, work.integral
            written = self._rows[slot], self._past.subdiagonals[slot]
            converged &= _solve_row(work.tile, n, *rules, *given, *written)
        return converged
