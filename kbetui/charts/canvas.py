"""The one place that calls plotext, which aborts the process on NaN or far-off points."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np
import plotext
from rich.style import Style
from rich.text import Text

from kbetui.charts.axes import Range, thinned

_ESCAPE = re.compile(r"\x1b\[([\d;]*)m")
_PIECES = 40  # of a line with gaps; more are drawn as dots


@dataclass(frozen=True)
class Trace:
    x: np.ndarray
    y: np.ndarray
    marker: str
    colour: int  # one of the terminal's 16
    connected: bool


@lru_cache(maxsize=8192)
def _style(foreground: str, background: str) -> Style:
    return Style(color=foreground or None, bgcolor=background or None)


def _draw(
    figure: plotext.figure, trace: Trace, x_limits: Range, y_limits: Range, width: int
) -> None:
    x, y = np.asarray(trace.x, float), trace.y
    usable = np.isfinite(x) & np.isfinite(y) & (x >= x_limits[0]) & (x <= x_limits[1])
    indices = np.flatnonzero(usable)
    runs = np.split(indices, 1 + np.flatnonzero(np.diff(indices) > 1))
    connected = trace.connected and len(runs) <= _PIECES
    marker = plotext.marker(trace.marker, pixel=plotext.pixel(trace.colour))
    for run in runs if connected else [indices]:
        if len(run):
            xs, ys = x[run], y[run]
            if trace.connected or (len(run) > 1000 and (np.diff(xs) >= 0).all()):
                xs, ys = thinned(xs, ys, 2 * width)
            # plotext gets the unit square, where it has no trouble with the range either.
            xs = np.clip((xs - x_limits[0]) / (x_limits[1] - x_limits[0]), 1e-9, 1 - 1e-9)
            ys = np.clip((ys - y_limits[0]) / (y_limits[1] - y_limits[0]), 1e-9, 1 - 1e-9)
            signal = figure.signal(xs.tolist(), ys.tolist(), marker=marker).lines(connected)
            # Half of plotext's time goes on listing the colours in use, to pick none of them next.
            signal._get_unique_pixels = list
            figure.draw(signal)


def _one_a_row(places: list[float], labels: list[str], rows: int) -> tuple[list[float], list[str]]:
    """The tick nearest to each row's middle. plotext would write 0 over -2, and leave the sign."""
    nearest_last = sorted(range(len(places)), key=lambda n: -abs(places[n] * rows % 1 - 0.5))
    kept = sorted({int(places[n] * rows): n for n in nearest_last}.values())
    return [places[n] for n in kept], [labels[n] for n in kept]


class Canvas:
    """A framed plot as a grid of cells, on which heatmaps, shading and cursors can be painted."""

    def __init__(
        self,
        size: tuple[int, int],
        x_limits: Range,
        y_limits: Range,
        traces: list[Trace],
        ticks: Sequence[tuple[list[float], list[str]]],
    ) -> None:
        """`ticks` are the places and the labels, for x and for y."""
        self.x_limits, self.y_limits = x_limits, y_limits
        plotext.terminal.limit(False, False)
        figure = plotext.figure
        figure.clear()
        figure.plot_size(*size)
        figure.theme("colorless")
        for trace in traces:
            _draw(figure, trace, x_limits, y_limits, size[0])
        for axis, (low, high), (places, labels) in zip(
            "xy", (x_limits, y_limits), ticks, strict=True
        ):
            places = [min(max((place - low) / (high - low), 1e-9), 1 - 1e-9) for place in places]
            if axis == "y":
                places, labels = _one_a_row(places, labels, size[1] - 3)
            figure.ruler(axis).lim(0, 1).alignment(lim="edge").ticks(places, labels)
        self.cells = [
            self._parse(line) for line in figure.build().string().rstrip("\n").split("\n")
        ]
        frame = "".join(cell[0] for cell in self.cells[0])
        self.left = frame.find("┌") + 1
        self.columns, self.rows = frame.find("┐") - self.left, len(self.cells) - 3

    @staticmethod
    def _parse(line: str) -> list[list[str]]:
        pieces, cells = ["0", *_ESCAPE.split(line)], []
        for code, text in zip(pieces[::2], pieces[1::2], strict=True):
            colour = f"color({code[5:]})" if code.startswith("38;5;") else ""
            cells += [[character, colour, ""] for character in text]
        return cells

    def column(self, x: float) -> int:
        low, high = self.x_limits
        return min(
            int(np.floor((x - low) / (high - low) * self.columns)), self.columns - (x <= high)
        )

    def row(self, y: float) -> int:
        low, high = self.y_limits
        return min(int(np.floor((high - y) / (high - low) * self.rows)), self.rows - (y >= low))

    def paint(
        self,
        row: int,
        column: int,
        glyph: str | None,
        foreground: str = "",
        background: str | None = None,
        over: bool = True,
    ) -> None:
        """Set a cell's glyph, unless that is None. Without `over`, only an empty cell gets it."""
        if 0 <= row < self.rows and 0 <= column < self.columns:
            cell = self.cells[row + 1][self.left + column]
            if glyph is not None and (over or cell[0] in " ·"):
                cell[:2] = glyph, foreground
            if background is not None:
                cell[2] = background

    def label_frame(self, text: str) -> None:
        """Write a text at the right end of the frame's lower edge."""
        end = self.left + self.columns
        if len(text) < self.columns:
            self.cells[-2][end - len(text) : end] = [[character, "", ""] for character in text]

    def lines(self) -> list[Text]:
        return [
            Text.assemble(
                *(
                    ("".join(cell[0] for cell in run), _style(*colours))
                    for colours, run in groupby(line, key=lambda cell: (cell[1], cell[2]))
                )
            )
            for line in self.cells
        ]
