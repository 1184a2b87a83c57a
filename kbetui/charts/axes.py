"""Ranges, ticks and the thinning of curves for a character grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kbetui.charts.chart import widened

Range = tuple[float, float]
_LARGEST = 1e100
_LOG_DECADES = 17


@dataclass(frozen=True)
class Viewport:
    """Zoom and cursor. Places are fractions of the whole chart, so they outlive a change of k."""

    span: float = 1.0
    centre: tuple[float, float] = (0.5, 0.5)
    cursor: tuple[float, float] | None = None

    def window(self, extent: Range, axis: int = 0) -> Range:
        begin = min(max(self.centre[axis] - self.span / 2, 0), 1 - self.span)
        size = extent[1] - extent[0]
        return extent[0] + size * begin, extent[0] + size * (begin + self.span)

    def zoomed(self, factor: float) -> Viewport:
        return replace(
            self, span=min(max(self.span / factor, 2**-12), 1), centre=self.cursor or self.centre
        )

    def moved(self, right: float, up: float) -> Viewport:
        """By fractions of the visible part; the view follows the cursor off its edge."""
        places, centre = [], []
        for axis, step in enumerate((right, up)):
            low, high = self.window((0, 1), axis)
            place = self.cursor[axis] + step * self.span if self.cursor else (low + high) / 2
            places.append(min(max(place, 0), 1))
            centre.append((low + high) / 2 + max(places[-1] - high, 0) + min(places[-1] - low, 0))
        return replace(self, cursor=(places[0], places[1]), centre=(centre[0], centre[1]))


def scaled(values: np.ndarray, log: bool) -> np.ndarray:
    """What is drawn: log10 if `log`, and NaN for all that cannot be."""
    with np.errstate(all="ignore"):
        sane = np.where(np.abs(values) < _LARGEST, values, np.nan)
        result = np.log10(sane) if log else sane
        return np.where(np.isfinite(result), result, np.nan)


def value_range(values: np.ndarray, log: bool) -> Range:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, 1.0
    low, high = float(finite.min()), float(finite.max())
    if not log and 0 < low < 0.05 * high:
        low = 0.0
    return widened(max(low, high - _LOG_DECADES) if log else low, high)


def ticks(limits: Range, most: int, log: bool = False) -> tuple[list[float], list[str]]:
    low, high = limits
    rough = (high - low) / max(most, 2)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    if log and high - low >= 2:
        step = max(step, 1)
    places = [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if len(places) < 2:
        places, step = [low, high], (high - low) / 10
    if log:
        return places, [
            f"1e{round(p)}" if step >= 1 and step % 1 == 0 else f"{10**p:.3g}" for p in places
        ]
    digits = math.floor(math.log10(max(abs(low), abs(high)))) - math.floor(math.log10(step)) + 1
    return places, [f"{place + 0.0:.{min(max(digits, 4), 14)}g}" for place in places]


def thinned(x: np.ndarray, y: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lowest and highest point of each column, so that no peak is lost."""
    size = len(x) // columns
    if size < 3:
        return x, y
    groups = y[: len(y) // size * size].reshape(-1, size)
    offsets = size * np.arange(len(groups))
    kept = [offsets + groups.argmin(axis=1), offsets + groups.argmax(axis=1), [0]]
    indices = np.unique(np.concatenate([*kept, np.arange(groups.size - 1, len(y))]))
    return x[indices], y[indices]


def resampled(values: np.ndarray, axis: np.ndarray, limits: Range, cells: int) -> np.ndarray:
    """Along the first axis: the largest value in each cell, or the nearest if it holds none."""
    edges = np.linspace(*limits, cells + 1)
    begins = np.searchsorted(axis, edges[:-1])
    ends = np.searchsorted(axis, edges[1:])
    nearest = np.abs(axis[:, None] - (edges[:-1] + edges[1:]) / 2).argmin(axis=0)
    return np.stack(
        [
            np.fmax.reduce(values[b:e]) if e > b else values[n]
            for b, e, n in zip(begins, ends, nearest, strict=True)
        ]
    )
