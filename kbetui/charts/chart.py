"""A chart as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Series:
    """NaN in `y` leaves a gap."""

    label: str
    x: np.ndarray
    y: np.ndarray
    points: bool = False  # separate markers, not a line


@dataclass(frozen=True)
class Heat:
    """`values` has the axes (y, x). `outline` frames the square in which x and y are below it."""

    label: str
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    outline: tuple[float, str] | None = None


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[float]]


@dataclass(frozen=True)
class Chart:
    """`log` applies to y, or to a heatmap's values. Without series or heat, `note` says why.

    `lead` is the series that stands for a session when several are overlaid, and `lead_name`
    what it shows, if the title does not say. `x_names` are named places, in place of numbers.
    """

    title: str
    x_label: str = ""
    y_label: str = ""
    series: list[Series] = field(default_factory=list)
    heat: Heat | None = None
    log: bool = False
    shade: tuple[float, float, str] | None = None
    mark: tuple[float, str] | None = None
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    note: str = ""
    table: Table | None = None
    lead: int = 0
    lead_name: str = ""
    x_names: tuple[tuple[float, str], ...] = ()

    @property
    def is_empty(self) -> bool:
        return self.heat is None and not any(np.isfinite(s.y).any() for s in self.series)

    def x_extent(self) -> tuple[float, float]:
        if self.x_range:
            return self.x_range
        axes = [self.heat.x] if self.heat else [s.x for s in self.series if len(s.x)]
        ends = [float(end) for axis in axes for end in (axis.min(), axis.max())]
        ends += [self.mark[0]] if self.mark else []
        ends += [self.shade[0]] if self.shade else []
        return widened(min(ends, default=0), max(ends, default=1))


def widened(low: float, high: float) -> tuple[float, float]:
    """A range that is wide enough to draw."""
    size = max(abs(low), abs(high))
    if high - low > 1e-12 * size and high - low > 1e-100:
        return low, high
    margin = 0.05 * size if size > 1e-90 else 1.0
    return low - margin, high + margin
