"""The ranks' session file. Changes go into a temporary file, which is then renamed.

Only rank 0 touches the file, as another node may see a new name or new contents late. It keeps
the newest state open, so the run goes on if the file is moved. The others send it their records
one at a time, so nothing is gathered and no parallel HDF5 is needed.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from kbesolver.parallel import Communicator
from kbesolver.snapshot import Record
from kbetui.analysis.result import Result
from kbetui.config.schema import Config
from kbetui.errors import KbetuiError
from kbetui.events import Event
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job
from kbetui.storage.atomic import fingerprint, publish, write_failure
from kbetui.storage.green import StoredGreen
from kbetui.storage.increments import Change, Increments, Tracker, write_increment
from kbetui.storage.layout import RERUN, UNFINISHED, Status, Window
from kbetui.storage.reader import SessionFile, reading
from kbetui.storage.temporary import TemporarySession

_WORTH_INCREMENTS = 16 << 20  # bytes; a smaller session is written whole in no time


class SessionWriter:
    """Reads and saves the session file for all ranks. Every method is collective."""

    def __init__(self, job: Job, folder: RunFolder, comm: Communicator) -> None:
        self._folder, self._comm, self._replace = folder, comm, job.replace
        self._latest = SessionFile(job.base) if job.base and comm.rank == 0 else None
        self._windows: dict[Window, StoredGreen] = {}
        self._mode, self._saves = 0o666, 0
        self._like = job.base
        self.run: Config = job.config
        """What the file records as the run's config."""
        self.status: Status = UNFINISHED
        """That of a checkpoint."""
        self._deferred: list[Record] = []
        self._spent: list[Window] = []
        self._aside: SessionFile | None = None  # finished reruns, which the session need not hold
        self._tracker, self._tracked = Tracker(), ""  # the window that increments would add to
        self._fingerprint, self._room = "", 0  # of the session file; bytes left for its increments

    def ask[Value](
        self, question: Callable[[SessionFile], Value], otherwise: Value, window: Window = "green"
    ) -> Value:
        """The answer for the newest file that is `holding` the window, or else `otherwise`."""
        if (file := self.holding(window)) is not None:
            with reading(self._folder.session):
                otherwise = question(file)
        answer: Value = self._comm.bcast(otherwise)
        return answer

    def holding(self, window: Window) -> SessionFile | None:
        """The file that has this window, if any. Only rank 0 has one."""
        return self._aside if self._aside and self._aside.has(window) else self._latest

    def points(self, window: Window) -> int:
        return self.ask(lambda file: file.points(window), 0, window)

    def points_at(self, window: Window, dt: float) -> int:
        points = self.ask(lambda file: file.points_at(window, dt), 0, window)
        return points * (window not in self._spent)

    def green(self, window: Window = "green") -> StoredGreen:
        if window not in self._windows:
            with reading(self._folder.session):
                stored = file.green(window) if (file := self.holding(window)) else None
            self._windows[window] = StoredGreen.shared(stored, self._comm)
        return self._windows[window]

    def end_check(self, records: Iterable[Record]) -> None:
        """The next save is to have these records of rank 0, in the place of the reruns."""
        self._deferred += records
        self._spent = self.ask(lambda file: file.reruns, [])
        self.release()
        self._set_aside(None)

    def _set_aside(self, file: SessionFile | None) -> None:
        if self._aside:
            self._aside.close()
        self._aside = file

    def release(self) -> None:
        """Let go of the channels that the ranks have fetched."""
        self._windows.clear()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise write_failure(self._folder.session, error) from None

    def _gathered[Piece](self, own: Iterable[Piece]) -> Iterator[Piece]:
        yield from own
        for rank in range(1, self._comm.size):
            self._comm.send(None, dest=rank)
            yield from iter(lambda: self._comm.recv(source=rank), None)  # noqa: B023

    def _write[Piece](
        self, own: Iterable[Piece], write: Callable[[Path, Iterator[Piece]], None]
    ) -> None:
        """Rank 0 is to `write` all ranks' pieces, and gets a temporary name for that."""
        self.release()
        if self._comm.rank:
            self._comm.recv(source=0)
            for piece in own:
                self._comm.send(piece, dest=0)
            self._comm.send(None, dest=0)
        else:
            self._saves += 1
            with self._explaining():
                write(self._folder.temporary(self._saves), self._gathered(own))
        self._comm.bcast(None)

    def _permissions(self) -> int:
        """The mode of the next file. A private one stays private, even if moved or copied."""
        for path in (self._like, self._folder.steady_session):
            with suppress(OSError):
                self._mode = path.stat().st_mode & 0o777 | 0o600 if path else self._mode
        self._like = None
        return self._mode

    def save(
        self,
        own: Iterable[Record],
        events: list[Event],
        status: Status,
        replacing: Window | None = None,
        result: Result | None = None,
    ) -> None:
        """Publish the newest state with every rank's records, and with `result` as a new fit."""

        def write(path: Path, records: Iterator[Record]) -> None:
            without = [*self._spent, replacing] if replacing else self._spent
            if replacing == "green":  # which outdates every check
                without += self._latest.reruns if self._latest else []
                self._deferred = []
                self._set_aside(None)
            file = TemporarySession(path, self._permissions(), self._latest, without)
            if self._aside:
                file.add_windows(self._aside)
                self._set_aside(None)
            file.write(chain(records, self._deferred))
            if result and self._latest:
                file.write_result(self._latest.fits + 1, result)
            file.finish(self.run, events, status)
            self._publish(self._folder.temporary(self._saves), replacing)

        self._write(own, write)
        self._deferred, self._spent, self._tracked = [], [], ""

    def save_solved(self, window: Window, own: Iterable[Record], events: list[Event]) -> None:
        """A window that has reached its end. A rerun is set aside, if the session has none."""

        def set_aside(path: Path, records: Iterator[Record]) -> None:
            file = TemporarySession(path, self._permissions(), self._aside, ())
            file.write(records)
            file.close()
            self._set_aside(SessionFile(path := self._folder.temporary(self._saves)))
            path.unlink()

        is_rerun = window.startswith(RERUN)
        if is_rerun and self.ask(lambda file: not (file.reruns or self._deferred), False):
            self._write(own, set_aside)
        else:
            self.save(own, events, self.status, window)

    def checkpoint(self, window: Window, own: Iterable[Record], events: list[Event]) -> None:
        """A window in the midst of its solve. Increments serve until they outweigh the file."""

        def add_increment(path: Path, changes: Iterator[Change]) -> None:
            mode = self._permissions()
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                write_increment(file, self._fingerprint, window, changes, events)
                self._room -= file.tell()
            self._require_mine()
            publish(self._folder.temporary(self._saves), self._folder.increment(self._saves), True)

        in_place = self._room > 0 and fingerprint(self._folder.steady_session) == self._fingerprint
        if self._comm.bcast(in_place and window == self._tracked):
            self._write(self._tracker.changes(own), add_increment)
        else:
            self.save(self._tracker.noted(own), events, self.status, window)
            self._tracked = window

    def take_in_increments(self) -> None:
        """Bring the session file up to the last checkpoint of a run that was killed."""
        found = None
        if self._comm.rank == 0:
            found = Increments(self._folder.increments(), fingerprint(self._folder.steady_session))
        if window := self._comm.bcast((found and found.window) or None):
            own = found.records(self._latest) if found and self._latest else ()
            self.save(own, found.events if found else [], self.status, window)

    def _require_mine(self) -> None:
        if not self._folder.is_mine():
            raise KbetuiError(f"another run has taken over {self._folder.session}")

    def _publish(self, temporary: Path, window: Window | None) -> None:
        written = SessionFile(temporary)
        written.path = self._folder.session
        try:
            written.green(window) if window else written.require_whole_fit(written.fits)
        except ValueError as error:
            cause = error.text if isinstance(error, KbetuiError) else error
            raise KbetuiError(f"not saved, as the ranks' results are incomplete: {cause}") from None
        self._require_mine()
        self._fingerprint, size = fingerprint(temporary), temporary.stat().st_size
        self._room = size if size > _WORTH_INCREMENTS else 0
        publish(temporary, self._folder.steady_session, self._replace)
        for outdated in self._folder.increments():
            outdated.unlink(missing_ok=True)
        if self._latest:
            self._latest.close()
        self._latest, self._replace = written, True
