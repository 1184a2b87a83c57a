"""The quantities on the charts' axes, and a chart in the units that its model declares."""

from dataclasses import replace

from kbetui.charts.chart import AxisQuantity, Chart, Label, quantity_of
from kbetui.common.units import FEMTOSECONDS, KELVIN, spoken
from kbetui.session import Session

_SIEMENS = 2.434134807e-4  # e^2 / hbar
TIME = AxisQuantity(r"$\hbar$/{J}", "fs", FEMTOSECONDS)
RATE = AxisQuantity(r"{J}/$\hbar$", "1/fs", 1 / FEMTOSECONDS)
ENERGY, MOMENTUM = AxisQuantity("{J}", "eV"), AxisQuantity("1/$a$")
TEMPERATURE = AxisQuantity(r"{J}/$k_\mathrm{{B}}$", "K", KELVIN)
SPECTRAL_DENSITY = AxisQuantity(TIME.natural_unit, "1/eV")
CARTESIAN_CURRENT = RATE._replace(lab_unit="e angstrom/fs")
CONDUCTIVITY_PER = {
    "length": AxisQuantity("", "S cm", 1e-8 * _SIEMENS),
    "area": AxisQuantity("", "mS", 1e3 * _SIEMENS),
    "volume": AxisQuantity("", "S/cm", 1e8 * _SIEMENS),
}
NUMBER = AxisQuantity()
OF_OBSERVABLES = {"energy": ENERGY, "current": RATE, "lead_current": RATE}  # the others are numbers
T_AXIS, K_AXIS = Label.of("t", TIME), Label.of("k", MOMENTUM)
W_AXIS = Label.of("w", AxisQuantity(RATE.natural_unit, "eV"))


def time_text(session: Session, time: float) -> str:
    return spoken(time, "time", 4) if session.has_units else f"{time:.6g}"


def temperature_text(session: Session, beta: float) -> str:
    return spoken(beta, "beta", 3) if session.has_units else f"{1 / beta:.3g}"


def _labelled(label: str) -> tuple[str, float]:
    _, unit, factor = quantity_of(label)
    return f"{label} ({unit})" if unit else label, factor


def in_units(chart: Chart) -> Chart:
    (x_label, x), (y_label, y) = _labelled(chart.x_label), _labelled(chart.y_label)
    series = [
        replace(s, x=x * s.x, y=y * s.y, error=None if s.error is None else y * s.error)
        for s in chart.series
    ]
    if heat := chart.heat:
        outline = heat.outline and (x * heat.outline[0], heat.outline[1])
        label = _labelled(heat.label)[0]
        heat = replace(heat, label=label, x=x * heat.x, y=y * heat.y, outline=outline)
    if table := chart.table:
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
