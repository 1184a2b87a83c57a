"""A chart drawn for print, with matplotlib."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kbetui.charts.axes import Range, heat_range, scaled, ticks, value_range
from kbetui.charts.chart import Chart, Heat, Names, quantity_of
from kbetui.charts.notation import typeset, verbatim
from kbetui.charts.units import MOMENTUM
from kbetui.config.values import argument
from kbetui.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = {"double": 178.0, "single": 86.0}  # millimetres
_VISIBLE_BAND = 5e-3  # share of the height
_MARGIN = 0.04
_LETTERS_AN_INCH = 19  # of a warning


@dataclass(frozen=True)
class FigureStyle:
    """A figure's `width`, in millimetres or one of `COLUMNS`, and its `unit` of energy."""

    width: str = "double"
    title: bool = True
    unit: str = "J"

    @property
    def inches(self) -> float:
        millimetres = COLUMNS.get(self.width.casefold()) or argument("width", self.width)
        if not 50 <= millimetres <= 600:
            raise InputError("must be single, double, or 50 to 600 millimetres", "width")
        return float(millimetres) / 25.4

    def label(self, text: str, names: Names = (), orbitals: Sequence[str] = ()) -> str:
        """An axis's label with its unit, which named momenta such as X and M do not need."""
        quantity = quantity_of(text)
        unit = quantity.natural_unit
        if not unit or (quantity == MOMENTUM and not any("pi" in name for _, name in names)):
            return typeset(text, orbitals)
        energy = f"${self.unit}$" if re.fullmatch("[A-Za-z]", self.unit) else verbatim(self.unit)
        return f"{typeset(text)} ({unit.format(J=energy)})"


def _number(text: str) -> str:
    digits, _, power = text.partition("e")
    if not power:
        return f"${digits}$"
    factor = "" if digits == "1" else digits + r"{\times}"
    return f"${factor}10^{{{int(power)}}}$"


def _set_ticks(
    axis: Any, limits: Range, most: int, log: bool, names: Names, sites: bool = False
) -> None:
    """Set ticks whose labels are the values, with no offset or factor beside the axis."""
    places, labels = ticks(limits, most, log, names)
    named = {name for _, name in names}
    spelt = typeset if not sites and any("pi" in name for name in named) else verbatim
    labels = [spelt(label) if label in named else _number(label) for label in labels]
    axis.set_ticks(np.power(10, places) if log else places, labels)
    axis.set_tick_params(which="minor", label1On=False, label2On=False)


def _padded(limits: Range) -> Range:
    margin = _MARGIN * (limits[1] - limits[0])
    return limits[0] - margin, limits[1] + margin


def _unscaled(limits: Range, log: bool) -> Range:
    return (10 ** limits[0], 10 ** limits[1]) if log else limits


def _draw_heat(axes: Any, chart: Chart, heat: Heat, style: FigureStyle) -> list[tuple[Any, str]]:
    from matplotlib.patches import Rectangle

    limits = heat_range(chart, heat)
    low, high = _unscaled(limits, chart.log)
    scale = {"norm": "log" if chart.log else "linear", "vmin": low, "vmax": high}
    scale["cmap"] = "RdBu_r" if heat.signed else "viridis"
    x, values = heat.x, heat.values
    if len(x) == 1:  # a cell's width comes from its neighbours, so a lone one would have none
        x, values = x[0] + np.array([-0.25, 0.25]), values.repeat(2, axis=1)
    mesh = axes.pcolormesh(x, heat.y, values, shading="nearest", rasterized=True, **scale)
    label = style.label(heat.label, orbitals=chart.orbital_names)
    bar = axes.figure.colorbar(mesh, label=label, pad=0.02)
    _set_ticks(bar.ax.yaxis, limits, 6, chart.log, ())
    if not heat.outline:
        return []
    corner, side = (heat.x[0], heat.y[0]), heat.outline[0] - heat.x[0]
    frame = Rectangle(corner, side, side, fill=False, edgecolor="red")
    return [(axes.add_patch(frame), heat.outline[1])]


