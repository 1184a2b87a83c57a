"""A * C on the starting square, where polynomials through all its times stand in for the past."""

from dataclasses import dataclass

import numpy as np

from kbesolver.contour.branch import Branch, as_kinds
from kbesolver.kernels.planes import LANES, chunks_for
from kbesolver.quadrature import PAST, STARTING
from kbesolver.row import retarded_part
from kbesolver.snapshot import LESSER
from kbesolver.stacks import flip


@dataclass(frozen=True)
class Square:
    """`real` is (k, kind, t, t', n, n). `mixed` is (k, t, a, tau, b), perhaps with no tau."""

    real: np.ndarray
    mixed: np.ndarray

    def distance(self, other: Square) -> float:
        pairs = (self.real, other.real), (self.mixed, other.mixed)
        return float(np.max([np.abs(ours - theirs).max(initial=0) for ours, theirs in pairs]))

    def retarded(self, pauli: float) -> np.ndarray:
        """C^> - pauli C^< on both sides of the diagonal, as (k, 1, t, t', n, n)."""
        return retarded_part(self.real, pauli)[:, None]

    def __getitem__(self, momenta: slice) -> Square:
        return Square(self.real[momenta], self.mixed[momenta])

    def packed(self) -> np.ndarray:
        """One row after another, each with the columns of a `Row`, as (k, kind, pair, n, n)."""
        (count, kinds, _, _, size, _), nodes = self.real.shape, self.mixed.shape[3]
        width = LANES * chunks_for(nodes) + PAST
        rows = np.zeros((count, kinds, PAST, width, size, size), complex)
        rows[:, :, :, :nodes] = as_kinds(self.mixed.swapaxes(2, 3))[:, :kinds]
        rows[:, :, :, -PAST:] = self.real
        return rows.reshape(count, kinds, PAST * width, size, size)

    @classmethod
    def unpacked(cls, values: np.ndarray, nodes: int) -> Square:
        rows = values.reshape(*values.shape[:2], PAST, values.shape[2] // PAST, *values.shape[3:])
        return cls(rows[:, :, :, -PAST:], rows[:, LESSER, :, :nodes].swapaxes(2, 3))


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


def convolve(
    factor: Square, function: Square, dt: float, branch: Branch | None, pauli: float = 1.0
) -> Square:
    """A * C. After a thermal start, `branch` is that of C. `pauli` is as in `sums`."""
    weights = dt * STARTING[:, :, None, None]
    retarded = factor.retarded(pauli) * weights
    advanced = -function.retarded(pauli) * weights.swapaxes(0, 1)
    real = _sum_over_times(retarded, function.real) + _sum_over_times(factor.real, advanced)
    if branch is None:
        return Square(real, function.mixed)
    shares = np.array([1, pauli])[: real.shape[1], None, None, None, None]
    return Square(
        real + shares * branch.real_integral(factor.mixed, function.mixed)[:, None],
        branch.mixed_integral(retarded[:, 0], factor.mixed, function.mixed),
    )
