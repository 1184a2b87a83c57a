"""The framed part of a chart on a terminal: curves or a heatmap, in the colours that there are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbetui.charts.axes import Range, Viewport, heat_range, resampled, scaled, ticks, value_range
from kbetui.charts.canvas import Canvas, Trace
from kbetui.charts.chart import Chart, Heat, Series, widened
from kbetui.charts.look import Look

_COLOURS = (6, 1, 2, 5, 3, 4)
_LIGHT_COLOURS = (4, 1, 2, 5, 6, 3)
_MARKERS = "*ox+#%"
_RAMP, _SIGNED_RAMP = " .:-=+*#%@", "=-, .+#"
_VIRIDIS = (
    (68, 1, 84),
    (65, 68, 135),
    (42, 120, 142),
    (34, 168, 132),
    (122, 209, 81),
    (253, 231, 37),
)
_BLUE_TO_RED = (33, 102, 172), (146, 197, 222), (247, 247, 247), (244, 165, 130), (178, 24, 43)


def _blended(colours: Sequence[tuple[int, int, int]], count: int) -> list[str]:
    given, levels = np.linspace(0, 1, len(colours)), np.linspace(0, 1, count)
    channels = [np.interp(levels, given, channel) for channel in np.transpose(colours)]
    return ["#{:02x}{:02x}{:02x}".format(*map(round, one)) for one in np.transpose(channels)]


_SHADES, _SIGNED_SHADES = _blended(_VIRIDIS, 32), _blended(_BLUE_TO_RED, 31)
# Among 256 colours, the nearest to some of those shades is a grey. These avoid that.
_PALETTE_SHADES, _SIGNED_PALETTE_SHADES = (
    [f"color({n})" for n in numbers]
    for numbers in (
        (53, 54, 55, 25, 31, 37, 36, 35, 41, 77, 113, 148, 184, 226),
        (25, 32, 74, 117, 153, 231, 224, 216, 209, 167, 124),
    )
)
_GREY = "color(8)"


def pens(chart: Chart, look: Look) -> list[tuple[str, int]]:
    """The marker and colour of each curve. Without colour, the markers differ."""
    colours, chosen = _LIGHT_COLOURS if look.light else _COLOURS, []
    for index, series in enumerate(chart.series):
        fine = not look.ascii and not series.points and (look.colours or index == 0)
        marker = "braille" if fine and index < len(colours) else _MARKERS[(index + index // 6) % 6]
        chosen.append((marker, colours[index % len(colours)]))
    return chosen


def shades(look: Look, signed: bool = False) -> list[str]:
    """A heatmap's colours. None below 256 colours, where the glyphs of `ramp` give more levels."""
    if look.colours < 256 or look.ascii:
        return []
    if signed:
        return _SIGNED_SHADES if look.true_colour else _SIGNED_PALETTE_SHADES
    return _SHADES if look.true_colour else _PALETTE_SHADES


def ramp(heat: Heat) -> str:
    return _SIGNED_RAMP if heat.signed else _RAMP


