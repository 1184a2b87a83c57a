"""A chart as a data file, or as a figure for a paper."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kbetui.charts.axes import Range
from kbetui.charts.chart import Chart, Series
from kbetui.errors import InputError
from kbetui.exchange.drawing import FigureStyle, figure_of
from kbetui.storage.atomic import written_atomically

CHART_SUFFIXES = (".csv", ".npz", ".png", ".pdf", ".svg")


def write_csv(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            else cell
        )

    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        csv.writer(file).writerows(map(inert, row) for rows_ in ([header], rows) for row in rows_)


def _csv_rows(series: Series, banded: bool) -> Iterator[list[Any]]:
    errors = [None] * len(series.x) if series.error is None else series.error.tolist()
    for x, y, error in zip(series.x.tolist(), series.y.tolist(), errors, strict=True):
        yield [series.label, x, y, error] if banded else [series.label, x, y]


def _chart_table(chart: Chart) -> tuple[list[str], Iterable[Sequence[Any]]]:
    if heat := chart.heat:
        columns = (grid.ravel().tolist() for grid in (*np.meshgrid(heat.x, heat.y), heat.values))
        return [chart.x_label, chart.y_label, heat.label], zip(*columns, strict=True)
    if chart.table and all(series.points for series in chart.series):
        return chart.table.header, chart.table.rows
    banded = any(series.error is not None for series in chart.series)
    header = ["series", chart.x_label, chart.y_label, *(["error"] if banded else [])]
    return header, (row for series in chart.series for row in _csv_rows(series, banded))


def _write_chart_csv(chart: Chart, path: Path) -> None:
    """Write a chart's data. A warning ends the header, where no reader of rows trips over it."""
    header, rows = _chart_table(chart)
    if chart.momenta is not None:
        place, momenta = header.index("k"), chart.momenta.tolist()
        header = [*header, *(f"k{axis + 1}" for axis in range(len(momenta[0])))]
        rows = ([*row, *momenta[round(row[place])]] for row in rows)
    write_csv(path, [*header, *([f"warning: {chart.warning}"] if chart.warning else [])], rows)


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
            arrays |= {} if series.error is None else {f"error{index}": series.error}
    arrays |= {"warning": chart.warning} if chart.warning else {}
    arrays |= {} if chart.momenta is None else {"momenta": chart.momenta}
    if chart.table:
        arrays |= {"table": chart.table.rows, "table_header": chart.table.header}
        arrays |= {"table_labels": chart.table.labels} if chart.table.labels else {}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def export_chart(
    chart: Chart,
    path: Path,
    force: bool = False,
    x_range: Range | None = None,
    style: FigureStyle | None = None,
) -> None:
    """Write a chart in the format of the suffix. `x_range` zooms only a figure of curves."""
    suffix = path.suffix.casefold()
    if suffix not in CHART_SUFFIXES:
        raise InputError(f"{path}: a chart is written as one of {', '.join(CHART_SUFFIXES)}")
    if chart.is_empty:
        raise InputError(f"this chart is empty. {chart.note}")
    with written_atomically(path, force) as temporary:
        if suffix == ".csv":
            _write_chart_csv(chart, temporary)
        elif suffix == ".npz":
            _write_chart_npz(chart, temporary)
        else:
            figure_of(chart, x_range, style or FigureStyle()).savefig(temporary)
