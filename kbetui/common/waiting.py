"""How a long calculation outside any job tells its user about the wait."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from kbetui.common.wording import duration

_WORTH_SAYING = 5  # seconds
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
