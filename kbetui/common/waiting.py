"""How a long call tells its user about the wait."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kbetui.common.wording import duration, printable
from kbetui.events import Entered, Event, Progress, Stepped

_WORTH_SAYING = 5  # seconds
_FIRST_SECONDS, _FRAME_SECONDS, _BAR = 1.0, 0.2, 20
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def announce(work: str, seconds: float) -> None:
    """Say how long some work will take, unless it is quick. That goes to stderr by default."""
    if seconds < _WORTH_SAYING:
        return
    text = f"{work} takes about {duration(seconds)}."
    if listener := _listener.get():
        listener(text)
    else:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def announcing_to(listener: Callable[[str], None]) -> Iterator[None]:
    """For the thread that enters it."""
    with _listener.set(listener):
        yield


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class ProgressLine:
    """A job's progress on one line of stderr, which is written over, and cleared at the end."""

    def __init__(self, label: str) -> None:
        self._label, self._length, self._due = label, 0, time.monotonic() + _FIRST_SECONDS

    def _write(self, text: str) -> None:
        print(f"\r{text:{self._length}}\r{text}", end="", file=sys.stderr, flush=True)
        self._length = len(text)

    def __call__(self, event: Event) -> None:
        if not isinstance(event, Stepped | Progress | Entered) or time.monotonic() < self._due:
            return
        text = event.stage
        if not isinstance(event, Entered):
            text += f" [{'#' * int(_BAR * event.fraction):{_BAR}}] {event.fraction:.0%}"
        if isinstance(event, Stepped):
            text += f", {duration(event.eta)} left"
        self._write(f"{text}  {printable(self._label)}"[: shutil.get_terminal_size().columns - 1])
        self._due = time.monotonic() + _FRAME_SECONDS

    def clear(self) -> None:
        if self._length:
            self._write("")
