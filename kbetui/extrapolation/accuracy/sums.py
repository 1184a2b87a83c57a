"""Sums of squared errors, by entry and by stretch of time."""

from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import Entry, Grid
from kbetui.extrapolation.mode_fits.modes import TINY

_BINS = 40  # the points of the curve of the error in time


def time_bins(solved: int, target: int) -> np.ndarray:
    """The edges of the stretches of t by which errors are reported."""
    return np.unique(np.linspace(solved, target, _BINS + 1).astype(int))


@dataclass
class ErrorSums:
    """Squares of the error and of G past the window, and of G inside it, summed over all k.

    The first three have the axes (kind, a, b); the last is (error or G, stretch of time).
    """

    error: np.ndarray
    extrapolated: np.ndarray
    solved: np.ndarray
    by_time: np.ndarray

    @classmethod
    def empty(cls, grid: Grid, solved: int, target: int) -> ErrorSums:
        error, extrapolated, inner = np.zeros((3, grid.kinds, grid.orbitals, grid.orbitals))
        return cls(error, extrapolated, inner, np.zeros((2, len(time_bins(solved, target)) - 1)))

    def with_share(self, shares: np.ndarray) -> tuple[ErrorSums, float]:
        """The sums with a further relative error in each stretch of time, and that error's RMS."""
        error, norm = self.by_time
        added = shares**2 * norm
        mean = added.sum() / (norm.sum() + TINY)
        by_time = np.stack([error + added, norm])
        by_entry = self.error + mean * self.extrapolated
        return ErrorSums(by_entry, self.extrapolated, self.solved, by_time), float(np.sqrt(mean))

    def add(
        self, entries: tuple[Entry, ...], error: np.ndarray, norm: np.ndarray, solved: np.ndarray
    ) -> None:
        """Add the squares of some entries. `error` and `norm` are (entry, stretch of time)."""
        index = tuple(np.array(entries).T)
        self.error[index] += error.sum(axis=1)
        self.extrapolated[index] += norm.sum(axis=1)
        self.solved[index] += solved
        self.by_time += np.stack([error, norm]).sum(axis=1)
