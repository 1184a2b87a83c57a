"""Reading a run's events as they come, from any process on any node."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from kbetui.common import wording
from kbetui.errors import InputError, KbetuiError
from kbetui.events import Ended, Event, decode
from kbetui.jobs import slurm_queue
from kbetui.jobs.folder import ABSENT, DEAD, ENDED, QUEUED, RUNNING, SUFFIX, RunFolder, State


class EventLog:
    """Keeps the log open, so that its last lines can be read after its folder has gone."""

    def __init__(self, path: Path) -> None:
        self._path, self._rest = path, b""
        self._file: BinaryIO | None = None
        with suppress(OSError):
            self._file = path.open("rb")

    def close(self) -> None:
        if self._file:
            self._file.close()

    def read(self) -> list[Event]:
        with suppress(OSError, ValueError):  # a stale handle on NFS, or closed meanwhile
            self._file = self._file or self._path.open("rb")
            self._rest += self._file.read()
        *lines, self._rest = self._rest.split(b"\n")
        return [event for line in lines if (event := decode(line))]


class Follower:
    """`poll` gives the new events. The last is always an `Ended`, also for a run that died."""

    def __init__(self, session: Path) -> None:
        self.folder = RunFolder(session)
        self._log = EventLog(self.folder.events)
        self._owner = self.folder.owner()
        self._last_event, self._time = time.monotonic(), 0.0
        self.state: State = RUNNING

    def close(self) -> None:
        self._log.close()

    def poll(self) -> list[Event]:
        self.state, owner = self.folder.state(), self.folder.owner()
        self._owner, events = owner or self._owner, self._log.read()
        if events:
            self._last_event, self._time = time.monotonic(), events[-1].time
        if self.state in (ABSENT, DEAD, ENDED) and not any(isinstance(e, Ended) for e in events):
            events.append(self._ending())
        return events

    def _ending(self) -> Ended:
        from kbetui.session import open_session

        if self.state == DEAD:
            queued = self._owner is not None and self._owner.phase == QUEUED
            cause = (
                "the job left the queue without starting kbetui; see its log"
                if queued
                else "the run has died"
            )
            return Ended("failed", f"{cause}; `kbetui resume` continues it", 1, time=self._time)
        with suppress(KbetuiError), open_session(self.folder.session) as session:
            if session.status == "complete":
                return Ended("complete", time=self._time)
        return Ended("stopped", "the run ended before it was complete", 1, time=self._time)

    def status(self) -> str:
        """Tells a queued, a slow and a silent run apart."""
        owner = self._owner
        if owner is None or self.state not in (RUNNING, QUEUED):
            return ""
        if self.state == QUEUED:
            return f"Slurm job {owner.slurm_job}: {slurm_queue.state(owner.slurm_job)}"
        where = (
            f"Slurm job {owner.slurm_job} on {owner.host}"
            if owner.slurm_job
            else f"on {owner.host}"
        )
        silence, idle = self.folder.silence(), time.monotonic() - self._last_event
        if 15 < silence < float("inf"):
            return f"{where}: no heartbeat for {wording.duration(silence // 10 * 10)}"
        return f"{where}: alive, but slow" if idle > 30 else where


def stop_run(session: Path) -> None:
    """Ask a run to checkpoint and stop, or take it off the queue."""
    folder = RunFolder(session)
    owner, state = folder.owner(), folder.state()
    if owner is None or state not in (RUNNING, QUEUED):
        raise InputError(f"{session} is not running")
    if state == QUEUED:
        slurm_queue.call(["scancel", owner.slurm_job])
        RunFolder(session, owner.token).remove()
        return
    try:
        folder.request_stop()
    except OSError as error:
        raise KbetuiError(f"cannot ask {session} to stop: {error.strerror}") from None


def run_folders(directory: Path) -> list[RunFolder]:
    sessions = [
        path.with_name(path.name.removesuffix(SUFFIX)) for path in directory.glob(f"?*{SUFFIX}")
    ]
    return [folder for folder in map(RunFolder, sorted(sessions)) if folder.owner()]
