"""The imaginary branch of the contour, as it enters a convolution A * C.

C^M(tau) = -<c(tau) c+> is the Matsubara function, and C(t, -i tau) the mixed one, which has the
axes (k, t, a, tau, b). With the sign s of the statistics, C(-i tau, t) = -s C(t, -i (beta - tau))+.
"""

import math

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
    """The inverse of `at_time_zero`."""
    return -1j * sign * mixed[:, ::-1]


def as_kinds(mixed: np.ndarray) -> np.ndarray:
    """The mixed G, as (k, ..., tau, a, b), in the place of the two kinds that `Pairs` has."""
    return np.stack([mixed, -mixed[..., ::-1, :, :]], axis=1)


def from_left(matrices: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """The product of (..., a, c) and a mixed function (..., c, tau, b)."""
    return np.asarray(np.einsum("...ac,...clb->...alb", matrices, mixed))


def with_room(mixed: np.ndarray, times: int) -> np.ndarray:
    """A copy of a mixed function that has room for so many times."""
    larger = np.zeros((len(mixed), times, *mixed.shape[2:]), complex)
    larger[:, : mixed.shape[1]] = mixed
    return larger


def _flat(mixed: np.ndarray) -> np.ndarray:
    count, times, size, nodes, _ = mixed.shape
    return mixed.reshape(count, times * size, nodes * size)


def _along_tau(matrix: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """matrix @ mixed, in a product for each k, whose round-off is then alike on any ranks."""
    turned = np.ascontiguousarray(mixed.swapaxes(-1, -2))
    rows = math.prod(turned.shape[1:-1])
    product = turned.reshape(len(turned), rows, turned.shape[-1]) @ matrix.T
    return np.asarray(product.reshape(*turned.shape[:-1], len(matrix)).swapaxes(-1, -2))


class Branch:
    """The Matsubara part of C, given as (k, tau, n, n), and the integrals that it takes part in.

    In both, `factor` and `mixed` are the mixed A and C.

    Attributes
    ----------
    start : the mixed C at t = 0, as (k, a, tau, b).
    """

    def __init__(self, basis: Basis, sign: int, matsubara: np.ndarray) -> None:
        there, back = basis.transforms(sign)
        self._there, self._back = there[:, ::-1].copy(), back[::-1].copy()
        self._in_frequency = transformed(there, matsubara)
        self._overlap = 1j * sign * basis.overlap
        self.start = at_time_zero(matsubara, sign).swapaxes(1, 2)

    def mixed_integral(
        self, retarded: np.ndarray, factor: np.ndarray, mixed: np.ndarray
    ) -> np.ndarray:
        """(A * C)(t, -i tau) = int A^R(t, s) C(s, -i tau) ds + int A(t, -i u) C^M(u - tau) du.

        `retarded` is A^R with the weights of its integral, as (k, t, s, n, n).
        """
        count, times, past, size, _ = retarded.shape
        over_real = retarded.swapaxes(2, 3).reshape(count, times * size, past * size) @ _flat(mixed)
        return np.asarray(over_real.reshape(factor.shape) + self.over_tau(factor))

    def _times(self, mixed: np.ndarray, in_frequency: np.ndarray) -> np.ndarray:
        there = _along_tau(self._there, mixed)
        return _along_tau(self._back, np.einsum("ktawc,kwcb->ktawb", there, in_frequency))

    def over_tau(self, factor: np.ndarray) -> np.ndarray:
        """The second integral of `mixed_integral`."""
        return self._times(factor, self._in_frequency)

    def factor_of(self, integral: np.ndarray) -> np.ndarray:
        """The inverse of `over_tau`."""
        return self._times(integral, np.linalg.inv(self._in_frequency))

    def overlaps(self, factor: np.ndarray) -> np.ndarray:
        """For A at one t: the W, as (k, tau, a, b), whose W C(t', tau)+ sum to -`real_integral`."""
        return -_along_tau(self._overlap, factor).swapaxes(1, 2)

    def real_integral(self, factor: np.ndarray, mixed: np.ndarray) -> np.ndarray:
        """-i int A(t, -i tau) C(-i tau, t') dtau, as (k, t, t', a, b)."""
        conjugate = _flat(mixed) @ _flat(_along_tau(self._overlap, factor)).conj().swapaxes(1, 2)
        split = conjugate.conj().reshape(*mixed.shape[:3], *factor.shape[1:3])
        return split.transpose(0, 3, 1, 4, 2)
