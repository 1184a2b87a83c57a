"""Following a run that another process is doing."""

from __future__ import annotations

import asyncio

from textual.binding import Binding

from kbetui.events import Ended
from kbetui.jobs.follower import Follower, stop_run
from kbetui.tui.dialogs import Question
from kbetui.tui.run_view import RunPage

_POLL_SECONDS = 0.4


class LiveScreen(RunPage):
    help_topic = "run"
    BINDINGS = [Binding("c", "cancel"), Binding("d", "back"), Binding("enter", "results")]

    def __init__(self, follower: Follower) -> None:
        super().__init__()
        self._follower, self._path = follower, follower.folder.session
        self._ended: Ended | None = None

    def on_mount(self) -> None:
        self.workbench.followed.add(self._path)
        self.show_title(f"kbetui  run: {self._path}")
        self.show_keys({"c": "cancel", "d": "detach"})
        self.run_worker(self._follow())

    def on_unmount(self) -> None:
        self._follower.close()

    async def _follow(self) -> None:
        """Polls in a thread: a shared file system, or Slurm, can take its time."""
        while self._ended is None:
            events, status = await asyncio.to_thread(
                lambda: (self._follower.poll(), self._follower.status())
            )
            self._ended = next((event for event in events if isinstance(event, Ended)), None)
            self.show_events(self.events + events, status, at_once=self._ended is not None)
            await asyncio.sleep(0 if self._ended else _POLL_SECONDS)
        self.exit_code = self._ended.exit_code
        self.workbench.followed.discard(self._path)
        self.show_keys(
            {**({"enter": "results so far"} if self._path.exists() else {}), "esc": "back"}
        )
        self.on_screen_resume()

    def on_screen_resume(self) -> None:
        if self._ended and self._ended.status == "complete":
            self.app.call_later(self.action_results)

    def action_results(self) -> None:
        if self._ended and self.app.screen is self:
            with self.reporting_errors():
                self.workbench.show_results(self._path)

    def action_cancel(self) -> None:
        def answered(answer: str | None) -> None:
            if answer:
                with self.reporting_errors():
                    stop_run(self._path)
                    self.tell("Asked the run to stop.")

        if not self._ended:
            self.app.push_screen(
                Question("Stop this run? It can be resumed later.", {"y": "stop it"}), answered
            )
