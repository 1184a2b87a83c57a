"""A list to pick from, which is filtered as one types."""

from collections.abc import Sequence
from itertools import compress

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Vertical
from textual.fuzzy import Matcher
from textual.screen import ModalScreen
from textual.widgets import Input, OptionList
from textual.widgets.option_list import Option

from kbetui.common.wording import printable
from kbetui.tui.base import Command, Hints, Plain, hint

_MOST_SHOWN, _LONGEST_MATCHED = 200, 60  # entries, and letters of each


def matching(commands: Sequence[Command], query: str) -> list[Command]:
    """The commands that hold each word, and then those that hold the letters in order."""
    words, matcher = query.casefold().split(), Matcher("".join(query.split()))
    if not words:
        return list(commands)
    holds = [
        all(word in one.label.casefold() or f" {word}" in f" {one.words}" for word in words)
        for one in commands
    ]
    exact = list(compress(commands, holds))
    scores = {
        place: score / len(one.label) ** 0.5  # a chart comes before its views
        for place, one in enumerate(commands)
        if not holds[place] and (score := matcher.match(one.label[:_LONGEST_MATCHED]))
    }

    def closeness(one: Command) -> int:
        label = one.label.casefold()
        is_named = set(words) <= set(one.words.split())
        ends = 2 * label.startswith(words[0]) + label.endswith(words[-1]) + (label == words[0])
        return ends + 2 * is_named

    exact.sort(key=closeness, reverse=True)
    return exact + [commands[place] for place in sorted(scores, key=lambda place: -scores[place])]


class _List(OptionList, can_focus=False):
    """A list that leaves the keys to the line that filters it."""


class Picker(ModalScreen[None]):
    BINDINGS = [
        Binding("escape", "dismiss"),
        Binding("enter", "pick"),
        Binding("down,tab", "move(1)"),
        Binding("up,shift+tab", "move(-1)"),
        Binding("pagedown", "move(10)"),
        Binding("pageup", "move(-10)"),
    ]

    def __init__(self, title: str, commands: Sequence[Command], current: int = 0) -> None:
        super().__init__()
        self._title, self._commands, self._current = title, commands, current
        self._line, self._list = Input(placeholder="type to filter"), _List()
        self._line.cursor_blink = False
        self._shown: list[Command] = []
        self._filtered: str | None = None

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog"):
            yield Plain(self._title)
            yield self._line
            yield self._list
            yield Hints(Text("  ").join([hint("enter", "pick"), hint("esc", "go back")]))

    def on_mount(self) -> None:
        self.set_focus(self._line)
        self._filter()

    def on_input_changed(self) -> None:
        self._filter()

    def on_input_submitted(self) -> None:
        self.action_pick()

    def _filter(self) -> None:
        if self._filtered == (query := self._line.value):
            return
        self._filtered, self._shown = query, matching(self._commands, query)[:_MOST_SHOWN]
        lines = (
            Text.assemble(printable(one.label), (f"  {printable(one.remark)}", "dim"))
            for one in self._shown
        )
        self._list.set_options([*map(Option, lines)] or [Option("nothing matches", disabled=True)])
        self._list.highlighted = (0 if query else self._current) if self._shown else None

    def action_move(self, step: int) -> None:
        self._filter()
        if self._shown:
            self._list.highlighted = max((self._list.highlighted or 0) + step, 0)

    def action_pick(self) -> None:
        self._filter()
        if self._list.highlighted is not None and self.is_current:
            self.dismiss()
            self.app.call_later(self._shown[self._list.highlighted].run)

    def on_option_list_option_selected(self) -> None:
        self.action_pick()
