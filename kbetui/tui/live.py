"""Following a run that another process is doing."""

import asyncio
import re
import shlex
import time
from pathlib import Path

from textual.binding import Binding

from kbetui.events import Ended
from kbetui.jobs.follower import Follower, stop_run
from kbetui.tui.dialogs import confirm
from kbetui.tui.run_view import RunPage

_POLL_SECONDS = 0.4


class LiveScreen(RunPage):
    help_topic = "run"
    BINDINGS = [
        Binding("c", "cancel", "Stop the run"),
        Binding("d", "back", "Leave the run going"),
        Binding("enter", "results"),
    ]

    def __init__(self, follower: Follower) -> None:
        super().__init__()
        self._follower = follower
        self._ended: Ended | None = None
        self._stopping = False

    @property
    def _path(self) -> Path:
        """Where the session is now, as the run follows its folder."""
        return Path((self._ended and self._ended.moved_to) or self._follower.folder.session)

    def on_mount(self) -> None:
        self.workbench.followed.add(self._follower.folder)
        self.show_title(f"kbetui  run: {self._path}")
        self.show_keys({"c": "cancel", "d": "detach"})
        self.run_worker(self._follow())

    def on_unmount(self) -> None:
        self._follower.close()

    async def _follow(self) -> None:
        """Polls in a thread: a shared file system, or Slurm, can take its time."""
        heard = time.monotonic()
        while self._ended is None:
            events, status = await asyncio.to_thread(
                lambda: (self._follower.poll(), self._follower.status())
            )
            heard = time.monotonic() if events else heard
            self._ended = next((event for event in events if isinstance(event, Ended)), None)
            events = self.events + events
            now = (events[-1].time if events else 0) + int(time.monotonic() - heard)
            self.show_events(events, self._state(status), now, at_once=self._ended is not None)
            await asyncio.sleep(0 if self._ended else _POLL_SECONDS)
        self.exit_code = self._ended.exit_code
        self.workbench.followed.discard(self._follower.folder)
        self.show_keys(
            {**({"enter": "results so far"} if self._path.exists() else {}), "esc": "back"}
        )
        self.on_screen_resume()

    def _state(self, status: str) -> str:
        if self._ended:
            command = re.search(r"`(kbetui \w+)` continues", self._ended.message)
            return f"continue with: {command[1]} {shlex.quote(str(self._path))}" if command else ""
        return "stopping after a checkpoint" if self._stopping else status

    def on_screen_resume(self) -> None:
        if self._ended and self._ended.status == "complete":
            self.app.call_later(self.action_results)

    def action_results(self) -> None:
        if self._ended and self.app.screen is self:
            with self.reporting_errors():
                self.workbench.show_results(self._path)

    def _stop(self) -> None:
        with self.reporting_errors():
            stop_run(self._path)
            self._stopping = True

    def action_cancel(self) -> None:
        if not self._ended:
            confirm(self, "Stop this run? It can be resumed later.", "stop it", self._stop)
