"""Reading a run's events as they come, from any process on any node."""

import os
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from kbetui.common import wording
from kbetui.errors import InputError, KbetuiError
from kbetui.events import Ended, Event, Progress, Started, Stepped, decode
from kbetui.jobs import register, slurm_queue
from kbetui.jobs.folder import SUFFIX, RunFolder
from kbetui.jobs.liveness import ABSENT, DEAD, DEAD_AFTER_SECONDS, ENDED, QUEUED, RUNNING, State
from kbetui.session import open_session

_TAIL_BYTES = 16_384


def once_visible(
    ended: Ended, started: Started | None, session: Path, waited: float
) -> Ended | None:
    """The ending, or None while this node sees an older file than another has completed."""
    if ended.status != "complete" or not started or started.host in ("", socket.gethostname()):
        return ended
    with suppress(KbetuiError, OSError):
        os.listdir(session.parent)  # makes NFS look again
        with open_session(session) as opened:
            starts = [event.job for event in opened.events if isinstance(event, Started)]
            if started.job in starts and isinstance(opened.events[-1], Ended):
                return ended
    if waited < DEAD_AFTER_SECONDS:
        return None
    message = f"{started.host} has completed {session}, but this node does not see that file"
    return Ended("failed", message, 1, time=ended.time)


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
        self.folder = RunFolder(session).anchored()
        self._log = EventLog(self.folder.events)
        self._owner = self.folder.owner()
        self._last_event, self._time = time.monotonic(), 0.0
        self.state: State = RUNNING
        self._remark = ""
        self._started: Started | None = None
        self._held: Ended | None = None

    def close(self) -> None:
        self._log.close()

    def poll(self) -> list[Event]:
        (self.state, self._remark, _), owner = self.folder.liveness(), self.folder.owner()
        self._owner, events = owner or self._owner, self._log.read()
        if events:
            self._last_event, self._time = time.monotonic(), events[-1].time
        self._started = next((e for e in events if isinstance(e, Started)), self._started)
        self._held = next((e for e in events if isinstance(e, Ended)), self._held)
        events = [event for event in events if not isinstance(event, Ended)]
        if self._held is None and self.state in (ABSENT, DEAD, ENDED):
            self._held = self._ending()
        if self._held is not None:
            waited = time.monotonic() - self._last_event
            ended = once_visible(self._held, self._started, self.folder.session, waited)
            events += [ended] if ended else []
        return events

    def _ending(self) -> Ended:
        if self.state == DEAD:
            cause, owner = "the run has died", self._owner
            if owner and owner.phase == QUEUED:
                cause = (
                    "the job left the queue without starting kbetui; see its log, "
                    "which it cannot write if its folder was moved"
                )
            if owner and owner.slurm_job:
                last = slurm_queue.last_state(owner.slurm_job, owner.cluster)
                cause += f"; Slurm job {owner.slurm_job} is {last}" if last else ""
            return Ended("failed", f"{cause}; `kbetui resume` continues it", 1, time=self._time)
        with suppress(KbetuiError), open_session(self.folder.session) as session:
            if session.status == "complete":
                return Ended("complete", time=self._time)
        message = "the run ended before it was complete; `kbetui resume` continues it"
        return Ended("stopped", message, 1, time=self._time)

    def status(self) -> str:
        """Tells a queued, a slow and a silent run apart."""
        owner = self._owner
        if owner is None or self.state not in (RUNNING, QUEUED):
            return ""
        if self.state == QUEUED:
            state = owner.queue_state()
            return f"Slurm job {owner.slurm_job}: {'starting' if state == 'RUNNING' else state}"
        where = f"on {(self._started and self._started.host) or owner.host}"  # as under salloc
        where = f"Slurm job {owner.slurm_job} {where}" if owner.slurm_job else where
        heartbeat, idle = self.folder.heartbeat(owner), time.monotonic() - self._last_event
        if self._remark:
            return f"{where}: {self._remark}"
        if heartbeat and heartbeat.silence > 15:
            return f"{where}: no heartbeat for {wording.duration(heartbeat.silence // 10 * 10)}"
        return f"{where}: alive, but slow" if idle > 30 else where


def stop_run(session: Path) -> None:
    """Ask a run to checkpoint and stop, or take it off the queue."""
    folder = RunFolder(session)
    owner, state = folder.owner(), folder.state()
    if owner is None or state not in (RUNNING, QUEUED):
        raise InputError(f"{session} is not running")
    if state == QUEUED:
        slurm_queue.cancel(owner.slurm_job, owner.cluster)
        RunFolder(session, owner.token).remove()
        return
    try:
        folder.request_stop()
    except OSError as error:
        raise KbetuiError(f"cannot ask {session} to stop: {error.strerror}") from None


def await_stop(session: Path) -> None:
    folder = RunFolder(session)
    while folder.state() == RUNNING:
        if remark := folder.liveness().remark:
            raise KbetuiError(f"the run of {session} is {remark}", hint="it stops once it goes on")
        heartbeat = (owner := folder.owner()) and folder.heartbeat(owner)
        if heartbeat and heartbeat.watched > DEAD_AFTER_SECONDS:
            raise KbetuiError(f"the run of {session} does not answer", hint="kill its process")
        time.sleep(0.2)


def run_folders(directory: Path) -> list[RunFolder]:
    sessions = [
        path.with_name(path.name.removesuffix(SUFFIX)) for path in directory.glob(f"?*{SUFFIX}")
    ]
    return [folder for folder in map(RunFolder, sorted(sessions)) if folder.owner()]


def runs_anywhere() -> list[RunFolder]:
    """This user's runs that are going or have died, in whatever folder."""
    folders = [RunFolder(session) for session in register.noted_runs()]
    for gone in (folder for folder in folders if not folder.owner()):
        register.forget_run(gone.session)
    return [folder for folder in folders if folder.owner()]


def latest_progress(folder: RunFolder) -> Stepped | Progress | None:
    """The last progress of a run, from the end of its log alone."""
    with suppress(OSError), folder.events.open("rb") as log:
        log.seek(max(os.fstat(log.fileno()).st_size - _TAIL_BYTES, 0))
        events = map(decode, reversed(log.readlines()))
        return next((event for event in events if isinstance(event, Stepped | Progress)), None)
    return None
