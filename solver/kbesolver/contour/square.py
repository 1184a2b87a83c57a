"""A * C on the starting square, where polynomials through all its times stand in for the past."""

from dataclasses import dataclass

import numpy as np

from kbesolver.contour.branch import Branch
from kbesolver.quadrature import PAST, STARTING
from kbesolver.row import retarded_part
from kbesolver.stacks import flip


@dataclass(frozen=True)
class Square:
    """`real` is (k, kind, t, t', n, n). `mixed` is (k, t, a, tau, b), perhaps with no tau."""

    real: np.ndarray
    mixed: np.ndarray

    def distance(self, other: Square) -> float:
        pairs = (self.real, other.real), (self.mixed, other.mixed)
        return float(np.max([np.abs(ours - theirs).max(initial=0) for ours, theirs in pairs]))

    def retarded(self) -> np.ndarray:
        """C^> - C^< on both sides of the diagonal, as (k, 1, t, t', n, n)."""
        return retarded_part(self.real)[:, None]


def from_lower(real: np.ndarray) -> np.ndarray:
    """The whole square, from its part at t >= t'."""
    shares = (np.tri(PAST) - np.eye(PAST) / 2)[:, :, None, None]
    return np.asarray(shares * real + flip(shares * real).swapaxes(2, 3))


def _sum_over_times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = left.shape[-1]

    def flat(square: np.ndarray) -> np.ndarray:
        return square.swapaxes(3, 4).reshape(*square.shape[:2], size * PAST, size * PAST)

    product = flat(left) @ flat(right)
    return product.reshape(*product.shape[:2], PAST, size, PAST, size).swapaxes(3, 4)


def convolve(factor: Square, function: Square, dt: float, branch: Branch | None) -> Square:
    """A * C. After a thermal start, `branch` is that of C."""
    weights = dt * STARTING[:, :, None, None]
    retarded = factor.retarded() * weights
    advanced = -function.retarded() * weights.swapaxes(0, 1)
    real = _sum_over_times(retarded, function.real) + _sum_over_times(factor.real, advanced)
    if branch is None:
        return Square(real, function.mixed)
    return Square(
        real + branch.real_integral(factor.mixed, function.mixed)[:, None],
        branch.mixed_integral(retarded[:, 0], factor.mixed, function.mixed),
    )
