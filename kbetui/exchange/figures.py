"""A chart as a data file, or as a figure for a paper."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from kbetui.charts.axes import Range
from kbetui.charts.chart import Chart
from kbetui.errors import InputError
from kbetui.storage.atomic import written_atomically

CHART_SUFFIXES = (".csv", ".npz", ".png", ".pdf", ".svg")
_MATH = {
    "w": r"$\omega$",
    "k": "$k$",
    "t": "$t$",
    "t'": "$t'$",
    "l": r"$\ell$",
    "m1": "$m_1$",
    "m2": "$m_2$",
    "sigma": r"$\sigma$",
    "A(k, w)": r"$A(k,\omega)$",
    "I(k, w)": r"$I(k,\omega)$",
    "|P(w)|": r"$|P(\omega)|$",
    "|c|": "$|c|$",
    "n_c": "$n_c$",
    "n_v": "$n_v$",
    "|G|": "$|G|$",
}


def write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            else cell
        )

    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        csv.writer(file).writerows(map(inert, row) for rows_ in ([header], rows) for row in rows_)


def _write_chart_csv(chart: Chart, path: Path) -> None:
    if heat := chart.heat:
        cells = zip(
            *(grid.ravel().tolist() for grid in (*np.meshgrid(heat.x, heat.y), heat.values)),
            strict=True,
        )
        write_csv(path, [chart.x_label, chart.y_label, heat.label], cells)
    elif chart.table and all(series.points for series in chart.series):
        write_csv(path, chart.table.header, chart.table.rows)
    else:
        points = (
            (s.label, x, y)
            for s in chart.series
            for x, y in zip(s.x.tolist(), s.y.tolist(), strict=True)
        )
        write_csv(path, ["series", chart.x_label, chart.y_label], points)


def _write_chart_npz(chart: Chart, path: Path) -> None:
    arrays: dict[str, Any] = {
        "title": chart.title,
        "x_label": chart.x_label,
        "y_label": chart.y_label,
    }
    if chart.heat:
        arrays |= {"x": chart.heat.x, "y": chart.heat.y, "values": chart.heat.values}
    else:
        arrays["labels"] = [series.label for series in chart.series]
        for index, series in enumerate(chart.series):
            arrays |= {f"x{index}": series.x, f"y{index}": series.y}
    if chart.table:
        arrays |= {"table": chart.table.rows, "table_header": chart.table.header}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _label(text: str) -> str:
    if text in _MATH:
        return _MATH[text]
    text = re.sub(r"\bG([<>])([vc]{2}|\d+,\d+)", r"$G^{\1}_{\2}$", text.replace("$", r"\$"))
    return text.replace(" pi)", r"$\pi$)")


def _write_figure(chart: Chart, path: Path, x_range: Range | None) -> None:
    try:
        from matplotlib.figure import Figure
        from matplotlib.patches import Rectangle
    except ImportError:
        raise InputError(
            "figures need matplotlib", hint="install kbetui's `plot` extra, or export .csv"
        ) from None

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    legend: list[tuple[Any, str]] = []
    if heat := chart.heat:
        norm = "log" if chart.log and (heat.values > 0).any() else "linear"
        mesh = axes.pcolormesh(
            heat.x, heat.y, heat.values, norm=norm, shading="nearest", rasterized=True
        )
        figure.colorbar(mesh, label=_label(heat.label))
        if heat.outline:
            corner, side = (heat.x[0], heat.y[0]), heat.outline[0] - heat.x[0]
            frame = Rectangle(corner, side, side, fill=False, edgecolor="red")
            legend.append((axes.add_patch(frame), heat.outline[1]))
    for index, series in enumerate(chart.series):
        style = "os^v"[index % 4] if series.points else ("-", "--", "-.", ":")[index % 4]
        if len(series.x):
            legend.append(
                (axes.plot(series.x, series.y, style, linewidth=1.2, markersize=3)[0], series.label)
            )
    if chart.shade:
        legend.append((axes.axvspan(*chart.shade[:2], color="0.9", zorder=0), chart.shade[2]))
    if chart.mark:
        legend.append((axes.axvline(chart.mark[0], color="0.4", linestyle=":"), chart.mark[1]))
    if not heat:
        axes.set_xlim(*(x_range or chart.x_extent()))
        if chart.log and any((series.y > 0).any() for series in chart.series):
            axes.set_yscale("log")
    if chart.x_names:
        axes.set_xticks(
            [name[0] for name in chart.x_names], [_label(name[1]) for name in chart.x_names]
        )
    axes.set(xlabel=_label(chart.x_label), ylabel=_label(chart.y_label))
    axes.set_title(_label(chart.title), fontsize=10)
    axes.tick_params(direction="in", which="both", top=True, right=True)
    if len(legend) > (0 if heat else 1):
        axes.legend(
            [handle for handle, _ in legend], [_label(text) for _, text in legend], fontsize=9
        )
    figure.savefig(path, dpi=300)


def export_chart(
    chart: Chart, path: Path, force: bool = False, x_range: Range | None = None
) -> None:
    """The suffix picks the format. `x_range` zooms a figure of curves; data files hold it all."""
    suffix = path.suffix.casefold()
    if suffix not in CHART_SUFFIXES:
        raise InputError(f"{path}: a chart is written as one of {', '.join(CHART_SUFFIXES)}")
    if chart.is_empty:
        raise InputError(f"this chart is empty. {chart.note}")
    with written_atomically(path, force) as draft:
        if suffix == ".csv":
            _write_chart_csv(chart, draft)
        elif suffix == ".npz":
            _write_chart_npz(chart, draft)
        else:
            _write_figure(chart, draft, x_range)
