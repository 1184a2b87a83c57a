"""One labelled line of a form."""

from __future__ import annotations

from collections.abc import Sequence

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal
from textual.message import Message
from textual.widget import Widget
from textual.widgets import Input, Label

from kbetui.config.values import Key

_COMMAND_LETTERS = "qrs?"


class Choice(Widget, can_focus=True):
    """Steps through a few words."""

    BINDINGS = [Binding("right,space,enter", "step(1)"), Binding("left", "step(-1)")]

    class Changed(Message):
        def __init__(self, choice: Choice) -> None:
            super().__init__()
            self.choice = choice

    def __init__(self, choices: Sequence[str], value: str) -> None:
        super().__init__()
        self._choices, self.value = list(choices), value

    def render(self) -> Text:
        return Text.assemble(self.value, (" <>" if self.has_focus else "", "dim"), no_wrap=True)

    def action_step(self, direction: int) -> None:
        self.value = self._choices[
            (self._choices.index(self.value) + direction) % len(self._choices)
        ]
        self.refresh()
        self.post_message(self.Changed(self))

    def on_click(self) -> None:
        self.action_step(1)


class NumberInput(Input):
    """Lets the letters that no number holds through, to act as commands."""

    def check_consume_key(self, key: str, character: str | None) -> bool:
        return super().check_consume_key(key, character) and str(character) not in _COMMAND_LETTERS


class Field(Horizontal):
    def __init__(self, key: Key, value: str) -> None:
        super().__init__(id=key.path.replace(".", "-"))
        self.key = key
        choices = ("false", "true") if key.kind is bool else key.choices
        self.editor: Choice | Input
        if choices:
            self.editor = Choice((key.unset, *choices) if key.default is None else choices, value)
        else:
            editor = Input if key.kind is str else NumberInput
            self.editor = editor(
                self._shown(value), placeholder=key.unset if key.default is None else ""
            )
            self.editor.cursor_blink = False  # an idle screen sends nothing

    def _shown(self, value: str) -> str:
        return "" if value == self.key.unset else value.removesuffix(".0")

    def compose(self) -> ComposeResult:
        yield Label(self.key.name)
        yield self.editor

    @property
    def value(self) -> str:
        return self.editor.value.strip()

    @value.setter
    def value(self, value: str) -> None:
        self.editor.value = value if isinstance(self.editor, Choice) else self._shown(value)
        self.editor.refresh()