def _canvas(
    chart: Chart,
    size: tuple[int, int],
    look: Look,
    limits: tuple[Range, Range],
    traces: list[Trace],
) -> Canvas:
    both = (
        ticks(limits[0], min(size[0] // 10, 10), False, chart.x_names),
        ticks(limits[1], min(size[1] // 2 - 1, 10), chart.log and not chart.heat, chart.y_names),
    )
    spelt = [
        (places, labels if axis == "site" else list(map(look.spelt, labels)))
        for (places, labels), axis in zip(both, (chart.x_label, chart.y_label), strict=True)
    ]
    return Canvas(size, *limits, traces, spelt)


def curves(chart: Chart, size: tuple[int, int], look: Look, view: Viewport) -> Canvas:
    low, high = x_limits = view.window(chart.x_extent())
    values = [scaled(series.y, chart.log) for series in chart.series]
    visible = [scaled(series.extremes(low, high), chart.log) for series in chart.series]
    y_limits = chart.y_range if view.span == 1 else None
    y_limits = y_limits or value_range(np.concatenate(visible), chart.log)
    traces = [
        Trace(series.x, y, marker, colour, not (series.points or series.dots))
        for series, y, (marker, colour) in zip(chart.series, values, pens(chart, look), strict=True)
    ]
    traces += [
        replace(trace, marker=_MARKERS[index % len(_MARKERS)], connected=False)
        for index, (series, trace) in enumerate(zip(chart.series, traces, strict=True))
        if series.markers
    ]
    canvas = _canvas(chart, size, look, (x_limits, y_limits), traces)
    if chart.shade:
        for column in range(
            max(canvas.column(chart.shade[0]), 0),
            min(canvas.column(chart.shade[1]) + 1, canvas.columns),
        ):
            for row in range(canvas.rows):
                if look.colours == 256:
                    canvas.paint(row, column, None, background=shade_colour(look))
                elif (row + column) % 2 == 0:
                    canvas.paint(row, column, "·", _GREY, over=False)
    for series, (_, colour) in zip(chart.series, pens(chart, look), strict=True):
        _paint_band(canvas, series, ":" if look.ascii else "░", f"color({colour})")
    return canvas


def _paint_band(canvas: Canvas, series: Series, glyph: str, colour: str) -> None:
    """Paint a curve's error band into empty cells, wherever it amounts to half a cell."""
    if series.error is None or canvas.columns < 1:
        return
    (left, right), (bottom, top) = canvas.x_limits, canvas.y_limits
    columns = np.floor((series.x - left) / (right - left) * canvas.columns)
    wide = (series.error > (top - bottom) / max(canvas.rows, 1) / 2) & np.isfinite(series.y)
    for column in range(canvas.columns):
        if (here := wide & (columns == column)).any():
            y, error = series.y[here], series.error[here]
            high, low = np.clip([(y + error).max(), (y - error).min()], bottom, top)
            for row in range(canvas.row(high), canvas.row(low) + 1):
                canvas.paint(row, column, glyph, colour, over=False)


def shade_colour(look: Look) -> str:
    return "#c6c6c6" if look.light else "#303030"


def cell_extent(axis: np.ndarray) -> Range:
    half = (axis[1] - axis[0]) / 2 if len(axis) > 1 else 0.5
    return widened(float(axis[0] - half), float(axis[-1] + half))


def heatmap(chart: Chart, heat: Heat, size: tuple[int, int], look: Look, view: Viewport) -> Canvas:
    x_limits, y_limits = view.window(cell_extent(heat.x)), view.window(cell_extent(heat.y), 1)
    canvas, colours = (
        _canvas(chart, size, look, (x_limits, y_limits), []),
        shades(look, heat.signed),
    )
    if canvas.columns < 1:
        return canvas
    values, (low, high) = scaled(heat.values, chart.log), heat_range(chart, heat)
    values = resampled(values, heat.y, y_limits, canvas.rows * (2 if colours else 1))[::-1]
    values = resampled(values.T, heat.x, x_limits, canvas.columns).T
    count = len(colours or ramp(heat))
    levels = (
        np.clip(np.nan_to_num((values - low) / (high - low)) * count, 0, count - 1)
        .astype(int)
        .tolist()
    )
    for column in np.flatnonzero(np.isfinite(values).any(axis=0)).tolist():
        for row in range(canvas.rows):
            if colours:
                upper, lower = levels[2 * row][column], levels[2 * row + 1][column]
                canvas.paint(row, column, "▀", colours[upper], colours[lower])
            else:
                canvas.paint(row, column, ramp(heat)[levels[row][column]])
    if heat.outline:
        top, right = canvas.row(heat.outline[0]), canvas.column(heat.outline[0])
        for column in range(min(right, canvas.columns)):
            canvas.paint(top, column, "─", overlay_colour(look))
        for row in range(max(top, 0), canvas.rows):
            canvas.paint(row, right, "┐" if row == top else "│", overlay_colour(look))
    return canvas


def overlay_colour(look: Look) -> str:
    return "#ffffff" if shades(look) else "color(1)"
