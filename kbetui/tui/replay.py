"""Playing a saved run's events back."""

from pathlib import Path

from textual.binding import Binding

from kbetui.common import wording
from kbetui.common.timeline import past_waiting
from kbetui.events import Event
from kbetui.tui.run_view import RunPage

_TICK = 0.25
_SHORTEST, _LONGEST = 5, 30  # seconds that a replay takes by default


class ReplayScreen(RunPage):
    help_topic = "replay"
    BINDINGS = [
        Binding("space", "pause"),
        Binding("left", "seek(-0.1)"),
        Binding("right", "seek(0.1)"),
        Binding("home", "seek(-1)"),
        Binding("plus,equals_sign", "speed(2)"),
        Binding("minus", "speed(0.5)"),
        Binding("enter,end", "results"),
    ]

    def __init__(self, path: Path, events: list[Event], speed: float | None = None) -> None:
        super().__init__()
        self._path, self._recording = path, events
        self._length = max((event.time for event in events), default=0.0)
        self.position, self.paused = past_waiting(events, events[0].time if events else 0), False
        played = max(self._length - self.position, _TICK)
        self.speed = speed or float(f"{played / min(max(played, _SHORTEST), _LONGEST):.1g}")

    def on_mount(self) -> None:
        self.show_title(f"kbetui  replay: {self._path}")
        self.show_keys({"space": "pause", "left/right": "seek", "+/-": "speed", "enter": "results"})
        self.set_interval(_TICK, self._tick)
        self._show()

    def _tick(self) -> None:
        if self.paused or self.app.screen is not self:
            return
        if self.position >= self._length:
            self.action_results()
        else:
            moved = past_waiting(self._recording, self.position + _TICK * self.speed)
            self.position = min(moved, self._length)
            self._show(at_once=self.position >= self._length)

    def _show(self, at_once: bool = True) -> None:
        state = "paused" if self.paused else "playing"
        status = (
            f"{state} at {self.speed:g}x: {wording.duration(self.position)} "
            f"of {wording.duration(self._length)}"
        )
        self.show_events(
            [event for event in self._recording if event.time <= self.position],
            status,
            self.position,
            at_once,
        )

    def action_pause(self) -> None:
        self.paused = not self.paused
        self._show()

    def action_seek(self, fraction: float) -> None:
        self.position = min(max(self.position + fraction * self._length, 0), self._length)
        self._show()

    def action_speed(self, factor: float) -> None:
        self.speed = min(max(self.speed * factor, 1 / 16), 1e5)
        self._show()

    def action_results(self) -> None:
        self.paused = True
        with self.reporting_errors():
            self.workbench.show_results(self._path)
