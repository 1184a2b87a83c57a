"""Small modal questions."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Vertical
from textual.dom import DOMNode
from textual.screen import ModalScreen
from textual.widget import Widget
from textual.widgets import Input

from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.base import Hints, Plain, explain, hint


class Question(ModalScreen[str | None]):
    """Answered with one key; escape gives None."""

    def __init__(self, question: str, answers: Mapping[str, str]) -> None:
        super().__init__()
        self._question, self._answers = question, answers

    def compose(self) -> ComposeResult:
        lines = [Text.assemble((printable(self._question), "bold")), Text()]
        lines += [hint(*answer) for answer in {**self._answers, "esc": "go back"}.items()]
        yield Hints(Text("\n").join(lines), classes="dialog")

    def on_key(self, event: events.Key) -> None:
        event.stop()
        if self.is_current and (event.key in self._answers or event.key == "escape"):
            self.dismiss(event.key if event.key in self._answers else None)


def confirm(
    node: DOMNode, question: str, deed: str, then: Callable[[], object], needed: bool = True
) -> None:
    """Calls `then` once the user has agreed, or at once if that is not `needed`."""

    def answered(answer: str | None) -> None:
        if answer:
            then()

    if needed:
        node.app.push_screen(Question(question, {"y": deed}), answered)
    else:
        then()


class Prompt(ModalScreen[None]):
    """Asks for a line, and stays open with the reason if `accept` raises."""

    BINDINGS = [
        Binding("escape", "dismiss"),
        Binding("enter", "accept", priority=True),
        Binding("down", "app.focus_next"),
        Binding("up", "app.focus_previous"),
    ]

    def __init__(
        self, question: str, value: str, accept: Callable[[str], None], *options: Widget
    ) -> None:
        super().__init__()
        self._question, self._accept, self._options = question, accept, options
        self._line = Input(value, select_on_focus=False)
        self._line.cursor_blink = False

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog"):
            yield Plain(self._question)
            yield self._line
            yield from self._options
            yield Plain(id="problem")
            yield Hints(Text("  ").join([hint("enter", "accept"), hint("esc", "go back")]))

    def action_accept(self) -> None:
        try:
            self._accept(self._line.value.strip())
        except (KbetuiError, OSError) as error:
            self.query_one("#problem", Plain).show(explain(error), layout=True)
        else:
            self.dismiss()
