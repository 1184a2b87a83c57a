"""The few thousand extrapolated points on which errors are sampled."""

import numpy as np

from kbetui.common.twotime import inside
from kbetui.extrapolation.accuracy.sums import time_bins
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.mode_fits.modes import squares
from kbetui.extrapolation.spread import GOLDEN, spread

_LAGS = 96  # the most that are sampled on a line
_EVEN_LAGS = 20  # G decays with the lag, so lags are sampled ever more thinly past these
_EARLY_LINES = 24  # that start inside the window,
_MOST_EARLY_LINES = 256  # or more, where the target is so short that they hold most new points
_LATE_LINES = 40  # that start past the window
_CHECKED_TIMES = 300  # inside the window, and as many past it


class ErrorMesh:
    """The lines at `starts`, sampled at `lags`. Squares are interpolated between the lines.

    Each lag stands for as many as `widths` says.
    `diagonal_times` are where the laws of physics are checked: inside the window, and past it.
    """

    def __init__(self, solved: int, target: int, weights: np.ndarray) -> None:
        self.target = target
        early = int(np.clip(2 * solved / (target - solved), _EARLY_LINES, _MOST_EARLY_LINES))
        self.starts = np.unique(
            [0, *spread(early, 0, solved), *spread(_LATE_LINES, solved, target), target - 1]
        )

        # One lag stands for all between two edges.
        edges = np.geomspace(_EVEN_LAGS, target + _EVEN_LAGS, _LAGS + 1) - _EVEN_LAGS
        edges = np.unique(edges.round().astype(int))
        self.widths = np.diff(edges)
        offsets = GOLDEN * np.arange(len(self.widths)) % 1
        self.lags = edges[:-1] + (offsets * self.widths).astype(int)

        in_window = inside(self.starts, self.lags, solved)
        self.beyond = inside(self.starts, self.lags, target) & ~in_window
        self._by_time = self._time_weights(edges, time_bins(solved, target))
        envelope = LagSummer(weights, solved).pair_weights(self.starts, self.lags)
        self._in_spectrum = np.gradient(self.starts)[:, None] * envelope
        self.diagonal_times = (
            np.unique([*spread(_CHECKED_TIMES, 0, solved), solved - 1]),
            np.unique([*spread(_CHECKED_TIMES, solved, target), target - 1]),
        )

    def _time_weights(self, edges: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The quadrature weights of the samples, as (samples, stretch of time)."""
        times = (bins[:-1] + bins[1:] - 1) / 2
        stretches = np.arange(len(times))
        weights = np.zeros((len(self.starts), len(self.lags), len(times)))
        for column, lag in enumerate(self.lags):
            lines = np.flatnonzero(self.beyond[:, column])
            if not len(lines):
                continue
            # The points of the row at each time that this lag stands for go to the nearest lines.
            count = np.clip(times + 1 - edges[column], 0, self.widths[column])
            place = np.interp(times - lag, self.starts[lines], np.arange(len(lines)))
            below = place.astype(int)
            above = np.minimum(below + 1, len(lines) - 1)
            share = place % 1
            weights[lines[below], column, stretches] += count * (1 - share)
            weights[lines[above], column, stretches] += count * share
        points_in_stretch = np.diff(bins) * (times + 1)
        weights *= points_in_stretch / weights.sum(axis=(0, 1))
        return weights.reshape(-1, len(times))

    def masked(self, lines: np.ndarray) -> np.ndarray:
        return np.where(self.beyond, np.nan_to_num(lines), 0)

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """The sum of |values|^2 over all points, as (entry, stretch of time)."""
        return squares(values).reshape(len(values), -1) @ self._by_time

    def in_spectrum(self, trace: np.ndarray) -> float:
        """The squared norm of the lag sums of a function that has these samples."""
        return float(squares((trace * self._in_spectrum).sum(axis=0)) @ self.widths)
