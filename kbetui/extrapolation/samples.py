"""The solved data of some entries at one k, as the fits read it."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from kbetui.common.twotime import Entry, TwoTime, read_lines
from kbetui.extrapolation.spread import spread

HELD_ENTRIES = 16_000_000  # 256 MB; a larger window is read again for each use
_ALL_LINES_UP_TO, _SAMPLED_LINES = 1001, 200


class Samples:
    """Solved G at one k, zero outside t >= t'. Arrays lead with the ascending entries."""

    def __init__(
        self, source: TwoTime, k: int, entries: Sequence[Entry], held: int | None = None
    ) -> None:
        """The first `held` time points, by default all, are read at once if they fit."""
        self.k, self.entries = k, tuple(entries)
        self.points, self.noise = source.points, source.noise
        self._channels = [
            (source.channel(kind, k), [entry[1:] for entry in group])
            for kind, group in groupby(entries, key=lambda entry: entry[0])
        ]
        self._square = self._lines = None
        points = self.points if held is None else held
        if 0 < len(entries) * points**2 <= HELD_ENTRIES:
            square = self.rectangle(np.arange(points + 1), np.arange(points))
            # Rows that are one longer start on the diagonal, and run over into zeros.
            self._lines = square.reshape(len(entries), points, points + 1)
            self._square = square

    def sampled_lines(self) -> np.ndarray:
        """The t' that are sampled in a sum over the window, whose cost would be quadratic."""
        return spread(
            self.points if self.points <= _ALL_LINES_UP_TO else _SAMPLED_LINES, 0, self.points
        )

    def rectangle(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """G(t, t') as (entries, starts, times), for indices inside the window."""
        if self._square is not None:
            return _take(self._square, starts, times)
        parts = [channel.rectangle(pairs, starts, times) for channel, pairs in self._channels]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """B(t', l) as (entries, starts, lags), for indices inside the window."""
        if self._lines is not None:
            return _take(self._lines, starts, lags)
        return np.concatenate([read_lines(c, pairs, starts, lags) for c, pairs in self._channels])


def _run(indices: np.ndarray) -> slice | np.ndarray:
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices


def _take(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return values[:, _run(first)][:, :, _run(second)]
