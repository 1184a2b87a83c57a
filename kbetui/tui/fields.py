"""One labelled line of a form."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal, Vertical
from textual.message import Message
from textual.widget import Widget
from textual.widgets import Input, Label

from kbetui.common.text import parse_number
from kbetui.common.units import Measured, is_usual_unit, split_unit, spoken
from kbetui.common.wording import printable
from kbetui.config.values import Key
from kbetui.tui.base import Command
from kbetui.tui.picker import Picker

_COMMANDS = {"r": "f5", "question_mark": "f1"}


class Choice(Widget, can_focus=True):
    """Steps through a few words, or lists them."""

    BINDINGS = [Binding("right,space", "step(1)"), Binding("left", "step(-1)")]

    class Changed(Message):
        def __init__(self, choice: Choice) -> None:
            super().__init__()
            self.choice = choice

    def __init__(self, choices: Sequence[str], value: str) -> None:
        super().__init__()
        self.choices, self.value = list(choices), value

    def render(self) -> Text:
        return Text.assemble(printable(self.value), (" <>", "dim"), no_wrap=True)

    def action_step(self, direction: int) -> None:
        self._choose(self.choices[(self.choices.index(self.value) + direction) % len(self.choices)])

    def _choose(self, value: str) -> None:
        self.value = value
        self.refresh()
        self.post_message(self.Changed(self))

    def list_choices(self) -> None:
        """List the choices, or if there are two, take the other at once."""
        if len(self.choices) <= 2:
            self.action_step(1)
            return
        commands = [Command(choice, partial(self._choose, choice)) for choice in self.choices]
        title = getattr(self.parent, "label", "")
        self.app.push_screen(Picker(title, commands, self.choices.index(self.value)))

    def on_click(self) -> None:
        self.list_choices()


class NumberInput(Input):
    """An input in which r and ? are commands, as long as it holds a number or nothing."""

    def on_key(self, event: events.Key) -> None:
        last = re.split("[,:]", self.value)[-1]  # of a sweep's values
        parts = split_unit(last)
        is_number = parse_number(last) is not None or (parts and is_usual_unit(parts[1]))
        if event.key in _COMMANDS and ((is_number and not last.endswith(" ")) or not self.value):
            event.prevent_default().stop()
            self.app.simulate_key(_COMMANDS[event.key])


class Field(Horizontal):
    """A label and its editor. Free text gets a line of its own below the label."""

    def __init__(self, key: Key, value: Any, in_units: bool = False) -> None:
        is_free_text = key.kind is str and not key.choices and key.default is None
        super().__init__(classes="-text" if is_free_text else "")
        self.key = key
        self.editor = self._editor(key)
        self.label = key.label or key.name.capitalize()
        self.set_value(value, in_units)

    @staticmethod
    def _editor(key: Key) -> Choice | Input:
        if choices := ("no", "yes") if key.kind is bool else key.choices:
            return Choice(list(dict.fromkeys([key.unset] * (key.default is None) + [*choices])), "")
        placeholder = key.unset if key.default is None else ""
        editor = (
            Input(placeholder=placeholder)
            if key.kind in (str, tuple)
            else NumberInput(placeholder=placeholder)
        )
        editor.cursor_blink = False  # an idle screen sends nothing
        return editor

    def compose(self) -> ComposeResult:
        yield Label(Text(printable(self.label)))
        yield self.editor

    def on_click(self) -> None:
        self.editor.focus()

    @property
    def value(self) -> str:
        """The text as typed. A number shown in a unit keeps all its digits until it is edited."""
        text = self.editor.value.strip()
        return self._exact.get(text, text)

    @property
    def swept(self) -> dict[str, str]:
        """The values of each path that it sweeps, as `--vary` takes them.

        It may hold 1,2,3 or FIRST:LAST:COUNT, several lists, or a list with a range as an entry.
        """
        path, text = self.key.path, self.value
        if self.key.kind not in (int, float):
            return {}
        if re.match(r"[^\[]*[,:]|\[[^][]*\]\s*,", text):
            return {path: text}
        entries = text[1:-1].split(",") if re.fullmatch(r"\[[^][]*\]", text) else []
        return {f"{path}.{n}": one.strip() for n, one in enumerate(entries) if ":" in one}

    @property
    def unswept(self) -> str:
        """The `value`, with the first number of a range in that entry's place."""
        return re.sub(r":[^],]*", "", self.value) if self.value.startswith("[") else self.value

    @property
    def meaning(self) -> str:
        """What a plain number is in the model's units, if it has any."""
        number, quantity = parse_number(self.editor.value.strip()), self.key.quantity
        if number is None or not (self._in_units and quantity):
            return ""
        return f"Without a unit, this is {spoken(number, quantity)}."

    def set_value(self, value: Any, in_units: bool = False) -> None:
        self._in_units = in_units
        self._exact: dict[str, str] = {}
        if in_units and self.key.quantity and isinstance(value, float):
            shown = value.text if isinstance(value, Measured) else spoken(value, self.key.quantity)
            self._exact, value = {shown: repr(float(value))}, shown
        if self.key.kind is tuple:
            value = ", ".join(value) or "none"
        if value is None:
            value = self.key.unset if isinstance(self.editor, Choice) else ""
        text = ("no", "yes")[value] if isinstance(value, bool) else str(value)
        self.editor.value = re.sub(r"\.0\b", "", text) if isinstance(value, float | list) else text
        self.editor.refresh()


class Panel(Vertical):
    """Fields in a titled frame."""

    def __init__(self, title: str, *fields: Field) -> None:
        super().__init__(*fields)
        self.fields, self.border_title = fields, title
