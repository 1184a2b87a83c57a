"""Small modal questions."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Vertical
from textual.screen import ModalScreen
from textual.widgets import Input

from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.base import Plain, explain


class Question(ModalScreen[str | None]):
    """Answered with one key; escape gives None."""

    def __init__(self, question: str, answers: Mapping[str, str]) -> None:
        super().__init__()
        self._question, self._answers = question, answers

    def compose(self) -> ComposeResult:
        lines = [Text(printable(self._question), "bold"), Text()]
        for key, meaning in {**self._answers, "esc": "go back"}.items():
            lines.append(Text.assemble((f"{key:^3}", "bold reverse"), f" {meaning}"))
        yield Plain(Text("\n").join(lines), classes="dialog")

    def on_key(self, event: events.Key) -> None:
        event.stop()
        if self.is_current and (event.key in self._answers or event.key == "escape"):
            self.dismiss(event.key if event.key in self._answers else None)


class Prompt(ModalScreen[None]):
    """Asks for a line, and stays open with the reason if `accept` raises."""

    BINDINGS = [Binding("escape", "dismiss")]

    def __init__(self, question: str, value: str, accept: Callable[[str], None]) -> None:
        super().__init__()
        self._question, self._value, self._accept = question, value, accept

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog"):
            yield Plain(self._question)
            field = Input(self._value, select_on_focus=False)
            field.cursor_blink = False
            yield field
            yield Plain("enter accepts, esc goes back", id="problem")

    def on_input_submitted(self, event: Input.Submitted) -> None:
        event.stop()
        try:
            self._accept(event.value.strip())
        except (KbetuiError, OSError) as error:
            self.query_one("#problem", Plain).show(explain(error), layout=True)
        else:
            self.dismiss()
