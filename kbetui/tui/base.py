"""What all screens share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from rich.style import Style
from rich.text import Text
from textual import events
from textual.binding import Binding
from textual.screen import Screen
from textual.widgets import Input, Static

from kbetui.charts.terminal import flow
from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.shell import Shell, shell_of

_KEY_NAMES = {
    "esc": "escape",
    "pgup": "pageup",
    "pgdn": "pagedown",
    "+": "plus",
    "-": "minus",
    "?": "question_mark",
    "/": "slash",
    ":": "colon",
    **{f"F{number}": f"f{number}" for number in range(1, 11)},
}
_VERDICT_STYLES = {
    # Many terminals show a bold black as grey, and the title is bold.
    "reliable": "not bold black on bright_green",
    "rough": "not bold black on bright_yellow",
    "unreliable": "bright_white on red",
}


class Command(NamedTuple):
    """An entry of the palette. `run` may be async.

    The `remark` is shown but not searched, and the `words` are searched but not shown.
    """

    label: str
    run: Callable[[], object]
    remark: str = ""
    words: str = ""


def explain(error: Exception) -> str:
    """An error's text for a screen, which has no flags or keywords to offer."""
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


def pressing(key: str, text: str, style: str = "") -> Text:
    """Text that presses this key when it is clicked in a `Hints`."""
    return Text.assemble(
        (text, Style.parse(style) + Style.from_meta({"key": _KEY_NAMES.get(key, key)}))
    )


def hint(keys: str, meaning: str) -> Text:
    """A clickable key and its meaning. Of two keys, as in up/down, that presses the second."""
    each = keys.split("/") if len(keys) > 1 else [keys]
    caps = Text("/", "bold reverse").join(pressing(key, key, "bold reverse") for key in each)
    return Text.assemble(caps, pressing(each[-1], f" {meaning}"))


def verdict_badge(text: str, verdict: str) -> Text:
    return Text.assemble((f" {text} ", _VERDICT_STYLES.get(verdict, "")))


class Hints(Plain):
    ALLOW_SELECT = False

    def on_click(self, event: events.Click) -> None:
        if key := event.style.meta.get("key"):
            event.stop()
            self.app.simulate_key(key)


class KeyBar(Hints):
    _keys: Mapping[str, str] = {}

    def show_keys(self, keys: Mapping[str, str]) -> None:
        self._keys = keys
        self.on_resize()

    def on_resize(self) -> None:
        if items := [hint(*item) for item in self._keys.items()]:
            self.show(Text("\n").join(flow(items, self.app.size.width - 2)), layout=True)


class Page(Screen[None]):
    """A full screen with a title line and a key bar."""

    BINDINGS = [Binding("escape", "back")]
    help_topic = ""
    exit_code = 0  # of the program, if the user quits here

    @property
    def has_unsaved_edits(self) -> bool:
        return False

    @property
    def workbench(self) -> Shell:
        return shell_of(self)

    def commands(self) -> Iterator[Command]:
        """What the palette offers here, besides the keys that have a description."""
        return iter(())

    def show_title(self, text: str | Text) -> None:
        self.query_one(".title", Plain).show(text)

    def show_keys(self, keys: Mapping[str, str]) -> None:
        typing = isinstance(self.focused, Input)
        finding, helping, leaving = ("F8", "F1", "F10") if typing else (":", "?", "q")
        self.query_one(KeyBar).show_keys(
            {**keys, finding: "find", helping: "help", leaving: "quit"}
        )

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
