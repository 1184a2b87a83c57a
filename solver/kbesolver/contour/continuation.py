"""A function a few steps past the newest time, so that the quadrature can be centred at s = t.

A one-sided rule there extrapolates the whole integrand, which turns as fast as all its factors
together. Its error is then a spurious scattering rate, and that heats the system. So only C is
extrapolated, in which little turns fast; the other factor is computed from that, point by point.
"""

import numpy as np

from kbesolver.kernels.compiling import kernel
from kbesolver.quadrature import CENTRED, HALF_STENCIL, STENCIL, extrapolation
from kbesolver.row import Row

# C is extrapolated in a frame that turns with this part of the static h. All of it would suit a
# sharp level, and none of it the satellites on the far side of the band.
FRAME = 0.6


@kernel
def _correct_the_end(
    dt: float, matrices: np.ndarray, retarded: np.ndarray, correction: np.ndarray
) -> None:
    count, _, size, _ = retarded.shape
    for k, a, c in np.ndindex(count, size, size):
        for s in range(STENCIL):
            weighted = dt * CENTRED[s] * retarded[k, s, a, c]
            if s <= HALF_STENCIL:
                correction[k, HALF_STENCIL - s, a, c] += weighted
                continue
            for back, b in np.ndindex(STENCIL, size):
                correction[k, back, a, b] += (
                    weighted * matrices[k, s - HALF_STENCIL - 1, back, c, b]
                )


class Continuation:
    """For C at some momenta whose static h is given as (k, n, n), from this many `points`.

    Attributes
    ----------
    matrices : C(t + (d + 1) dt, t') = sum_m matrices[k, d, m] C(t - m dt, t').
    """

    def __init__(self, static: np.ndarray, dt: float, points: int) -> None:
        self._dt = dt
        self._levels, self._states = np.linalg.eigh(static)
        self.set_points(points)

    def set_points(self, points: int) -> None:
        steps = np.add.outer(1 + np.arange(HALF_STENCIL), np.arange(STENCIL))
        turns = FRAME * self._dt * self._levels[..., None, None] * steps
        weights, states = extrapolation(points) * np.exp(-1j * turns), self._states
        self.matrices = np.einsum("kac,kcdm,kbc->kdmab", states, weights, states.conj(), order="C")

    def end_correction(self, retarded: np.ndarray) -> np.ndarray:
        """What the correction at s = t adds to A^R(t, s) dt at s = t - m dt, as (k, m, n, n).

        `retarded` is A^R at the STENCIL times around s = t, as (k, s, n, n).
        """
        correction = np.zeros(retarded.shape, complex)
        _correct_the_end(self._dt, self.matrices, np.ascontiguousarray(retarded), correction)
        return correction


def around_the_diagonal(factor: Row, n: int) -> np.ndarray:
    """The argument of `Continuation.end_correction`, from row n of A."""
    return factor.retarded(n - HALF_STENCIL, n + HALF_STENCIL + 1)


def weighted_past(retarded: np.ndarray, weights: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """A^R(t, s) for s < t as (k, s, n, n), times `Workspace.early_weights`, with its correction."""
    weighted = retarded * weights[: retarded.shape[1], None, None]
    weighted[:, :-STENCIL:-1] += correction[:, 1:]
    return weighted
