"""A chart as plain data."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

Names = tuple[tuple[float, str], ...]
_ROUND_OFF = 1e-16  # the least 1 - |c| that is drawn, as its scale is logarithmic
FINEST = 1e-5  # of the values; a scale that is finer would show only round-off
_NOISE = 1e-10  # of an observable that is 0
_LITTLE = 1e-3  # of an observable; a larger change is shown, however wide its band
_AROUND_A_CONSTANT = 0.1  # its share that the axis has to either side, and the share of its band


class AxisQuantity(NamedTuple):
    """`natural_unit` is in TeX, with {J} for the unit of energy. `factor` leads to `lab_unit`."""

    natural_unit: str = ""
    lab_unit: str = ""
    factor: float = 1

    @property
    def plain_unit(self) -> str:
        """The `natural_unit` without TeX."""
        return self.natural_unit.format(J="J").replace("$", "").replace("\\", "")


class Label(str):
    """An axis's label that states its quantity. Plain text labels an axis without a unit."""

    quantity: AxisQuantity

    @classmethod
    def of(cls, text: str, quantity: AxisQuantity) -> Label:
        label = cls(text)
        label.quantity = quantity
        return label


def quantity_of(label: str) -> AxisQuantity:
    return label.quantity if isinstance(label, Label) else AxisQuantity()


@dataclass(frozen=True)
class Series:
    """A curve. NaN in `y` leaves a gap, and `error` is half the width of a band around it."""

    label: str
    x: np.ndarray
    y: np.ndarray
    points: bool = False  # separate markers, not a line
    verbatim: bool = False  # the label is a user's text, and holds no symbols
    error: np.ndarray | None = None
    dots: bool = False  # as fine as a line, but not joined
    markers: bool = False  # on the points of a line

    @property
    def is_constant(self) -> bool:
        """Whether a curve with an error changes only by round-off, or a little and within that."""
        if self.error is None or len(self.y) < 2 or not np.isfinite([self.y, self.error]).all():
            return False
        size = np.abs(self.y).max()
        within = min(np.median(self.error), _LITTLE * max(size, _LITTLE))
        return bool(np.ptp(self.y) <= max(within, FINEST * size, _NOISE))

    def between(self, first: int, end: int | None) -> Series:
        error = None if self.error is None else self.error[first:end]
        return replace(self, x=self.x[first:end], y=self.y[first:end], error=error)

    def extremes(self, low: float, high: float) -> np.ndarray:
        """What a plot of these x should have room for. A wide band must not flatten the curve."""
        inside = (self.x >= low) & (self.x <= high) & np.isfinite(self.y)
        y = self.y[inside]
        if self.error is None or not len(y):
            return y
        error = np.minimum(self.error[inside], np.ptp(y) / 2)
        return np.concatenate([y - error, y + error])


def _constant_text(series: Series) -> str:
    """Its value, and its spread where that touches the digits that are shown."""
    value, spread = float(series.y.mean()), float(np.ptp(series.y))
    value = value if abs(value) > spread + _NOISE else 0
    is_rough = spread > max(10 * FINEST * abs(value), _NOISE)
    return f"{value:.4g}" + f" within {spread:.0e}" * is_rough


@dataclass(frozen=True)
class Heat:
    """A heatmap, with `values` as (y, x). `outline` frames the square of x and y below it.

    `signed` values are changes, whose colours part at 0.
    """

    label: str
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    outline: tuple[float, str] | None = None
    signed: bool = False


@dataclass(frozen=True)
class Table:
    """Numbers below a chart. The last column has the unit of the chart's y."""

    header: list[str]
    rows: list[list[float]]
    labels: list[str] = field(default_factory=list)  # of the rows, if several sessions share it


@dataclass(frozen=True)
class Chart:
    """`log` and `y_range` apply to y, or to a heatmap's values. If it is empty, `note` says why.

    `lead` is the series that stands for a session when several are overlaid, and `lead_name`
    what it shows, if the title does not say. `x_names` and `y_names` are named places, in place
    of numbers. Curves that should `coincide` have a `residual`. Values `near_one` are drawn as
    their distance from 1. The `warning` says why the data may mislead, and goes into every export.
    Where the axis "k" counts the points of a path, `momenta` has them, as (point, direction).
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
    x_names: Names = ()
    y_names: Names = ()
    coincide: bool = False
    near_one: bool = False
    warning: str = ""
    momenta: np.ndarray | None = None
    orbital_names: tuple[str, ...] = ()  # which its text may hold, and which are no symbols

    def warned(self, *warnings: str) -> Chart:
        new = [text for text in warnings if text not in self.warning]
        return replace(self, warning=" ".join([self.warning, *new]).strip())

    def _with_constants_named(self) -> Chart:
        """Where nothing else is drawn, they also get a scale on which they look constant."""
        constants = [series for series in self.series if series.is_constant]
        series = [
            replace(one, label=f"{one.label}: constant, {_constant_text(one)}")
            if one.is_constant
            else one
            for one in self.series
        ]
        if not constants or len(constants) < sum(one.error is not None for one in self.series):
            return replace(self, series=series)
        values = np.concatenate([one.y for one in self.series])
        error = max(float(np.max(one.error)) for one in constants if one.error is not None)
        size = float(np.nanmax(np.abs(values)))
        margin = max(
            _AROUND_A_CONSTANT * (size if size > error + _NOISE else 1), error / _AROUND_A_CONSTANT
        )
        limits = float(np.nanmin(values)) - margin, float(np.nanmax(values)) + margin
        return replace(self, series=series, y_range=limits)

    def as_drawn(self) -> Chart:
        if not self.near_one:
            return self if self.log else self._with_constants_named()
        series = [
            replace(s, y=np.maximum(1 - s.y, _ROUND_OFF), label=s.label.replace("|c|", "1 - |c|"))
            for s in self.series
        ]
        return replace(self, series=series, y_label=f"1 - {self.y_label}", log=True, near_one=False)

    @property
    def has_residual(self) -> bool:
        return self.coincide and len(self.series) > 1

    def residual(self) -> Chart:
        """The chart of each later curve less the first."""
        first, *others = self.series
        series = [
            replace(s, y=s.y - np.interp(s.x, first.x, first.y, np.nan, np.nan), error=None)
            for s in others
        ]
        largest = max(np.nan_to_num(np.abs(s.y)).max() for s in series)
        return replace(
            self,
            title=f"Residual. {self.title}",
            series=series,
            y_label=Label.of(f"difference in {self.y_label}", quantity_of(self.y_label)),
            y_range=None,
            table=None,
            note=f"Each curve less {first.label}. The largest difference is {largest:.1e}.",
        )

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
