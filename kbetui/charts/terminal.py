"""A chart as lines of styled text, for any size and any terminal."""

import textwrap
from dataclasses import dataclass

import numpy as np
from rich.text import Text

from kbetui.charts.axes import Place, Viewport, at, heat_range
from kbetui.charts.canvas import Canvas
from kbetui.charts.chart import Chart, Heat, Series, Table
from kbetui.charts.look import Look, to_ascii
from kbetui.charts.notation import momentum_text
from kbetui.charts.plots import (
    cell_extent,
    curves,
    heatmap,
    overlay_colour,
    pens,
    ramp,
    shade_colour,
    shades,
)

_SMALLEST = 24, 5  # the columns and lines that a plot needs
_COMPACT_BELOW = 13  # lines; a lower chart gives its title, legend and notes one line in all


@dataclass(frozen=True)
class Drawing:
    """A drawn chart. `plot` is the inside of the frame, as left, top, columns and rows."""

    text: Text
    plot: tuple[int, int, int, int] | None

    def spot(self, x: int, y: int) -> Place | None:
        """A cell as fractions of the plot, from its lower left corner."""
        if self.plot is None:
            return None
        left, top, columns, rows = self.plot
        across, down = (x - left + 0.5) / columns, (y - top + 0.5) / rows
        return (across, 1 - down) if 0 < across < 1 and 0 < down < 1 else None