def _draw_curves(axes: Any, chart: Chart, x_range: Range | None) -> list[tuple[Any, str]]:
    legend, bands, (left, right) = [], [], x_range or chart.x_extent()
    axes.set_yscale(
        "log" if chart.log else "linear", **({"nonpositive": "mask"} if chart.log else {})
    )
    visible = [series.extremes(left, right) for series in chart.series]
    limits = _padded(value_range(scaled(np.concatenate(visible), chart.log), chart.log))
    if chart.y_range and (left, right) == chart.x_extent():
        limits = chart.y_range
    axes.set(xlim=_padded((left, right)), ylim=_unscaled(limits, chart.log))
    for index, series in enumerate(chart.series):
        pen = "os^v"[index % 4] * (series.points or series.markers)
        pen += ("-", "--", "-.", ":")[index % 4] * (not series.points)
        if len(series.x):
            (line,) = axes.plot(series.x, series.y, pen, linewidth=1, markersize=3)
            label = series.label
            legend.append(
                (line, verbatim(label) if series.verbatim else typeset(label, chart.orbital_names))
            )
            if series.error is not None:
                edges = np.clip([series.y - series.error, series.y + series.error], *limits)
                style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                band = axes.fill_between(series.x, *edges, **style)
                if (edges[1] - edges[0]).max() > _VISIBLE_BAND * (limits[1] - limits[0]):
                    bands.append((band, "estimated error"))
    return legend + bands[:1]


def _draw(figure: Any, chart: Chart, x_range: Range | None, style: FigureStyle) -> None:
    axes, narrow, heat = figure.subplots(), style.inches < 5, chart.heat
    legend = _draw_heat(axes, chart, heat, style) if heat else _draw_curves(axes, chart, x_range)
    if chart.shade:
        legend.append((axes.axvspan(*chart.shade[:2], color="0.9", zorder=0), chart.shade[2]))
    if chart.mark:
        legend.append((axes.axvline(chart.mark[0], color="0.4", linestyle=":"), chart.mark[1]))
    log, y_limits = chart.log and not heat, axes.get_ylim()
    _set_ticks(
        axes.xaxis,
        axes.get_xlim(),
        6 if narrow else 10,
        False,
        chart.x_names,
        chart.x_label == "site",
    )
    _set_ticks(
        axes.yaxis,
        tuple(np.log10(y_limits)) if log else y_limits,
        7,
        log,
        chart.y_names,
        chart.y_label == "site",
    )
    axes.set_xlabel(style.label(chart.x_label, chart.x_names))
    axes.set_ylabel(style.label(chart.y_label, chart.y_names))
    axes.tick_params(direction="in", which="both", top=True, right=True)
    if style.title:
        figure.suptitle(
            typeset(chart.title, chart.orbital_names),
            fontsize="small" if narrow else "medium",
            wrap=True,
        )
    if chart.warning:
        letters = round(_LETTERS_AN_INCH * style.inches)
        text = textwrap.fill(f"Warning: {chart.warning}", letters)
        figure.supxlabel(verbatim(text), fontsize="x-small", color="firebrick")
    if len(legend) > (0 if heat else 1):
        axes.legend(*zip(*legend, strict=True), fontsize="small", edgecolor="none")


def figure_of(chart: Chart, x_range: Range | None, style: FigureStyle) -> Figure:
    try:
        from kbetui.exchange.journal_figure import JournalFigure
    except ImportError:
        raise InputError(
            "figures need matplotlib", hint="install kbetui's `plot` extra, or export .csv"
        ) from None
    if chart.is_empty:
        raise InputError(f"this chart is empty. {chart.note}")
    width = style.inches
    with JournalFigure.settings(9 if width < 5 else 11):
        size = width, width * (0.75 if width < 5 else 0.6)
        figure = JournalFigure(figsize=size, layout="constrained")
        _draw(figure, chart.as_drawn(), x_range, style)
    return figure
