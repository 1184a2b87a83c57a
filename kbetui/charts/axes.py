"""Ranges, ticks and the thinning of curves for a character grid."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from kbetui.charts.chart import FINEST, Chart, Heat, Names, widened

Range = tuple[float, float]
Place = tuple[float, float]
_LARGEST = 1e100  # from here on, a value stands for an overflow and is not drawn
_SMALLEST_CHANGE = 1e-10  # so that round-off does not fill the colours
_LOG_DECADES = 17  # the most that an axis spans: a double has no more digits


def at(extent: Range, fraction: float) -> float:
    return extent[0] + fraction * (extent[1] - extent[0])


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

    def _place(self, spot: Place) -> Place:
        return at(self.window((0, 1)), spot[0]), at(self.window((0, 1), 1), spot[1])

    def pointing(self, spot: Place) -> Viewport:
        """The view with its cursor at these fractions of the visible part."""
        return replace(self, cursor=self._place(spot))

    def zoomed(self, factor: float, spot: Place | None = None) -> Viewport:
        """The view zoomed around the cursor, or so that `spot` stays where it is."""
        span, centre = min(max(self.span / factor, 2**-12), 1), self.cursor or self.centre
        if spot:
            x, y = self._place(spot)
            centre = x + span * (0.5 - spot[0]), y + span * (0.5 - spot[1])
        return replace(self, span=span, centre=centre)

    def moved(self, right: float, up: float) -> Viewport:
        """The view with its cursor moved by fractions of it. It follows the cursor off its edge."""
        places, centre = [], []
        for axis, step in enumerate((right, up)):
            low, high = self.window((0, 1), axis)
            place = self.cursor[axis] + step * self.span if self.cursor else (low + high) / 2
            places.append(min(max(place, 0), 1))
            centre.append((low + high) / 2 + max(places[-1] - high, 0) + min(places[-1] - low, 0))
        return replace(self, cursor=(places[0], places[1]), centre=(centre[0], centre[1]))


def scaled(values: np.ndarray, log: bool) -> np.ndarray:
    """The values as drawn: log10 if `log`, and NaN for all that cannot be drawn."""
    with np.errstate(all="ignore"):
        sane = np.where(np.abs(values) < _LARGEST, values, np.nan)
        result = np.log10(sane) if log else sane
        return np.where(np.isfinite(result), result, np.nan)


def value_range(values: np.ndarray, log: bool) -> Range:
    finite = values[np.isfinite(values)]
    if not (finite.size and (log or finite.any())):
        return 0.0, 1.0
    low, high = float(finite.min()), float(finite.max())
    if log:
        return min(max(low, high - _LOG_DECADES), high - 0.1), high
    low = 0.0 if 0 < low < 0.05 * high else low
    lacking = max(FINEST * max(abs(low), abs(high)) - (high - low), 0)
    return widened(low - lacking / 2, high + lacking / 2)


def heat_range(chart: Chart, heat: Heat) -> Range:
    """Of its colours, as they are drawn."""
    if chart.y_range:
        return chart.y_range
    values = scaled(heat.values, chart.log)
    if heat.signed:
        largest = max(float(np.nan_to_num(np.abs(values)).max()), _SMALLEST_CHANGE)
        return -largest, largest
    return value_range(values, chart.log)


def _log_ticks(limits: Range, most: int) -> tuple[list[float], list[str]]:
    """Powers of ten; then 1, 2 and 5 times them; and in a narrow range any round numbers."""
    low, high = limits
    powers = range(math.ceil(low), math.floor(high) + 1)
    if len(powers) > 2 or (len(powers) == 2 and most < 4):
        powers = powers[:: -math.ceil(len(powers) / max(most, 2))][::-1]
        return list(map(float, powers)), [f"1e{power}" for power in powers]
    values = [m * 10.0**e for e in range(math.floor(low), math.floor(high) + 1) for m in (1, 2, 5)]
    values = [value for value in values if low <= math.log10(value) <= high]
    if len(values) < 2:
        values = ticks((10**low, 10**high), max(most, 4))[0]
    labels = [
        f"{v:.6g}" if -3 < low < 4 else re.sub(r"\.?0*e\+?(-?)0?", r"e\1", f"{v:.5e}")
        for v in values
    ]
    return list(map(math.log10, values)), labels


def ticks(
    limits: Range, most: int, log: bool = False, names: Names = ()
) -> tuple[list[float], list[str]]:
    """The places and labels of an axis's ticks: its `names`, if two or more are in sight."""
    low, high = limits
    if len(named := [name for name in names if low <= name[0] <= high]) > (len(names) > 1):
        return [name[0] for name in named], [name[1] for name in named]
    if log:
        return _log_ticks(limits, most)
    rough = (high - low) / max(most, 2)
    decade = 10.0 ** math.floor(math.log10(rough))
    steps = [decade * factor for factor in (10, 5, 2, 1, 0.5, 0.2)]
    wide_enough = sum(step >= rough for step in steps)
    for step in steps[wide_enough - 1 :]:
        places = [step * i for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if len(places) > 1:
            break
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
    """The largest value in each cell of the first axis, or the nearest if it holds none."""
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
