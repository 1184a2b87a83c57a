"""A few thousand points that stand for all the extrapolated ones, and sums of squared errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import Entry, Grid, inside
from kbetui.extrapolation.exponents import spread
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.modes import TINY, squares

_BINS = 40
_LAGS = 96
_EVEN_LAGS = 20  # G decays with the lag, so lags are sampled ever more thinly past these
_LINES = 24, 40  # that start inside the window, and past it
_CHECKED_TIMES = 300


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
        """With this relative error on top in each stretch of time, and its root mean square."""
        error, norm = self.by_time
        added = shares**2 * norm
        mean = added.sum() / (norm.sum() + TINY)
        by_time = np.stack([error + added, norm])
        by_entry = self.error + mean * self.extrapolated
        return ErrorSums(by_entry, self.extrapolated, self.solved, by_time), float(np.sqrt(mean))

    def add(
        self, entries: tuple[Entry, ...], error: np.ndarray, norm: np.ndarray, solved: np.ndarray
    ) -> None:
        """`error` and `norm` have the axes (entry, stretch of time)."""
        index = tuple(np.array(entries).T)
        self.error[index] += error.sum(axis=1)
        self.extrapolated[index] += norm.sum(axis=1)
        self.solved[index] += solved
        self.by_time += np.stack([error, norm]).sum(axis=1)


class Probe:
    """The lines at `starts`, sampled at `lags`. Squares are interpolated between the lines.

    `diagonal_times` are where the laws of physics are checked: inside the window, and past it.
    """

    def __init__(self, solved: int, target: int, weights: np.ndarray) -> None:
        self.target = target
        early = int(np.clip(2 * solved / (target - solved), _LINES[0], 256))
        self.starts = np.unique(
            [0, *spread(early, 0, solved), *spread(_LINES[1], solved, target), target - 1]
        )
        edges = np.geomspace(_EVEN_LAGS, target + _EVEN_LAGS, _LAGS + 1) - _EVEN_LAGS
        edges = np.unique(edges.round().astype(int))
        offsets = 0.618 * np.arange(len(edges) - 1) % 1
        self.lags = edges[:-1] + (offsets * np.diff(edges)).astype(int)
        self.beyond = inside(self.starts, self.lags, target) & ~inside(
            self.starts, self.lags, solved
        )
        self._by_time = self._time_weights(edges, time_bins(solved, target))
        spacing = np.gradient(self.starts)[:, None]
        self._in_spectrum = spacing * LagSummer(weights, solved).pair_weights(
            self.starts, self.lags
        )
        self._widths = np.diff(edges)
        self.diagonal_times = (
            np.unique([*spread(_CHECKED_TIMES, 0, solved), solved - 1]),
            np.unique([*spread(_CHECKED_TIMES, solved, target), target - 1]),
        )

    def _time_weights(self, edges: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """For how many points of each stretch of time a sample stands, as (samples, stretch)."""
        times, stretch = (bins[:-1] + bins[1:] - 1) / 2, np.arange(len(bins) - 1)
        weights = np.zeros((*self.beyond.shape, len(times)))
        for column, lag in enumerate(self.lags):
            if len(lines := np.flatnonzero(self.beyond[:, column])):
                count = np.clip(times + 1 - edges[column], 0, edges[column + 1] - edges[column])
                place = np.interp(times - lag, self.starts[lines], np.arange(len(lines)))
                below, share = place.astype(int), place % 1
                weights[lines[below], column, stretch] += count * (1 - share)
                weights[lines[np.minimum(below + 1, len(lines) - 1)], column, stretch] += (
                    count * share
                )
        weights *= np.diff(bins) * (times + 1) / weights.sum(axis=(0, 1))
        return weights.reshape(-1, len(times))

    def masked(self, lines: np.ndarray) -> np.ndarray:
        return np.where(self.beyond, np.nan_to_num(lines), 0)

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """The sum of |values|^2 over all points, as (entry, stretch of time)."""
        return squares(values).reshape(len(values), -1) @ self._by_time

    def in_spectrum(self, trace: np.ndarray) -> float:
        """The squared norm of the lag sums of a function that has these samples."""
        return float(squares((trace * self._in_spectrum).sum(axis=0)) @ self._widths)
