"""Watching the grid of a sweep fill."""

import asyncio
import subprocess
import time
from pathlib import Path

from rich.table import Table
from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import VerticalScroll
from textual.widgets import Static

from kbetui.charts.trend import short_name
from kbetui.common.wording import printable
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import stop_run
from kbetui.jobs.liveness import QUEUED, RUNNING
from kbetui.storage.layout import COMPLETE
from kbetui.studies.listing import Entry, entry_of, open_best
from kbetui.studies.sweep import BETWEEN_POINTS, LOG, Point, typed_value
from kbetui.tui.base import KeyBar, Page, Plain, verdict_badge
from kbetui.tui.dialogs import confirm
from kbetui.tui.results import ResultsScreen

_POLL_SECONDS = 0.7
_CELL_WIDTH, _CAPTION_WIDTH = 17, 52


def _cell(entry: Entry) -> Text:
    if entry.state == COMPLETE:
        return verdict_badge(entry.result or entry.state, entry.verdict)
    if entry.state == RUNNING:
        return Text(entry.result or "starting", "bold")
    untouched = not (entry.path.exists() or RunFolder(entry.path).owner())
    return Text("·", "dim") if untouched else Text(entry.state)


def _grid(points: list[Point], entries: list[Entry], width: int) -> Table:
    """The sweep as a table. The last of several parameters runs across, if it fits."""
    paths = list(points[0].values)

    def named(point: Point, some: list[str]) -> str:
        words = (f"{short_name(p, paths)} = {typed_value(point.values[p])}" for p in some)
        return printable(", ".join(words))

    count = len({str(point.values[paths[-1]]) for point in points})
    fits = len(named(points[-1], paths[:-1])) + count * _CELL_WIDTH <= width
    count, down = (count, paths[:-1]) if len(paths) > 1 and fits else (1, paths)
    table = Table(box=None, show_header=count > 1)
    for title in ["", *(named(point, paths[-1:]) for point in points[:count])]:
        table.add_column(Text(title), no_wrap=True)
    physical = dict.fromkeys(entry.physical for entry in entries if entry.physical)
    table.caption = (
        Text(f"numerics alone; grid/approximation: {', '.join(physical)}") if physical else None
    )
    table.caption_justify, table.min_width = "left", min(_CAPTION_WIDTH, width)
    for first in range(0, len(points), count):
        table.add_row(Text(named(points[first], down)), *map(_cell, entries[first : first + count]))
    return table


class SweepScreen(Page):
    """A sweep's progress. `process` runs its points, unless they are queued or `attached` to."""

    help_topic = "sweep"
    BINDINGS = [
        Binding("c", "cancel", "Stop the sweep"),
        Binding("d", "back", "Leave the sweep running"),
        Binding("enter", "compare", "Compare the finished runs"),
    ]

    def __init__(
        self, points: list[Point], process: subprocess.Popen[bytes] | None, attached: bool = False
    ) -> None:
        super().__init__()
        self._patience = BETWEEN_POINTS * attached
        self._points, self._process = points, process
        self._entries: list[Entry] = []

    @property
    def _folder(self) -> Path:
        return self._points[0].path.parent

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield VerticalScroll(Static(), id="grid")
        yield Plain(id="state")
        yield KeyBar()

    def on_mount(self) -> None:
        self.show_keys({"enter": "compare", "c": "cancel", "d": "detach"})
        self.run_worker(self._follow())

    def _in(self, *states: str) -> list[Path]:
        return [entry.path for entry in self._entries if entry.state in states]

    async def _follow(self) -> None:
        last_seen = time.monotonic()
        while True:
            going = self._process is not None and self._process.poll() is None
            entries = await asyncio.to_thread(lambda: [entry_of(p.path) for p in self._points])
            if entries != self._entries:
                self._entries = entries
                self.query_one("#grid Static", Static).update(
                    _grid(self._points, entries, self.app.size.width - 4)
                )
                done = f"{len(self._in(COMPLETE))} of {len(entries)} done"
                self.show_title(f"kbetui  sweep: {done} in {self._folder}")
            followed = {folder.session for folder in self.workbench.followed}
            self.workbench.followed |= set(
                map(RunFolder, set(self._in(RUNNING, QUEUED)) - followed)
            )
            if going or self._in(RUNNING, QUEUED):
                last_seen = time.monotonic()
            elif time.monotonic() >= last_seen + self._patience:
                break
            await asyncio.sleep(_POLL_SECONDS)
        if len(self._in(COMPLETE)) < len(self._points):
            where = self._folder / LOG if self._process else f"the logs in {self._folder}"
            self.query_one("#state", Plain).show(f"Not all runs are complete; see {where}.", True)
        self.on_screen_resume()

    def on_screen_resume(self) -> None:
        if len(self._in(COMPLETE)) == len(self._points):
            self.app.call_later(self.action_compare)

    def action_compare(self) -> None:
        if not (paths := self._in(COMPLETE)):
            self.tell("No run is complete yet.")
        elif self.app.screen is self:
            with self.reporting_errors():
                self.app.switch_screen(ResultsScreen(list(map(open_best, paths)), first="trend"))

    def _stop(self) -> None:
        with self.reporting_errors():
            if self._process:
                self._process.terminate()  # on which its run saves and stops
            for path in [] if self._process else self._in(RUNNING, QUEUED):
                stop_run(path)

    def action_cancel(self) -> None:
        confirm(self, "Stop this sweep? Its runs can be resumed later.", "stop it", self._stop)
