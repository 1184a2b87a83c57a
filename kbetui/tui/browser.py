"""Saved sessions and live runs."""

from __future__ import annotations

import asyncio
import os
from pathlib import Path

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.widgets import DataTable

from kbetui.common.text import user_path
from kbetui.common.wording import printable
from kbetui.errors import InputError
from kbetui.jobs import planning
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import Follower
from kbetui.jobs.job import Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.session import open_session
from kbetui.studies.listing import FOLDER, Entry, list_folder
from kbetui.tui.base import KeyBar, Page, Plain
from kbetui.tui.dialogs import Prompt
from kbetui.tui.live import LiveScreen
from kbetui.tui.replay import ReplayScreen
from kbetui.tui.results import ResultsScreen

_REFRESH_SECONDS = 3


class BrowserScreen(Page):
    help_topic = "sessions"
    BINDINGS = [
        Binding("space", "mark"),
        Binding("c", "compare"),
        Binding("r", "replay"),
        Binding("u", "resume"),
        Binding("o", "open_path"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.folder = planning.SESSIONS if planning.SESSIONS.is_dir() else Path()
        self.entries: list[Entry] = []
        self._loading = False
        self._marked: list[Path] = []
        self._table: DataTable[Text] = DataTable(id="sessions", cursor_type="row")

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield self._table
        yield Plain(id="details")
        yield KeyBar()

    def on_mount(self) -> None:
        keys = {
            "enter": "open",
            "space": "mark",
            "c": "compare",
            "r": "replay",
            "u": "resume",
            "o": "path",
            "esc": "back",
        }
        self.show_keys(keys)
        self.set_interval(
            _REFRESH_SECONDS,
            lambda: self._reload() if self.app.screen is self and not self._loading else None,
        )

    def on_screen_resume(self) -> None:
        self._reload()

    def on_resize(self) -> None:
        self._fill()

    def _reload(self) -> None:
        async def load() -> None:
            entries = await asyncio.to_thread(list_folder, self.folder)
            self._loading = False
            if entries != self.entries:
                current, self.entries = self._current(), entries
                self._fill(current.path if current else None)

        self._loading = True
        self.show_title(f"kbetui  sessions in {self.folder}")
        self.run_worker(load(), exclusive=True)

    def _fill(self, keep: Path | None = None) -> None:
        table, row = self._table, self._table.cursor_row
        table.clear(columns=True)
        name_width = max(min(self.size.width - 54, 70), 10)
        for label, width in (
            ("  name", name_width),
            ("state", 10),
            ("parameters", 19),
            ("error", 16),
        ):
            table.add_column(label, width=width)
        for entry in self.entries:
            name = printable(entry.path.name).replace("\n", "\\n") + "/" * (entry.state == FOLDER)
            if len(name) > name_width - 2:
                name = f"{name[: name_width - 12]}~{name[-9:]}"
            cells = (
                f"{'*' if entry.path in self._marked else ' '} {name}",
                entry.state,
                entry.parameters,
                entry.result,
            )
            table.add_row(*(Text(cell, no_wrap=True) for cell in cells))
        paths = [entry.path for entry in self.entries]
        table.move_cursor(row=paths.index(keep) if keep in paths else row)
        self.on_data_table_row_highlighted()

    def _current(self) -> Entry | None:
        row = self._table.cursor_row
        return self.entries[row] if 0 <= row < len(self.entries) else None

    def on_data_table_row_highlighted(self) -> None:
        entry, any_session = self._current(), any(e.state != FOLDER for e in self.entries)
        empty = (
            ""
            if any_session
            else "No sessions here yet. Press esc for the form, and r there to run one."
        )
        self.query_one("#details", Plain).show((entry.details if entry else "") or empty)

    def _open(self, path: Path) -> None:
        if path.is_dir():
            self.folder, self.entries = Path(os.path.normpath(path)), []
            self._fill()
            self._reload()
        elif RunFolder(path).owner():
            self.app.push_screen(LiveScreen(Follower(path)))
        else:
            self.app.push_screen(ResultsScreen([open_session(path)]))

    def on_data_table_row_selected(self) -> None:
        if entry := self._current():
            with self.reporting_errors():
                self._open(entry.path)

    def action_open_path(self) -> None:
        def open_later(path: Path) -> None:
            with self.reporting_errors():
                self._open(path)

        def accept(text: str) -> None:
            path = user_path(text)
            if not path.exists():
                raise InputError(f"{path}: no such file or folder")
            self.call_later(open_later, path)

        self.app.push_screen(Prompt("Open a session file or a folder", f"{self.folder}/", accept))

    def action_mark(self) -> None:
        if (entry := self._current()) and entry.state != FOLDER:
            (self._marked.remove if entry.path in self._marked else self._marked.append)(entry.path)
            self._fill()
            self._table.action_cursor_down()

    def action_compare(self) -> None:
        if len(self._marked) < 2:
            self.tell("Mark two or more sessions with space first.")
            return
        with self.reporting_errors():
            self.app.push_screen(ResultsScreen([open_session(path) for path in self._marked]))

    def action_replay(self) -> None:
        if (entry := self._current()) and entry.state != FOLDER:
            with self.reporting_errors(), open_session(entry.path) as session:
                self.app.push_screen(ReplayScreen(entry.path, session.events))

    def action_resume(self) -> None:
        if (entry := self._current()) and entry.state != FOLDER:
            with self.reporting_errors():
                if job := planning.plan_resume(entry.path, {}, Launch()):
                    self.app.push_screen(LiveScreen(run_detached(planning.reserve(job))))
                else:
                    self.tell("This session is complete.")
