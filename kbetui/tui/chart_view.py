"""A widget that draws a chart, follows the mouse, and sends only the cells that have changed."""

import asyncio
from collections.abc import Callable

from textual import events
from textual.geometry import Region
from textual.reactive import var
from textual.strip import Strip
from textual.widget import Widget

from kbetui.charts.axes import Place, Viewport
from kbetui.charts.chart import Chart
from kbetui.charts.terminal import Drawing, draw
from kbetui.common.waiting import announcing_to
from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.base import explain
from kbetui.tui.shell import shell_of

_WHEEL_ZOOM = 1.5
_PATIENCE_SECONDS = 0.8  # for which the chart before may stay


def _changed_columns(before: Strip, after: Strip) -> range:
    if any(len(strip.text) != strip.cell_length for strip in (before, after)):
        return range(after.cell_length)
    old, new = ([(c, part.style) for part in strip for c in part.text] for strip in (before, after))
    changed = [x for x, cell in enumerate(new) if [cell] != old[x : x + 1]]
    return range(changed[0], changed[-1] + 1) if changed else range(0)


class ChartView(Widget):
    ALLOW_SELECT = False
    has_residual = var(False)

    def __init__(self, id: str | None = None, classes: str | None = None) -> None:
        super().__init__(id=id, classes=classes)
        self.chart: Chart | None = None
        self.viewport = Viewport()
        self._drawing: Drawing | None = None
        self._strips: list[Strip] = []
        self._wanted: Callable[[], Chart | None] = lambda: None
        self._wait, self._is_frame = "", False
        self._stale = asyncio.Event()
        self.is_current = True
        """Whether it shows the last chart that was requested."""

    def on_mount(self) -> None:
        self.app.theme_changed_signal.subscribe(self, lambda _: self._redraw())
        self.run_worker(self._keep_current())

    def on_resize(self) -> None:
        self._redraw()

    def request(self, build: Callable[[], Chart | None], is_frame: bool = False) -> None:
        """Shows the chart once it is built. Of the requests made meanwhile, the last counts.

        The wait is announced, unless it is for a frame of a film.
        """
        self._wanted, self._is_frame, self.is_current = build, is_frame, False
        self._stale.set()

    def _built(self, build: Callable[[], Chart | None]) -> Chart | None:
        with announcing_to(lambda text: setattr(self, "_wait", text)):
            return build()

    def _show_the_wait(self) -> None:
        if self.chart is None or not (self._is_frame or self.chart.note == self._wait):
            self.show(Chart("", note=self._wait))

    async def _keep_current(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            self._wait = "Working..."
            building = asyncio.wrap_future(shell_of(self).builder.submit(self._built, self._wanted))
            patience = self.set_interval(_PATIENCE_SECONDS, self._show_the_wait)
            try:
                chart = await building
            except (KbetuiError, MemoryError) as error:
                chart = Chart("No chart", note=printable(explain(error)) or "Out of memory.")
            patience.stop()
            self.show(chart)
            self.is_current = not self._stale.is_set()

    def show(self, chart: Chart | None, viewport: Viewport | None = None) -> None:
        self.chart, self.viewport = chart, viewport or self.viewport
        self.has_residual = chart is not None and chart.has_residual
        self._redraw()

    def _spot(self, event: events.MouseEvent) -> Place | None:
        offset = event.get_content_offset(self)
        return self._drawing.spot(*offset) if self._drawing and offset is not None else None

    def on_click(self, event: events.Click) -> None:
        if spot := self._spot(event):
            self.show(self.chart, self.viewport.pointing(spot))

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        self.show(self.chart, self.viewport.zoomed(_WHEEL_ZOOM, self._spot(event)))

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        self.show(self.chart, self.viewport.zoomed(1 / _WHEEL_ZOOM, self._spot(event)))

    def _redraw(self) -> None:
        (width, height), before = self.size, self._strips
        self._drawing, lines = None, []
        if self.chart and width and height:
            self._drawing = draw(self.chart, width, height, shell_of(self).look, self.viewport)
            lines = [
                list(line.render(self.app.console))
                for line in self._drawing.text.split(allow_blank=True)
            ]
        lines += [[]] * (height - len(lines))
        self._strips = [Strip(line).adjust_cell_length(width) for line in lines]
        for y, strip in enumerate(self._strips):
            if columns := _changed_columns(before[y] if y < len(before) else Strip([]), strip):
                self.refresh(Region(columns.start, y, len(columns), 1))

    def render_line(self, y: int) -> Strip:
        strip = self._strips[y] if y < len(self._strips) else Strip([])
        return strip.adjust_cell_length(self.size.width).apply_style(self.rich_style)
