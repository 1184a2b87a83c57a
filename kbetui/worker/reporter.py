"""A rank's line to the outside: events go out from rank 0, and stop requests come in."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable
from dataclasses import replace

from kbesolver.parallel import Communicator
from kbetui.events import Event, Progress
from kbetui.jobs.folder import RUNNING, RunFolder
from kbetui.jobs.job import STOP_SIGNALS

_OWNER_CHECK_SECONDS = 1.0


class Stopped(Exception):
    """The run ends on request. `together` says that every rank knows."""

    def __init__(self, message: str, together: bool) -> None:
        super().__init__(message)
        self.together = together


class Reporter:
    def __init__(self, folder: RunFolder, comm: Communicator) -> None:
        self.folder, self.comm = folder, comm
        self.events: list[Event] = []
        self._zero = self._checked = time.monotonic()
        self._stop = False
        for number in STOP_SIGNALS:
            signal.signal(number, self._note_signal)

    def _note_signal(self, *_: object) -> None:
        self._stop = True

    def continue_after(self, events: list[Event]) -> None:
        self.events = events
        self._zero -= events[-1].time if events else 0

    def stamped(self, event: Event) -> Event:
        return replace(event, time=round(time.monotonic() - self._zero, 3))

    def emit(self, event: Event) -> None:
        if self.comm.rank == 0:
            self.events.append(self.stamped(event))
            self.folder.log(self.events[-1])

    def should_stop(self) -> bool:
        """On a signal, on request, or when the supervisor has gone."""
        if self.comm.rank == 0 and not self._stop:
            self._stop = self.folder.stop_requested()
            if time.monotonic() > self._checked + _OWNER_CHECK_SECONDS:
                self._checked = time.monotonic()
                self._stop |= not self.folder.is_mine() or self.folder.state() != RUNNING
        return self._stop

    def progress(self, stage: str) -> Callable[[float], None]:
        """A callback for work that the ranks do apart, after the solution has been saved."""
        shown = 0.0
        self.emit(Progress(stage, 0.0))

        def report(fraction: float) -> None:
            nonlocal shown
            if self.should_stop():
                raise Stopped(f"stopped while {stage}", together=False)
            if fraction >= shown + 0.02:
                shown = fraction
                self.emit(Progress(stage, round(fraction, 3)))

        return report
