"""Sums over k, for functions of which each rank has its own momenta.

Each k gives its term alone, and the terms are added in the order of k. So the number of ranks does
not change the path of an iteration, which near an instability would decide where it ends.
"""

import math

import numpy as np

from kbesolver.parallel import Communicator, gathered, largest, own_share


def _reals(values: np.ndarray) -> np.ndarray:
    """As (k, real number)."""
    reals = np.ascontiguousarray(values, complex).view(float)
    return reals.reshape(len(reals), math.prod(reals.shape[1:]))


class SharedMomenta:
    """Of `count` momenta. Functions lead with this rank's `own`, and all methods are collective."""

    def __init__(self, count: int, comm: Communicator) -> None:
        self._count, self.comm, own = count, comm, own_share(count, comm)
        self.own = slice(own.start, own.stop)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """At all k."""
        return gathered(values, self._count, self.comm)

    def largest(self, values: np.ndarray) -> float:
        """The largest modulus."""
        return largest(np.abs(values).max(initial=0), self.comm)

    def dot(self, left: np.ndarray, right: np.ndarray) -> float:
        """The real part of the inner product."""
        return float(self.whole(np.einsum("ki,ki->k", _reals(left), _reals(right))).sum())

    def norm(self, values: np.ndarray) -> float:
        return math.sqrt(self.dot(values, values))

    def least_squares(self, columns: list[np.ndarray], target: np.ndarray) -> np.ndarray:
        """The real weights of the `columns` whose sum is nearest to the `target`."""
        rows = np.stack([*map(_reals, columns), _reals(target)], axis=2)
        if rows.shape[1] > 2 * rows.shape[2]:  # a triangle has the same norms in fewer rows
            rows = np.linalg.qr(rows, mode="r")
        rows = self.whole(rows).reshape(-1, rows.shape[2])
        return np.asarray(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-12)[0])
