"""A chart as lines of styled text, for any size and any terminal."""

from __future__ import annotations

import textwrap

import numpy as np
from rich.text import Text

from kbetui.charts.axes import Range, Viewport, resampled, scaled, value_range
from kbetui.charts.canvas import Canvas, Trace
from kbetui.charts.chart import Chart, Heat, Table, widened
from kbetui.charts.look import Look, to_ascii

_SMALLEST = 24, 7
_COLOURS = (6, 1, 2, 5, 3, 4)
_LIGHT_COLOURS = (4, 1, 2, 5, 6, 3)
_MARKERS = "*ox+#%"
_RAMP = " .:-=+*#%@"
_VIRIDIS = np.array(
    [(68, 1, 84), (65, 68, 135), (42, 120, 142), (34, 168, 132), (122, 209, 81), (253, 231, 37)]
)
_SHADES = [
    "#{:02x}{:02x}{:02x}".format(
        *(round(np.interp(level, np.linspace(0, 1, 6), c)) for c in _VIRIDIS.T)
    )
    for level in np.linspace(0, 1, 32)
]
_GREY = "color(8)"


def _pens(chart: Chart, look: Look) -> list[tuple[str, int]]:
    """Without colour, curves differ by their markers."""
    colours, pens = _LIGHT_COLOURS if look.light else _COLOURS, []
    for index, series in enumerate(chart.series):
        fine = not look.ascii and not series.points and (look.colours or index == 0)
        marker = "braille" if fine and index < len(colours) else _MARKERS[(index + index // 6) % 6]
        pens.append((marker, colours[index % len(colours)]))
    return pens


def _at(extent: Range, fraction: float) -> float:
    return extent[0] + fraction * (extent[1] - extent[0])


def _curves(chart: Chart, size: tuple[int, int], look: Look, view: Viewport) -> Canvas:
    low, high = x_limits = view.window(chart.x_extent())
    values = [scaled(series.y, chart.log) for series in chart.series]
    visible = [y[(s.x >= low) & (s.x <= high)] for s, y in zip(chart.series, values, strict=True)]
    y_limits = chart.y_range if view.span == 1 else None
    y_limits = y_limits or value_range(np.concatenate(visible), chart.log)
    traces = [
        Trace(series.x, y, marker, colour, not series.points)
        for series, y, (marker, colour) in zip(
            chart.series, values, _pens(chart, look), strict=True
        )
    ]
    canvas = Canvas(size, x_limits, y_limits, chart.log, traces, chart.x_names)
    if chart.shade:
        for column in range(
            max(canvas.column(chart.shade[0]), 0),
            min(canvas.column(chart.shade[1]) + 1, canvas.columns),
        ):
            for row in range(canvas.rows):
                if look.colours == 256:
                    canvas.paint(row, column, None, background=_shade_colour(look))
                elif (row + column) % 2 == 0:
                    canvas.paint(row, column, "·", _GREY, over=False)
    return canvas


def _shade_colour(look: Look) -> str:
    return "#c6c6c6" if look.light else "#303030"


def _cell_extent(axis: np.ndarray) -> Range:
    half = (axis[1] - axis[0]) / 2 if len(axis) > 1 else 0.5
    return widened(float(axis[0] - half), float(axis[-1] + half))


def _blocks(look: Look) -> bool:
    """Sixteen colours give a colour map only four levels; a ramp of glyphs has ten."""
    return look.colours == 256 and not look.ascii


def _heatmap(chart: Chart, heat: Heat, size: tuple[int, int], look: Look, view: Viewport) -> Canvas:
    x_limits, y_limits = view.window(_cell_extent(heat.x)), view.window(_cell_extent(heat.y), 1)
    canvas = Canvas(size, x_limits, y_limits, False, [], chart.x_names)
    if canvas.columns < 1:
        return canvas
    values = scaled(heat.values, chart.log)
    low, high = value_range(values, chart.log)
    values = resampled(values, heat.y, y_limits, canvas.rows * (1 + _blocks(look)))[::-1]
    values = resampled(values.T, heat.x, x_limits, canvas.columns).T
    count = len(_SHADES if _blocks(look) else _RAMP)
    levels = (
        np.clip(np.nan_to_num((values - low) / (high - low)) * count, 0, count - 1)
        .astype(int)
        .tolist()
    )
    for row in range(canvas.rows):
        for column in range(canvas.columns):
            if _blocks(look):
                canvas.paint(
                    row,
                    column,
                    "▀",
                    _SHADES[levels[2 * row][column]],
                    _SHADES[levels[2 * row + 1][column]],
                )
            else:
                canvas.paint(row, column, _RAMP[levels[row][column]])
    if heat.outline:
        top, right = canvas.row(heat.outline[0]), canvas.column(heat.outline[0])
        for column in range(min(right, canvas.columns)):
            canvas.paint(top, column, "─", _overlay_colour(look))
        for row in range(max(top, 0), canvas.rows):
            canvas.paint(row, right, "┐" if row == top else "│", _overlay_colour(look))
    return canvas


def _overlay_colour(look: Look) -> str:
    return "#ffffff" if _blocks(look) else "color(1)"


def _number(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else "-"


def _readout(chart: Chart, view: Viewport) -> tuple[float, float | None, str]:
    """Where the cursor stands, snapped to the data, and what it reads there."""
    assert view.cursor is not None
    if heat := chart.heat:
        x, y = _at(_cell_extent(heat.x), view.cursor[0]), _at(_cell_extent(heat.y), view.cursor[1])
        i, j = np.abs(heat.x - x).argmin(), np.abs(heat.y - y).argmin()
        place = f"{chart.x_label}={heat.x[i]:.6g}  {chart.y_label}={heat.y[j]:.6g}"
        return x, y, f"{place}  {heat.label}={_number(heat.values[j, i])}"
    x = _at(chart.x_extent(), view.cursor[0])
    nearest = [(s, int(np.abs(s.x - x).argmin())) for s in chart.series if len(s.x)]
    snapped = min((float(s.x[i]) for s, i in nearest), key=lambda place: abs(place - x))
    there = [
        (s, i)
        for s, i in nearest
        if s.x[i] == snapped or (not s.points and s.x[0] <= snapped <= s.x[-1])
    ]
    values = "  ".join(f"{s.label}={_number(s.y[i])}" for s, i in there)
    return x, None, f"{chart.x_label}={snapped:.6g}  {values}"


def _legend(chart: Chart, look: Look) -> list[Text]:
    items = [Text(f"↑ {chart.y_label}{' (log)' * (chart.log and not chart.heat)}", "italic")]
    for series, (marker, colour) in zip(chart.series, _pens(chart, look), strict=True):
        if len(series.x):
            sample = "⠤⠤" if marker == "braille" else marker * (2 - series.points)
            items.append(Text.assemble((sample, f"color({colour})"), f" {series.label}"))
    if chart.heat:
        low, high = (
            10**v if chart.log else v
            for v in value_range(scaled(chart.heat.values, chart.log), chart.log)
        )
        bar = [("█", shade) for shade in _SHADES[::3]] if _blocks(look) else [f"[{_RAMP}]"]
        items.append(
            Text.assemble(
                f"{chart.heat.label}{' (log)' * chart.log} {low:.3g} ", *bar, f" {high:.3g}"
            )
        )
        if chart.heat.outline:
            items.append(Text(f"─┐ {chart.heat.outline[1]}"))
    if chart.shade:
        sample_text = ("  ", f"on {_shade_colour(look)}") if look.colours == 256 else "··"
        items.append(Text.assemble(sample_text, f" {chart.shade[2]}"))
    if chart.mark:
        items.append(Text(f"╎ {chart.mark[1]}"))
    return items


def flow(items: list[Text], width: int) -> list[Text]:
    """Lines that break only between items."""
    lines = [items[0]]
    for item in items[1:]:
        if lines[-1].cell_len + 2 + item.cell_len <= width:
            lines[-1] = Text("  ").join([lines[-1], item])
        else:
            lines.append(item)
    return lines


def _table_lines(table: Table, most: int) -> list[Text]:
    shown = table.rows[:most]
    more = f"  +{len(table.rows) - len(shown)} more" if len(table.rows) > len(shown) else ""
    header = Text("".join(f"{name:>13}" for name in table.header) + more, "italic")
    return (
        [header, *(Text("".join(f"{value:13.5g}" for value in row)) for row in shown)]
        if shown
        else []
    )


def _body(chart: Chart, width: int, height: int, look: Look, view: Viewport) -> list[Text]:
    if chart.is_empty:
        return [
            Text(line) for line in textwrap.wrap(chart.note or "There is nothing to draw.", width)
        ]
    above = flow(_legend(chart, look), width)[: max(height // 6, 1)]
    below = _table_lines(chart.table, height // 6) if chart.table else []
    cursor = _readout(chart, view) if view.cursor else None
    below += (
        [Text(cursor[2], "bold")]
        if cursor
        else [Text(line) for line in textwrap.wrap(chart.note, width)[:2]]
    )
    size = width, height - len(above) - len(below) - 1
    if size[0] < _SMALLEST[0] or size[1] < _SMALLEST[1] - 2:
        return [Text("Too small for a chart.")]
    canvas = (
        _heatmap(chart, chart.heat, size, look, view)
        if chart.heat
        else _curves(chart, size, look, view)
    )
    colour = _overlay_colour(look) if chart.heat else ""
    for row in range(canvas.rows):
        if chart.mark:
            canvas.paint(
                row, canvas.column(chart.mark[0]), "╎", colour, over=chart.heat is not None
            )
        if cursor and cursor[1] is None:
            canvas.paint(row, canvas.column(cursor[0]), "│", over=False)
    if cursor and cursor[1] is not None:
        canvas.paint(canvas.row(cursor[1]), canvas.column(cursor[0]), "X", "#ffffff", "#d70000")
    x_label = Text(
        " " * (canvas.left + (canvas.columns - len(chart.x_label)) // 2) + chart.x_label, "italic"
    )
    return [*above, *canvas.lines(), x_label, *below]


def render(chart: Chart, width: int, height: int, look: Look, view: Viewport | None = None) -> Text:
    """At most `height` lines of at most `width` cells."""
    width = max(width, 1)
    lines = [Text(chart.title, "bold"), *_body(chart, width, height - 1, look, view or Viewport())][
        :height
    ]
    for line in lines:
        line.truncate(width)
    text = Text("\n", no_wrap=True, overflow="crop").join(lines)
    if not look.colours:  # Textual would turn them into greys, some too dark to see
        text.spans = [span for span in text.spans if span.style in ("bold", "italic")]
    if look.ascii:
        text.plain = to_ascii(text.plain)
    return text
