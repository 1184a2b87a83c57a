"""A rank's line to the outside: events go out from rank 0, and stop requests come in."""

import signal
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import psutil

from kbesolver.parallel import Communicator, gathered
from kbetui.events import Entered, Event, Progress, Stage
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import STOP_SIGNALS
from kbetui.jobs.liveness import RUNNING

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
        self._stop, self._others_memory = False, 0
        self.cause = ""
        """The cause of a stop that nobody has asked for, as the end of a sentence."""
        self._stage: Stage = "start"
        self._process = psutil.Process()
        for number in STOP_SIGNALS:
            signal.signal(number, self._note_signal)

    def _note_signal(self, *_: object) -> None:
        self._stop = True

    def continue_after(self, events: list[Event]) -> None:
        self.events = events
        self._zero -= events[-1].time if events else 0

    def stamped(self, event: Event) -> Event:
        memory = self._others_memory + self._process.memory_info().rss
        return replace(event, time=round(time.monotonic() - self._zero, 3), memory=memory)

    def measure_memory(self) -> None:
        """Note the RAM that the other ranks hold. Collective."""
        own = np.array([self._process.memory_info().rss])
        self._others_memory = int(gathered(own, self.comm.size, self.comm)[1:].sum())

    def enter(self, stage: Stage) -> None:
        """Announce a stage. Collective."""
        self.measure_memory()
        self._stage = stage
        self.emit(Entered(stage))

    def note_compiling(self, begins: bool) -> None:
        self.emit(Entered("compile" if begins else self._stage))

    def emit(self, event: Event) -> None:
        if self.comm.rank == 0:
            self.events.append(self.stamped(event))
            self.folder.log(self.events[-1])

    def should_stop(self) -> bool:
        """Whether a signal or a request has come, or the supervisor has gone."""
        if self.comm.rank == 0 and not self._stop:
            self._stop = self.folder.stop_requested()
            if time.monotonic() > self._checked + _OWNER_CHECK_SECONDS:
                self._checked = time.monotonic()
                if not self.folder.is_mine():
                    self.cause = ", as its folder has gone to another run, or has been removed"
                elif self.folder.liveness().state != RUNNING:
                    self.cause = ", as the process that supervised it has gone"
                self._stop |= bool(self.cause)
        return self._stop

    def progress(self, stage: str, quiet: float = 0.0) -> Callable[[float], None]:
        """A callback for work that needs no checkpoint. It reports after `quiet` seconds."""
        shown, loud = 0.0, time.monotonic() + quiet
        self.emit(Progress(stage, 0.0))

        def report(fraction: float) -> None:
            nonlocal shown
            if self.should_stop():
                raise Stopped(f"stopped while {stage}{self.cause}", together=False)
            if fraction >= shown + 0.02 and time.monotonic() >= loud:
                shown = fraction
                self.emit(Progress(stage, round(fraction, 3)))

        return report
