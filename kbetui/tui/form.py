"""A page of fields that is checked on every key, and then starts a job."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal, VerticalScroll

from kbetui.common.limits import MAX_RANKS
from kbetui.config.schema import KEYS
from kbetui.config.values import Key
from kbetui.errors import KbetuiError
from kbetui.tui.base import KeyBar, Page, Plain, explain
from kbetui.tui.fields import Field

RANKS = Key(
    "run",
    "ranks",
    None,
    int,
    "MPI ranks. Auto takes up to 4, to spare a shared node.",
    1,
    MAX_RANKS,
)


def keys_of(*sections: str) -> list[Key]:
    return [key for key in KEYS.values() if key.section in sections]


class FormScreen(Page):
    """Subclasses give `check`, which describes the job or raises, and `start`."""

    help_topic = "form"
    BINDINGS = [
        Binding("r,f5,ctrl+r", "start", priority=True),
        Binding("down", "app.focus_next"),
        Binding("up", "app.focus_previous"),
        Binding("pagedown", "column(1)", priority=True),
        Binding("pageup", "column(-1)", priority=True),
    ]

    def __init__(self, columns: list[list[Key]], values: Mapping[str, Any]) -> None:
        super().__init__()
        self._columns = [
            [Field(key, key.format(values.get(key.path, key.default))) for key in column]
            for column in columns
        ]
        self.fields = {field.key.path: field for column in self._columns for field in column}

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        with Horizontal(id="columns"):
            for column in self._columns:
                with _Column(classes="column"):
                    for section, fields in groupby(column, key=lambda field: field.key.section):
                        yield Plain(section, id=f"section-{section}", classes="section")
                        yield from fields
        yield Plain(id="explanation")
        yield Plain(id="status")
        yield Horizontal(*self.previews(), id="preview")
        yield KeyBar()

    def previews(self) -> Iterator[Any]:
        return iter(())

    def on_mount(self) -> None:
        self.call_after_refresh(self.validate)

    def on_descendant_focus(self, event: events.DescendantFocus) -> None:
        if isinstance(field := event.widget.parent, Field):
            for other in self.fields.values():
                other.set_class(other is field, "-current")
            self.query_one("#explanation", Plain).show(f"{field.key.path}: {field.key.help}")

    def on_input_changed(self) -> None:
        self.validate()

    def on_choice_changed(self) -> None:
        self.validate()

    def on_input_submitted(self) -> None:
        self.focus_next()

    def action_column(self, direction: int) -> None:
        here = next(
            (
                i
                for i, fields in enumerate(self._columns)
                if any(f.has_focus_within for f in fields)
            ),
            0,
        )
        self._columns[(here + direction) % len(self._columns)][0].editor.focus()

    def config_values(self) -> dict[str, str]:
        return {
            path: field.value
            for path, field in self.fields.items()
            if path in KEYS and field.display
        }

    def parsed(self, path: str) -> Any:
        return self.fields[path].key.parse(self.fields[path].value)

    def check(self) -> tuple[str, list[str]]:
        """What the job will cost, and warnings."""
        raise NotImplementedError

    def start(self) -> None:
        raise NotImplementedError

    def validate(self) -> bool:
        try:
            cost, warnings = self.check()
        except KbetuiError as error:
            self._show_status(explain(error), "-error", getattr(error, "field", None))
            return False
        extra = f" (+{len(warnings) - 1} more)" if len(warnings) > 1 else ""
        text = f"{cost} Warning{extra}: {warnings[0]}" if warnings else f"{cost} Press r to start."
        self._show_status(text, "-warning" if warnings else "", None)
        return True

    def _show_status(self, text: str, style: str, invalid: str | None) -> None:
        status = self.query_one("#status", Plain)
        status.show(text)
        status.set_classes(style)
        for path, field in self.fields.items():
            field.set_class(path == invalid, "-invalid")

    def action_start(self) -> None:
        if not self.validate():
            for field in self.query(".-invalid").results():
                if isinstance(field, Field):
                    field.editor.focus()
            return
        try:
            self.start()
        except (KbetuiError, OSError) as error:
            self._show_status(explain(error), "-error", getattr(error, "field", None))


class _Column(VerticalScroll, can_focus=False, inherit_bindings=False):
    """Leaves the arrow keys to the form."""
