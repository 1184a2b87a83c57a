"""A widget that draws a chart, and sends only the lines that have changed."""

from __future__ import annotations

from textual.geometry import Region
from textual.strip import Strip
from textual.widget import Widget

from kbetui.charts.axes import Viewport
from kbetui.charts.chart import Chart
from kbetui.charts.terminal import render
from kbetui.tui.shell import shell_of


class ChartView(Widget):
    def __init__(self, id: str | None = None) -> None:
        super().__init__(id=id)
        self.chart: Chart | None = None
        self.viewport = Viewport()
        self._strips: list[Strip] = []

    def on_mount(self) -> None:
        self.app.theme_changed_signal.subscribe(self, lambda _: self._redraw())

    def on_resize(self) -> None:
        self._redraw()

    def show(self, chart: Chart | None, viewport: Viewport | None = None) -> None:
        self.chart, self.viewport = chart, viewport or self.viewport
        self._redraw()

    def _redraw(self) -> None:
        (width, height), before = self.size, self._strips
        self._strips = []
        if self.chart and width and height:
            text = render(self.chart, width, height, shell_of(self).look, self.viewport)
            self._strips = [
                Strip(line.render(self.app.console)) for line in text.split(allow_blank=True)
            ]
        for y in range(height):
            if before[y : y + 1] != self._strips[y : y + 1]:
                self.refresh(Region(0, y, width, 1))

    def render_line(self, y: int) -> Strip:
        strip = self._strips[y] if y < len(self._strips) else Strip([])
        return strip.adjust_cell_length(self.size.width).apply_style(self.rich_style)
