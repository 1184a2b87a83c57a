"""A chart in the experiment's units, for a model that declares them."""

from __future__ import annotations

from dataclasses import replace

from kbetui.charts.chart import Chart
from kbetui.common.units import FEMTOSECONDS, KELVIN, spoken
from kbetui.session import Session

_SIEMENS = 2.434134807e-4  # e^2 / hbar
# By an axis's label, or by the chart's `quantity`: its unit, and the factor to that.
_UNITS = {
    **dict.fromkeys(("t", "t'"), ("fs", FEMTOSECONDS)),
    **dict.fromkeys(("w", "E", "energy"), ("eV", 1)),
    **dict.fromkeys(("A", "A(k, w)", "I(k, w)", "A(w)", "I(w)"), ("1/eV", 1)),
    **dict.fromkeys(("j", "particles per time"), ("1/fs", 1 / FEMTOSECONDS)),
    "T": ("K", KELVIN),
    "Cartesian current": ("e angstrom/fs", 1 / FEMTOSECONDS),
    "conductivity per length": ("S cm", 1e-8 * _SIEMENS),
    "conductivity per area": ("mS", 1e3 * _SIEMENS),
    "conductivity per volume": ("S/cm", 1e8 * _SIEMENS),
}


def time_text(session: Session, time: float) -> str:
    return spoken(time, "time", 4) if session.has_units else f"{time:.6g}"


def temperature_text(session: Session, beta: float) -> str:
    return spoken(beta, "beta", 3) if session.has_units else f"{1 / beta:.3g}"


def _labelled(label: str, quantity: str = "") -> tuple[str, float]:
    unit, factor = _UNITS.get(quantity or label, ("", 1))
    return f"{label} ({unit})" if unit else label, factor


def in_units(chart: Chart) -> Chart:
    (x_label, x), (y_label, y) = _labelled(chart.x_label), _labelled(chart.y_label, chart.quantity)
    series = [
        replace(s, x=x * s.x, y=y * s.y, error=None if s.error is None else y * s.error)
        for s in chart.series
    ]
    if heat := chart.heat:
        outline = heat.outline and (x * heat.outline[0], heat.outline[1])
        label = _labelled(heat.label)[0]
        heat = replace(heat, label=label, x=x * heat.x, y=y * heat.y, outline=outline)
    if (table := chart.table) and table.header[-1] == "height":
        table = replace(table, rows=[[*row[:-1], y * row[-1]] for row in table.rows])
    y_range = chart.y_range
    return replace(
        chart,
        x_label=x_label,
        y_label=y_label,
        series=series,
        heat=heat,
        table=table,
        shade=chart.shade and (x * chart.shade[0], x * chart.shade[1], chart.shade[2]),
        mark=chart.mark and (x * chart.mark[0], chart.mark[1]),
        x_range=chart.x_range and (x * chart.x_range[0], x * chart.x_range[1]),
        y_range=y_range if heat or not y_range else (y * y_range[0], y * y_range[1]),
    )
