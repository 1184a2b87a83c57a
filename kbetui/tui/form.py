"""A page of fields that is checked on every key, and then starts a job."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from textual import events
from textual.actions import SkipAction
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.widget import Widget
from textual.widgets import Collapsible, Input

from kbetui.common.limits import MAX_RANKS
from kbetui.config.values import Key
from kbetui.errors import KbetuiError
from kbetui.tui.base import KeyBar, Page, Plain, explain
from kbetui.tui.dialogs import confirm
from kbetui.tui.fields import Choice, Field, Panel
from kbetui.tui.panels import config_values

RANKS = Key(
    "run",
    "ranks",
    None,
    int,
    "MPI ranks. Auto takes up to 4, to spare a shared node.",
    low=1,
    high=MAX_RANKS,
    label="MPI ranks",
)


class Checked(NamedTuple):
    """A valid job: its cost in words, and the `question` to ask before it starts, if any."""

    cost: str
    warnings: list[str]
    start: Callable[[], None]
    question: str = ""


class FormScreen(Page):
    """A form. Subclasses give the `columns`, and `check`, which plans the job or raises."""

    help_topic = "form"
    BINDINGS = [
        Binding("r,f5,ctrl+r", "start", "Start", priority=True),
        Binding("down,tab", "app.focus_next", priority=True),
        Binding("up,shift+tab", "app.focus_previous", priority=True),
        Binding("enter", "enter", priority=True),
        Binding("pagedown", "panel(1)", priority=True),
        Binding("pageup", "panel(-1)", priority=True),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Field] = {}
        self._loaded: dict[str, str] = {}
        self._checked: dict[str, str] = {}
        self._kept: dict[str, str] = {}  # what a file or a started job holds

    def columns(self) -> Iterator[list[Widget]]:
        raise NotImplementedError

    def previews(self) -> Iterator[Widget]:
        return iter(())

    def check(self) -> Checked:
        raise NotImplementedError

    def keys(self) -> Mapping[str, str]:
        """A letter and its function key are one entry, as in "r F5"."""
        raise NotImplementedError

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        with Horizontal(id="body"):
            yield _Scroller(*(Vertical(*column, classes="column") for column in self.columns()))
            yield Vertical(*self.previews(), id="preview")
        yield Plain(id="explanation")
        yield Plain(id="status")
        yield KeyBar()

    def on_mount(self) -> None:
        self.take_fields()
        self._kept = self._texts()

    def take_fields(self) -> None:
        """Collect the fields, once they are mounted."""
        self.fields = {field.key.path: field for field in self.query(Field)}
        self._loaded = self._texts()
        self._checked = {}
        self.call_after_refresh(self._check_changes)

    def _texts(self) -> dict[str, str]:
        return {path: field.value for path, field in self.fields.items()}

    def note_kept(self, kept: bool = True) -> None:
        self._kept = self._texts() if kept else {}

    def unsaved(self) -> list[str]:
        """The paths of the fields that no file and no job holds."""
        return [path for path, text in self._texts().items() if text != self._kept.get(path)]

    @property
    def has_unsaved_edits(self) -> bool:
        return bool(self.unsaved())

    def action_back(self) -> None:
        confirm(
            self, "The form has edits.", "discard them", super().action_back, self.has_unsaved_edits
        )

    def on_descendant_focus(self, event: events.DescendantFocus) -> None:
        for field in self.fields.values():
            field.set_class(field is event.widget.parent, "-current")
        typing = isinstance(event.widget, Input)
        self.show_keys(
            {key.split()[-1 if typing else 0]: what for key, what in self.keys().items()}
        )
        self._explain()

    def _explain(self) -> None:
        """A value that its field cannot hold is shown whole, in place of the help."""
        text = "Enter or a click folds the settings in and out."
        if isinstance(field := self.focused and self.focused.parent, Field):
            too_long = len(field.value) >= field.editor.size.width > 0
            text = field.value if too_long else field.key.plain_help
            if isinstance(field.editor, Choice) and len(field.editor.choices) > 2:
                text += " Enter lists the choices."
            if field.meaning:
                text = f"{field.meaning} {text}"
            if field.key.section != "form":
                text = f"{field.key.path}: {text}"
        self.query_one("#explanation", Plain).show(text, layout=True)

    def _check_changes(self) -> None:
        """Check the form once, however many fields have changed."""
        if self._checked != (texts := self._texts()):
            self._checked = texts
            self.validate()
            self._explain()

    def on_input_changed(self) -> None:
        self._check_changes()

    def on_choice_changed(self) -> None:
        self._check_changes()

    def action_enter(self) -> None:
        if isinstance(self.focused, Choice):
            self.focused.list_choices()
        elif isinstance(self.focused, Input):
            self.focus_next()
        else:
            raise SkipAction

    def action_panel(self, direction: int) -> None:
        panels = [panel for panel in self.query(Panel) if panel.display]
        here = next((n for n, panel in enumerate(panels) if panel.has_focus_within), 0)
        self.set_focus(panels[(here + direction) % len(panels)].fields[0].editor)

    def config_values(self) -> dict[str, Any]:
        return config_values(self.fields, self._loaded)

    def parsed(self, path: str) -> Any:
        return self.fields[path].key.parse(self.fields[path].value)

    def validate(self) -> Checked | None:
        if not self.fields:
            return None
        try:
            cost, warnings, *_ = checked = self.check()
        except KbetuiError as error:
            self._show_status(explain(error), "-error", getattr(error, "field", None))
            return None
        extra = f" (+{len(warnings) - 1} more)" if len(warnings) > 1 else ""
        text = f"{cost} Warning{extra}: {warnings[0]}" if warnings else cost
        self._show_status(text, "-warning" if warnings else "", None)
        return checked

    def _show_status(self, text: str, style: str, invalid: str | None) -> None:
        status = self.query_one("#status", Plain)
        status.show(text, layout=True)
        status.set_classes(style)
        for path, field in self.fields.items():
            field.set_class(f"{invalid}.".startswith(f"{path}."), "-invalid")

    def go_to(self, field: Field) -> None:
        folded = [n for n in field.ancestors if isinstance(n, Collapsible) and n.collapsed]
        for node in folded:
            node.collapsed = False
        (self.call_after_refresh if folded else self.call_next)(field.editor.focus)

    def action_start(self) -> None:
        if not (checked := self.validate()):
            for field in self.query(".-invalid").results(Field):
                self.go_to(field)
            return
        start = partial(self._start, checked)
        confirm(self, checked.question, "start it", start, bool(checked.question))

    def _start(self, checked: Checked) -> None:
        try:
            checked.start()
        except (KbetuiError, OSError) as error:
            self._show_status(explain(error), "-error", getattr(error, "field", None))
        else:
            self.note_kept()


class _Scroller(VerticalScroll, can_focus=False, inherit_bindings=False):
    """Leaves the arrow keys to the form."""
