"""Where results go: plain lines, JSON lines, text charts, or the TUI."""

from __future__ import annotations

import json
import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from kbetui.charts.look import Look
from kbetui.common import wording
from kbetui.errors import InputError
from kbetui.events import Ended, Entered, Event, Progress, Started, Stepped, encode
from kbetui.session import Session
from kbetui.studies.summary import session_info, summary_text

if TYPE_CHECKING:
    from textual.screen import Screen

_MAIN_CHARTS = (
    "spectrum",
    "bands",
    "error",
    "singular-values",
    "c-l",
    "subdiagonal",
    "occupations",
)
_QUIET_SECONDS = 30


def say(text: str) -> None:
    """Print, but let no closed pipe or lost terminal end a run."""
    try:
        print(text, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Printer:
    """Plain lines for each tenth of a stage or half a minute; or every event as JSON.

    A step's line has only the readings that have changed. Each job's clock starts at 0.
    """

    def __init__(self, as_json: bool = False) -> None:
        self._as_json, self._zero = as_json, 0.0
        self._last: tuple[str, int, float] = ("", 0, 0.0)
        self._readings: list[str] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, Started):
            self._zero, self._readings = event.time, []
        if self._as_json:
            say(encode(event))
        elif self._is_news(event):
            say(
                f"[{max(event.time - self._zero, 0):7.1f} s] {wording.printable(self._text(event))}"
            )

    def _text(self, event: Event) -> str:
        if not isinstance(event, Stepped):
            return wording.describe(event)
        earlier, self._readings = self._readings, wording.readings(event)
        changed = [reading for reading in self._readings if reading not in earlier]
        return f"{wording.step(event)}  {', '.join(changed)}".rstrip()

    def _is_news(self, event: Event) -> bool:
        if isinstance(event, Entered):
            return False
        if not isinstance(event, Stepped | Progress):
            return not isinstance(event, Ended) or event.status == "complete"
        tenth = int(10 * event.fraction)
        if (event.stage, tenth) == self._last[:2] and event.time < self._last[2] + _QUIET_SECONDS:
            return False
        self._last = event.stage, tenth, event.time
        return True


def is_headless(arguments: Namespace) -> bool:
    flags = vars(arguments)
    asked = flags.get("headless") or flags.get("json") or flags.get("charts") is not None
    terminal = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()
    return bool(asked) or not terminal or os.environ.get("TERM") == "dumb"


def _look_flags(arguments: Namespace) -> dict[str, bool]:
    return {name: getattr(arguments, name, False) for name in ("ascii", "light")}


def check_chart_names(arguments: Namespace) -> None:
    """Refuse a misspelt chart before the run, not after it."""
    if arguments.charts not in (None, "", "all"):
        from kbetui.charts.catalogue import CHARTS

        known = [kind.name for kind in CHARTS]
        if unknown := [name for name in arguments.charts.split(",") if name not in known]:
            raise InputError(f"there is no chart {unknown[0]!r}; choose from {', '.join(known)}")


def print_charts(sessions: list[Session], arguments: Namespace) -> None:
    if arguments.charts is None:
        return
    from rich.console import Console

    from kbetui.charts.catalogue import available
    from kbetui.charts.selection import Selection
    from kbetui.charts.terminal import render
    from kbetui.studies.compare import build_chart

    check_chart_names(arguments)
    kinds = {kind.name: kind for kind in available(sessions)}
    defaults = {"": [name for name in _MAIN_CHARTS if name in kinds], "all": list(kinds)}
    selection = Selection.first(sessions[0]).with_values(sessions[0], getattr(arguments, "at", ()))
    console = Console(width=min(shutil.get_terminal_size().columns, 160))
    look = Look.detect(console.color_system, **_look_flags(arguments))
    for name in defaults.get(arguments.charts, arguments.charts.split(",")):
        if name in kinds:
            console.print(
                "",
                render(build_chart(kinds[name], sessions, selection), console.width, 24, look),
                sep="\n",
            )
        else:
            say(f"\nThe chart {name} does not apply here.")


def print_results(session: Session, arguments: Namespace) -> None:
    if arguments.json:
        say(json.dumps({"event": "summary", **session_info(session)}))
    else:
        say(f"\n{summary_text(session)}")
        print_charts([session], arguments)


def show(arguments: Namespace, screen: Callable[[], Screen[Any]] | None = None) -> int:
    """Run the TUI, with this screen on top of its home."""
    from kbetui.tui.app import run_app

    code, farewell = run_app(screen, **_look_flags(arguments))
    if farewell:
        say(wording.printable(farewell))
    return code
