"""The browser's list: its columns, order, filter and marks."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich.text import Text
from textual.widgets import DataTable

from kbetui.common import wording
from kbetui.studies.listing import FOLDER, Entry

ORDERS: dict[str, Callable[[Entry], Any]] = {
    "date": lambda entry: -entry.written,
    "name": lambda entry: entry.path.name.casefold(),
    "numerics": lambda entry: entry.error,
    "size": lambda entry: -entry.size,
    "state": lambda entry: entry.state,
    "model": lambda entry: entry.parameters,
}
_WIDTHS = {"state": 10, "numerics": 19, "grid/approx": 11, "date": 11, "size": 7, "model": 19}
_LEAST_FOR_NAMES = 14  # the last columns give way to them
_COLOURS = {"reliable": "green", "rough": "yellow", "unreliable": "red"}


class SessionTable(DataTable[Text]):
    """The list of sessions. `shown` are the entries of its rows."""

    def __init__(self) -> None:
        super().__init__(cursor_type="row", cursor_foreground_priority="renderable")
        self.folder = Path()
        self.entries: list[Entry] = []
        self.shown: list[Entry] = []
        self.marked: list[Path] = []
        self.order, self.backwards, self.wanted = "date", False, ""

    @property
    def current(self) -> Entry | None:
        return self.shown[self.cursor_row] if 0 <= self.cursor_row < len(self.shown) else None

    def on_resize(self) -> None:
        self.fill()

    def sort_by(self, order: str) -> None:
        """Sort the rows. The same order again reverses them."""
        self.order, self.backwards = order, order == self.order and not self.backwards
        self.fill()

    def _title(self, entry: Entry) -> str:
        """An entry's name; for a run in another folder, its whole path."""
        name = entry.path.name if entry.path.parent == self.folder else entry.path
        return wording.printable(name).replace("\n", "\\n") + "/" * (entry.state == FOLDER)

    def _cells(self, entry: Entry, name_width: int) -> dict[str, Text]:
        name, dated = self._title(entry), math.isfinite(entry.written)
        if len(name) > name_width - 2:
            kept = (name_width - 3) // 2
            name = f"{name[: name_width - 3 - kept]}~{name[-kept:]}"
        return {
            "name": Text(f"{'*' if entry.path in self.marked else ' '} {name}"),
            "state": Text(entry.state),
            "numerics": Text.assemble((entry.result, _COLOURS.get(entry.verdict, ""))),
            "grid/approx": Text(entry.physical),
            "date": Text(
                time.strftime("%m-%d %H:%M", time.localtime(entry.written)) if dated else ""
            ),
            "size": Text(wording.size(entry.size) if dated else "", justify="right"),
            "model": Text(wording.printable(entry.parameters)),
        }

    def _matches(self, entry: Entry) -> bool:
        text = f"{self._title(entry)} {entry.state} {entry.parameters} {entry.result}".casefold()
        return all(word in text for word in self.wanted.casefold().split())

    def fill(self) -> None:
        """Make the rows anew. The cursor stays on its entry."""
        current, row, scrolled = self.current, self.cursor_row, self.scroll_y
        found = list(filter(self._matches, self.entries))
        files = [entry for entry in found if entry.state != FOLDER]
        files.sort(key=ORDERS[self.order], reverse=self.backwards)
        self.shown = files + [entry for entry in found if entry.state == FOLDER]
        widths = dict(_WIDTHS)
        while (
            room := self.size.width - sum(widths.values()) - 2 * len(widths) - 3
        ) < _LEAST_FOR_NAMES:
            if "date" not in widths:
                break
            widths.popitem()
        name_width = max(room, 10)
        widths = {"name": name_width, **widths}
        self.clear(columns=True)
        for name, width in widths.items():
            arrow = f" {'↑' if self.backwards else '↓'}" * (name == self.order)
            self.add_column("  " * (name == "name") + name + arrow, width=width, key=name)
        for entry in self.shown:
            self.add_row(*map(self._cells(entry, name_width).__getitem__, widths))
        paths = [entry.path for entry in self.shown]
        self.scroll_y = scrolled
        self.move_cursor(
            row=paths.index(current.path) if current and current.path in paths else row
        )
