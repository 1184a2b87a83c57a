"""What all screens share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich.text import Text
from textual.binding import Binding
from textual.screen import Screen
from textual.widgets import Static

from kbetui.charts.terminal import flow
from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.shell import Shell, shell_of


def explain(error: Exception) -> str:
    """A screen has no flags or keywords to offer."""
    return error.describe() if isinstance(error, KbetuiError) else str(error)


class Plain(Static):
    """Shows text as text, never as markup, and sends nothing unless it has changed."""

    def __init__(
        self, text: str | Text = "", id: str | None = None, classes: str | None = None
    ) -> None:
        self.text = text if isinstance(text, Text) else Text(printable(text))
        super().__init__(self.text, id=id, classes=classes, markup=False)

    def show(self, text: str | Text, layout: bool = False) -> None:
        text = text if isinstance(text, Text) else Text(printable(text))
        if text != self.text:
            self.text = text
            self.update(text, layout=layout)


class KeyBar(Plain):
    _keys: Mapping[str, str] = {}

    def show_keys(self, keys: Mapping[str, str]) -> None:
        self._keys = keys
        self.on_resize()

    def on_resize(self) -> None:
        items = [
            Text.assemble((key, "bold reverse"), f" {what}") for key, what in self._keys.items()
        ]
        if items:
            self.show(Text("\n").join(flow(items, self.app.size.width - 2)), layout=True)


class Page(Screen[None]):
    """A full screen with a title line and a key bar."""

    BINDINGS = [Binding("escape", "back")]
    help_topic = ""
    exit_code = 0  # of the program, if the user quits here

    @property
    def workbench(self) -> Shell:
        return shell_of(self)

    def show_title(self, text: str | Text) -> None:
        self.query_one(".title", Plain).show(text)

    def show_keys(self, keys: Mapping[str, str]) -> None:
        self.query_one(KeyBar).show_keys({**keys, "?": "help", "q": "quit"})

    def tell(self, message: str, error: bool = False) -> None:
        self.notify(printable(message), severity="error" if error else "information", markup=False)

    @contextmanager
    def reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except (KbetuiError, OSError) as error:
            self.tell(explain(error), error=True)

    def action_back(self) -> None:
        self.workbench.go_back()
