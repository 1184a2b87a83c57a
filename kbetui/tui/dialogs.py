"""Small modal questions."""

import asyncio
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from itertools import takewhile

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Vertical
from textual.dom import DOMNode
from textual.screen import ModalScreen
from textual.suggester import Suggester
from textual.widget import Widget
from textual.widgets import Input

from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.tui.base import Hints, Plain, explain, hint


class Question(ModalScreen[str | None]):
    """A dialog that is answered with one key; escape gives None."""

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


def completed(text: str) -> str:
    """A path as far as its files agree, with a slash after a folder."""
    head, name = os.path.split(text)
    with suppress(OSError, ValueError), os.scandir(os.path.expanduser(head) or ".") as entries:
        names = [e.name + "/" * e.is_dir() for e in entries if e.name.startswith(name)]
        shown = [one for one in names if name or not one.startswith(".")]
        agreed = takewhile(lambda letters: len(set(letters)) == 1, zip(*shown, strict=False))
        return os.path.join(head, "".join(letters[0] for letters in agreed) or name)
    return text


class _Paths(Suggester):
    async def get_suggestion(self, value: str) -> str | None:
        return printable(await asyncio.to_thread(completed, value))


class Prompt(ModalScreen[None]):
    """Asks for a line, and stays open with the reason if `accept` raises.

    Tab completes a `path`. If `accept` returns a future, the prompt says that it is waiting.
    """

    BINDINGS = [
        Binding("escape", "dismiss"),
        Binding("enter", "accept", priority=True),
        Binding("tab", "complete", priority=True),
        Binding("down", "app.focus_next", priority=True),
        Binding("up", "app.focus_previous", priority=True),
    ]

    def __init__(
        self,
        question: str,
        value: str,
        accept: Callable[[str], Future[None] | None],
        *options: Widget,
        path: bool = False,
    ) -> None:
        super().__init__()
        self._question, self._accept, self._options = question, accept, options
        self._is_path, self._busy = path, False
        paths = _Paths(use_cache=False, case_sensitive=True) if path else None
        self._line = Input(value, select_on_focus=not path, suggester=paths)
        self._line.cursor_blink = False

    def compose(self) -> ComposeResult:
        hints = [hint("enter", "accept"), *[hint("tab", "complete")] * self._is_path]
        with Vertical(classes="dialog"):
            yield Plain(self._question)
            yield self._line
            yield from self._options
            yield Plain(id="problem")
            yield Hints(Text("  ").join([*hints, hint("esc", "go back")]))

    def action_complete(self) -> None:
        if self._is_path and self._line.has_focus:
            self._line.value = completed(self._line.value)
            self._line.cursor_position = len(self._line.value)
        else:
            self.focus_next()

    def action_accept(self) -> None:
        self.run_worker(self._try())

    async def _try(self) -> None:
        if self._busy:
            return
        problem, self._busy = self.query_one("#problem", Plain), True
        try:
            if work := self._accept(self._line.value.strip()):
                problem.show("Working...", layout=True)
                await asyncio.wrap_future(work)
        except (KbetuiError, OSError) as error:
            problem.show(explain(error), layout=True)
            self._busy = False
        else:
            if self.is_current:
                self.dismiss()
