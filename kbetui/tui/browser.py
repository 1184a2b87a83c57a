"""Saved sessions and live runs."""

import asyncio
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Container, VerticalScroll
from textual.widgets import DataTable, Input

from kbetui.charts.chart import Chart
from kbetui.charts.offer import in_overview
from kbetui.charts.selection import Selection
from kbetui.common.text import user_path
from kbetui.common.wording import plural
from kbetui.errors import InputError
from kbetui.jobs import planning
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import Follower
from kbetui.jobs.job import Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.session import open_session
from kbetui.storage.layout import COMPLETE
from kbetui.studies.listing import FOLDER, Entry, delete_session, list_folder, open_best
from kbetui.tui.base import KeyBar, Page, Plain
from kbetui.tui.chart_view import ChartView
from kbetui.tui.dialogs import Prompt, confirm
from kbetui.tui.live import LiveScreen
from kbetui.tui.replay import ReplayScreen
from kbetui.tui.results import ResultsScreen
from kbetui.tui.session_table import ORDERS, SessionTable

_REFRESH_SECONDS = 3
_KEYS = {
    "enter": "open",
    "/": "filter",
    "s": "sort",
    "space": "mark",
    "c": "compare",
    "r": "replay",
    "u": "resume",
    "n": "new run",
    "d": "delete",
    "o": "path",
}


def _preview(entry: Entry | None) -> Chart | None:
    """The bands of a complete session, or the spectrum of a single site."""
    if entry is None or entry.state != COMPLETE:
        return None
    with open_best(entry.path) as session:
        kind = in_overview(session)[0]
        return replace(kind.build(session, Selection()), title=kind.label, table=None)


def screen_for(path: Path) -> Page:
    """The screen of a live run, or of a saved session."""
    return (
        LiveScreen(Follower(path)) if RunFolder(path).owner() else ResultsScreen([open_best(path)])
    )


