"""The imaginary branch of the contour, as it enters a convolution S * C.

C^M(tau) = -<c(tau) c+> is the Matsubara function, and C(t, -i tau) the mixed one, which has the
axes (k, t, a, tau, b). With the sign s of the statistics, C(-i tau, t) = -s C(t, -i (beta - tau))+.
"""

from __future__ import annotations

import numpy as np

from kbesolver.imaginary import Basis


def transformed(matrix: np.ndarray, matsubara: np.ndarray) -> np.ndarray:
    """A matrix of the basis, applied to a function as (k, tau or frequency, n, n)."""
    flat = matrix @ matsubara.reshape(*matsubara.shape[:2], matsubara.shape[2] ** 2)
    return flat.reshape(len(flat), len(matrix), *matsubara.shape[2:])


def at_time_zero(matsubara: np.ndarray, sign: int) -> np.ndarray:
    """C(0, -i tau) = i s C^M(beta - tau), as (k, tau, a, b)."""
    return 1j * sign * matsubara[:, ::-1]


def from_time_zero(mixed: np.ndarray, sign: int) -> np.ndarray:
    return -1j * sign * mixed[:, ::-1]


def as_components(mixed: np.ndarray) -> np.ndarray:
    """The mixed G, as (k, ..., tau, a, b), in the two components that `Pairs` has."""
    return np.stack([mixed, -mixed[..., ::-1, :, :]], axis=1)


def _flat(mixed: np.ndarray) -> np.ndarray:
    count, times, size, nodes, _ = mixed.shape
    return mixed.reshape(count, times * size, nodes * size)


class Branch:
    def __init__(self, basis: Basis, sign: int, matsubara: np.ndarray) -> None:
        """`matsubara` is C^M as (k, tau, n, n)."""
        there, back = basis.transforms(sign)
        self._there, self._back = there[:, ::-1].copy(), back[::-1].copy()
        self._in_frequency, self._overlap = transformed(there, matsubara), 1j * sign * basis.overlap
        self.start = at_time_zero(matsubara, sign).swapaxes(1, 2)
        """The mixed C at t = 0."""

    def into_mixed(self, sigma: np.ndarray) -> np.ndarray:
        """int S(t, -i tau') C^M(tau' - tau) dtau'."""
        product = np.einsum("ktawc,kwcb->ktawb", self._there @ sigma, self._in_frequency)
        return np.asarray(self._back @ product)

    def into_real(self, sigma: np.ndarray, mixed: np.ndarray) -> np.ndarray:
        """-i int S(t, -i tau) C(-i tau, t') dtau, as (k, t, t', a, b)."""
        conjugate = _flat(mixed) @ _flat(self._overlap @ sigma).conj().swapaxes(1, 2)
        split = conjugate.conj().reshape(*mixed.shape[:3], *sigma.shape[1:3])
        return split.transpose(0, 3, 1, 4, 2)


def through_real_times(retarded: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """sum_s S^R(t, s) C(s, -i tau), for a weighted S^R as (k, t, a, s, c)."""
    count, times, size, past, _ = retarded.shape
    product = retarded.reshape(count, times * size, past * size) @ _flat(mixed)
    return product.reshape(count, times, *mixed.shape[2:])
