"""Where the results screen is: its pages as a menu or as tabs, and the selection."""

from collections.abc import Sequence
from typing import Literal

from rich.style import Style
from rich.text import Text
from textual import events
from textual.message import Message
from textual.widgets import OptionList
from textual.widgets.option_list import Option

from kbetui.charts.catalogue import ChartKind
from kbetui.charts.momenta import is_cluster
from kbetui.charts.selection import Selection
from kbetui.common.wording import printable
from kbetui.session import Session
from kbetui.tui.base import Hints, Plain, pressing
from kbetui.tui.shell import shell_of

ResultPage = ChartKind | Literal["Overview", "Summary"]


class Turned(Message):
    """A request to turn to the page with this number."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


def _label(page: ResultPage) -> str:
    return page if isinstance(page, str) else page.label


def _group(page: ResultPage) -> str:
    return "" if isinstance(page, str) else page.group


class Menu(OptionList, can_focus=False):
    _pages: Sequence[ResultPage] = ()

    def show(self, pages: Sequence[ResultPage], here: int) -> None:
        if list(map(_label, pages)) != list(map(_label, self._pages)):
            self._pages, options, group = pages, [], ""
            for number, page in enumerate(pages):
                if group != (group := _group(page)):
                    options += [Option(Text(), disabled=True)]
                    options += [Option(Text(group), disabled=True)] * bool(group)
                label = shell_of(self).look.spelt(_label(page))
                options.append(Option(Text(" " * bool(group) + label), id=str(number)))
            self.set_options(options)
        self.highlighted = self.get_option_index(str(here))

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self.post_message(Turned(int(event.option_id or 0)))


class Tabs(Plain):
    ALLOW_SELECT = False
    _here = 0

    def show_pages(self, pages: Sequence[ResultPage], here: int) -> None:
        self._here, line = (
            here,
            Text.assemble((f"{_group(pages[here]):<8}{here + 1:>2}/{len(pages)} ", "italic")),
        )
        for number in range(max(here - 1, 0), len(pages)):
            style = Style(bold=number == here, reverse=number == here, meta={"page": number})
            line.append(f" {shell_of(self).look.spelt(_label(pages[number]))} ", style)
        self.show(line)

    def on_click(self, event: events.Click) -> None:
        self.post_message(Turned(event.style.meta.get("page", self._here)))

    def on_mouse_scroll_down(self) -> None:
        self.post_message(Turned(self._here + 1))

    def on_mouse_scroll_up(self) -> None:
        self.post_message(Turned(self._here - 1))


class SelectionBar(Hints):
    """The selection's values. A click steps one, and the wheel steps it either way."""

    def show_selection(self, session: Session, selection: Selection, followed: str) -> None:
        """Show the selection, dimming what the page does not follow."""
        letters = (
            "k" * (not is_cluster(session)) + "ltc" + "".join(c for c in "whm" if c in followed)
        )
        values = (
            pressing(
                letter,
                shell_of(self).look.spelt(printable(selection.describe(session, letter))),
                "bold" if letter in followed else "dim",
            )
            for letter in letters
        )
        self.show(Text("   ").join([*values, pressing("g", "go to...", "underline")]))

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        if (key := event.style.meta.get("key", "g")) != "g":
            self.app.simulate_key(key)

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        if (key := event.style.meta.get("key", "g")) != "g":
            self.app.simulate_key(key.upper())
