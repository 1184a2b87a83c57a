"""The first lags of forgotten lines, as a few shapes in the lag with a weight for each line.

G changes slowly along the diagonal, so most new lines are sums of the shapes that are there.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.history.lowrank import leading_rows, truncate
from kbesolver.snapshot import Strip

_USUAL_GAIN = 4  # new shapes at one cut
_STILL_USED = 0.7  # share of the shapes, with which a strip goes on


class Strips:
    """The strips of one k. The newest grows until the lags change, or it pays to start afresh,
    without the shapes that only a transient needed."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype = dtype
        self._closed: list[Strip] = []
        self._start, self._weights = 0, list[np.ndarray]()
        self._shapes = np.zeros((0, 0, 0, 0, 0), complex)

    def _newest(self) -> Strip:
        rank = len(self._shapes)
        weights = [np.pad(part, [(0, 0), (0, rank - part.shape[1])]) for part in self._weights]
        return Strip(self._start, np.concatenate(weights), self._shapes.astype(self._dtype))

    def __iter__(self) -> Iterator[Strip]:
        yield from self._closed
        if self._weights:
            yield self._newest()

    @property
    def nbytes(self) -> int:
        closed = sum(strip.weights.nbytes + strip.shapes.nbytes for strip in self._closed)
        return closed + self._shapes.nbytes + sum(part.nbytes for part in self._weights)

    def load(self, strips: Iterable[Strip]) -> None:
        """The next lines begin a new strip."""
        self._closed = [Strip(start, *map(np.array, factors)) for start, *factors in strips]

    def _is_stale(self, end: int, added: int, tolerance: float) -> bool:
        """Asked each time that the weights have grown by as much as the shapes take."""
        lines, size = end - self._start, math.prod(self._shapes.shape[1:])
        if lines // size == (lines - added) // size:
            return False
        recent = self._newest().weights[-max(size // 2, added) :].astype(complex)
        return len(truncate(recent.T, tolerance)[1]) < _STILL_USED * len(self._shapes)

    def add(self, start: int, lines: np.ndarray, tolerance: float) -> None:
        """The lines from t' = `start` on, as (t', kind, lag, n, n)."""
        if self._shapes.shape[1:] != lines.shape[1:] or self._is_stale(
            start, len(lines), tolerance
        ):
            if self._weights:
                self._closed.append(self._newest())
            self._start, self._weights = start, []
            self._shapes = np.zeros((0, *lines.shape[1:]), complex)
        values = lines.reshape(len(lines), -1)
        exact = self._shapes.reshape(-1, values.shape[1])
        shapes = exact.astype(values.dtype, copy=False)
        weights = values @ shapes.conj().T
        values -= weights @ shapes
        more, new = leading_rows(values, tolerance, _USUAL_GAIN)
        if len(new):  # round-off has left some of the old shapes in them
            overlaps = (exact @ new.conj().T).conj().T
            space, mixing = np.linalg.qr((new - overlaps @ exact).T)
            weights, more = weights + more @ overlaps, more @ mixing.T
            self._shapes = np.concatenate([self._shapes, space.T.reshape(-1, *lines.shape[1:])])
        self._weights.append(np.concatenate([weights, more], axis=1, dtype=self._dtype))