def _number(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else "-"


def _place(chart: Chart, label: str, value: float) -> str:
    if label == "k" and chart.momenta is not None:
        return f"k=({momentum_text(chart.momenta[round(value)])})"
    return f"{label}={value:.6g}"


def _readout(chart: Chart, view: Viewport, look: Look) -> tuple[float, float | None, str]:
    """Where the cursor stands, snapped to the data, and what it reads there."""
    assert view.cursor is not None
    if heat := chart.heat:
        x, y = at(cell_extent(heat.x), view.cursor[0]), at(cell_extent(heat.y), view.cursor[1])
        i, j = np.abs(heat.x - x).argmin(), np.abs(heat.y - y).argmin()
        place = (
            f"{_place(chart, chart.x_label, heat.x[i])}  {_place(chart, chart.y_label, heat.y[j])}"
        )
        return x, y, look.spelt(f"{place}  {heat.label}={_number(heat.values[j, i])}")
    x = at(chart.x_extent(), view.cursor[0])
    nearest = [(s, int(np.abs(s.x - x).argmin())) for s in chart.series if len(s.x)]
    snapped = min((float(s.x[i]) for s, i in nearest), key=lambda place: abs(place - x))
    there = [
        (s, i)
        for s, i in nearest
        if s.x[i] == snapped or (not s.points and s.x[0] <= snapped <= s.x[-1])
    ]
    values = "  ".join(f"{_label(s, look)}={_number(s.y[i])}" for s, i in there)
    return x, None, f"{look.spelt(_place(chart, chart.x_label, snapped))}  {values}"


def _label(series: Series, look: Look) -> str:
    return series.label if series.verbatim else look.spelt(series.label)


def _colour_bar(chart: Chart, heat: Heat, look: Look, compact: bool) -> Text:
    name, finite = look.spelt(heat.label), heat.values[np.isfinite(heat.values)]
    if not chart.y_range and finite.size and np.ptp(1e-6 * finite) <= 1e-12 * np.abs(finite).max():
        return Text(f"{name} = {finite[0]:.5g} everywhere")
    low, high = (10**v if chart.log else v for v in heat_range(chart, heat))
    colours = shades(look, heat.signed)
    bar = [("█", shade) for shade in colours[:: max(len(colours) // (5 if compact else 10), 1)]]
    name = "" if compact else f"{name}{' (log)' * chart.log} "
    return Text.assemble(f"{name}{low:.3g} ", *(bar or [(f"[{ramp(heat)}]", "")]), f" {high:.3g}")


def _legend(chart: Chart, look: Look, compact: bool) -> list[Text]:
    items = [
        Text(f"↑ {look.spelt(chart.y_label)}{' (log)' * (chart.log and not chart.heat)}", "italic")
    ]
    for series, (marker, colour) in zip(chart.series, pens(chart, look), strict=True):
        if len(series.x):
            sample = "⠤⠤" if marker == "braille" else marker * (2 - series.points)
            items.append(Text.assemble((sample, f"color({colour})"), f" {_label(series, look)}"))
    if chart.heat:
        items.append(_colour_bar(chart, chart.heat, look, compact))
        if chart.heat.outline:
            items.append(Text(f"─┐ {chart.heat.outline[1]}"))
    if chart.shade:
        sample_text = ("  ", f"on {shade_colour(look)}") if look.colours == 256 else "··"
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


def _cut(lines: list[Text], most: int) -> list[Text]:
    """A legend that has no room for all its curves says so."""
    if len(lines) > most and any(sample in line.plain for line in lines[most:] for sample in "⠤*"):
        lines[most - 1].append(" ...", "dim")
    return lines[:most]


def _table_lines(table: Table, most: int, look: Look) -> list[Text]:
    shown = table.rows[: max(most, len(set(table.labels)))]
    more = f"  +{len(table.rows) - len(shown)} more" if len(table.rows) > len(shown) else ""
    header = Text("".join(f"{look.spelt(name):>13}" for name in table.header) + more, "italic")
    rows = [
        Text("".join(f"{value:13.5g}" for value in row) + f"  {label}")
        for row, label in zip(shown, table.labels or [""] * len(shown), strict=False)
    ]
    return [header, *rows] if shown else []


def _mark(
    canvas: Canvas, chart: Chart, look: Look, cursor: tuple[float, float | None, str] | None
) -> None:
    colour = overlay_colour(look) if chart.heat else ""
    for row in range(canvas.rows):
        if chart.mark:
            canvas.paint(
                row, canvas.column(chart.mark[0]), "╎", colour, over=chart.heat is not None
            )
        if cursor and cursor[1] is None:
            canvas.paint(row, canvas.column(cursor[0]), "│", over=False)
    if cursor and cursor[1] is not None:
        canvas.paint(canvas.row(cursor[1]), canvas.column(cursor[0]), "X", "#ffffff", "#d70000")


def _lines(
    chart: Chart, width: int, height: int, look: Look, view: Viewport
) -> tuple[list[Text], tuple[int, int, int, int] | None]:
    title, compact = Text.assemble((look.spelt(chart.title), "bold")), height < _COMPACT_BELOW
    note = f"{chart.warning} {chart.note}".strip()
    note = note if any(s.verbatim for s in chart.series) else look.spelt(note)
    if compact and chart.warning:
        title.append(" (!)", "bold")
    if chart.is_empty:
        return [title, *map(Text, textwrap.wrap(note or "There is nothing to draw.", width))], None
    legend = _legend(chart, look, compact)
    cursor = _readout(chart, view, look) if view.cursor else None
    if compact:
        lines = 1 + (len(chart.series) > 1 and height > _SMALLEST[1] + 1)
        above, below = _cut(flow([title, *legend[len(chart.series) > 1 :]], width), lines), []
    else:
        above = [title, *_cut(flow(legend, width), max(height // 5, 1))]
        below = _table_lines(chart.table, (height - 1) // 6, look) if chart.table else []
    warned = 0 if compact else len(textwrap.wrap(chart.warning, width))  # which is never cut
    notes = list(map(Text, textwrap.wrap(note, width)[: 0 if compact else max(warned, 2)]))
    below += [*notes[:warned], Text(cursor[2], "bold")] if cursor else notes
    size = width, height - len(above) - len(below) - (not compact)
    if size[0] < _SMALLEST[0] or size[1] < _SMALLEST[1]:
        return [title, Text("Too small for a chart.")], None
    canvas = (
        heatmap(chart, chart.heat, size, look, view)
        if chart.heat
        else curves(chart, size, look, view)
    )
    _mark(canvas, chart, look, cursor)
    across = look.spelt(chart.x_label)
    if compact:
        canvas.label_frame(f" {across} ")
    else:
        below.insert(
            0, Text(" " * (canvas.left + (canvas.columns - len(across)) // 2) + across, "italic")
        )
    plot = canvas.left, len(above) + 1, max(canvas.columns, 1), canvas.rows
    return [*above, *canvas.lines(), *below], plot


def draw(
    chart: Chart, width: int, height: int, look: Look, view: Viewport | None = None
) -> Drawing:
    """The chart in at most `height` lines of at most `width` cells."""
    width = max(width, 1)
    lines, plot = _lines(chart.as_drawn(), width, height, look, view or Viewport())
    for line in lines:
        line.truncate(width)
    text = Text("\n", no_wrap=True, overflow="crop").join(lines[:height])
    if not look.colours:  # Textual would turn them into greys, some too dark to see
        text.spans = [span for span in text.spans if span.style in ("bold", "italic")]
    if look.ascii:
        text.plain = to_ascii(text.plain)
    return Drawing(text, plot)


def render(chart: Chart, width: int, height: int, look: Look, view: Viewport | None = None) -> Text:
    return draw(chart, width, height, look, view).text