class BrowserScreen(Page):
    help_topic = "sessions"
    AUTO_FOCUS = "SessionTable"
    BINDINGS = [
        Binding("slash", "filter", "Filter the list"),
        Binding("s", "sort(1)", "Sort by the next column"),
        Binding("S", "sort(0)"),
        Binding("space", "mark", "Mark this session"),
        Binding("x", "clear_marks", "Clear the marks"),
        Binding("c", "compare", "Compare the marked sessions"),
        Binding("r", "replay", "Replay the run"),
        Binding("u", "resume", "Resume the run"),
        Binding("n", "new_run", "Start a new run from this one"),
        Binding("d,delete", "delete", "Delete"),
        Binding("o", "open_path", "Open a path"),
        Binding("down", "app.focus_next"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._table, self._filter = SessionTable(), Input(placeholder="filter", id="filter")
        self._table.folder = planning.SESSIONS if planning.SESSIONS.is_dir() else Path()
        self._filter.cursor_blink = self._filter.display = self._loading = False
        self._previewed: Entry | None = None

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield self._filter
        with Container(id="browser"):
            yield self._table
            with Container(id="selected"):
                yield VerticalScroll(Plain(), id="details", can_focus=False)
                yield ChartView()
        yield KeyBar()

    def on_mount(self) -> None:
        self.set_interval(
            _REFRESH_SECONDS,
            lambda: self._reload() if self.app.screen is self and not self._loading else None,
        )

    def on_screen_resume(self) -> None:
        self._reload()

    async def _load(self) -> None:
        entries = await asyncio.to_thread(list_folder, self._table.folder)
        self._loading = False
        if entries != self._table.entries:
            self._table.entries = entries
            self._refill()

    def _reload(self) -> None:
        self._loading = True
        self._show_selected()
        self.run_worker(self._load, exclusive=True)  # type: ignore[arg-type]

    def _refill(self) -> None:
        self._table.fill()
        self._show_selected()

    def _show_selected(self) -> None:
        table, entry = self._table, self._table.current
        count = sum(one.state != FOLDER for one in table.shown)
        marked = f"{len(table.marked)} marked, " * bool(table.marked)
        self.show_title(f"kbetui  {marked}{plural(count, 'session')} in {table.folder}")
        keys = _KEYS | ({"x": "clear marks"} if table.marked else {}) | {"esc": "back"}
        self.show_keys({"enter": "to the list", "esc": "clear"} if self._filter.has_focus else keys)
        empty = (
            "Nothing matches the filter."
            if table.wanted
            else "No sessions here yet. Press esc for the form, and r there to run one."
        )
        details = (
            f"{entry.path}\n{entry.details}" if entry and entry.details else empty * (not count)
        )
        box = self.query_one("#details Plain", Plain)
        box.set_class(bool(entry and entry.parameters), "-rows").show(details, layout=True)
        if entry != self._previewed:
            self._previewed = entry
            self.query_one(ChartView).request(partial(_preview, entry))

    def on_data_table_row_highlighted(self) -> None:
        self._show_selected()

    def on_descendant_focus(self) -> None:
        self._show_selected()

    def action_filter(self) -> None:
        self._filter.display = True
        self.set_focus(self._filter)

    def on_input_changed(self, event: Input.Changed) -> None:
        self._table.wanted = event.value
        self._refill()

    def on_input_submitted(self) -> None:
        self.set_focus(self._table)

    def action_back(self) -> None:
        if self._filter.display:
            self._filter.value, self._filter.display = "", False
            self.set_focus(self._table)
        else:
            super().action_back()

    def action_sort(self, step: int) -> None:
        names = list(ORDERS)
        self._table.sort_by(names[(names.index(self._table.order) + step) % len(names)])

    def on_data_table_header_selected(self, event: DataTable.HeaderSelected) -> None:
        self._table.sort_by(str(event.column_key.value))

    def _open(self, path: Path) -> None:
        with self.reporting_errors():
            if path.is_dir():
                self._table.folder, self._table.entries = Path(os.path.normpath(path)), []
                self._refill()
                self._reload()
            else:
                self.app.push_screen(screen_for(path))

    def on_data_table_row_selected(self) -> None:
        if entry := self._table.current:
            self._open(entry.path)

    def action_open_path(self) -> None:
        def accept(text: str) -> None:
            path = user_path(text)
            if not path.exists():
                raise InputError(f"{path}: no such file or folder")
            self.call_later(self._open, path)

        question = "Open a session file or a folder"
        self.app.push_screen(Prompt(question, f"{self._table.folder}/", accept, path=True))

    def _session_path(self) -> Path | None:
        entry = self._table.current
        return entry.path if entry and entry.state != FOLDER else None

    def action_mark(self) -> None:
        if path := self._session_path():
            marked = self._table.marked
            (marked.remove if path in marked else marked.append)(path)
            self._refill()
            self._table.action_cursor_down()

    def action_clear_marks(self) -> None:
        self._table.marked.clear()
        self._refill()

    def action_compare(self) -> None:
        if len(self._table.marked) < 2:
            self.tell("Mark two or more sessions with space first.")
            return
        with self.reporting_errors():
            self.app.push_screen(ResultsScreen([open_best(path) for path in self._table.marked]))

    def action_delete(self) -> None:
        def delete() -> None:
            for path in paths:
                with self.reporting_errors():
                    delete_session(path)
            self.action_clear_marks()
            self._reload()

        current = self._session_path()
        if paths := list(self._table.marked) or ([current] if current else []):
            names = [*map(str, paths[:8]), *[f"and {len(paths) - 8} more"] * (len(paths) > 8)]
            question = "\n".join([f"Delete {plural(len(paths), 'session')} for good?", *names])
            confirm(self, question, "delete", delete)

    def action_new_run(self) -> None:
        if path := self._session_path():
            with self.reporting_errors(), open_best(path) as session:
                self.workbench.new_run_like(session)

    def action_replay(self) -> None:
        if path := self._session_path():
            with self.reporting_errors(), open_session(path) as session:
                self.app.push_screen(ReplayScreen(path, session.events))

    def action_resume(self) -> None:
        if path := self._session_path():
            with self.reporting_errors():
                if job := planning.plan_resume(path, {}, Launch()):
                    self.app.push_screen(LiveScreen(run_detached(planning.reserve(job))))
                else:
                    self.tell("This session is complete.")
